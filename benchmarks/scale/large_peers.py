"""Two libraries' approximate GPs for many runs."""

import gpytorch
import numpy as np
import torch

from benchmarks.peers import Moments

INDUCING_POINTS, EPOCHS, MINIBATCH = 512, 60, 1024


def vecchia_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    """dgpsi's, with a Matérn 5/2 of one lengthscale for each input, and its default numbers of neighbours."""
    import dgpsi

    np.random.seed(0)
    kernel = dgpsi.kernel(length=np.ones(x.shape[1]), name="matern2.5", scale_est=True, nugget=1e-8)
    model = dgpsi.gp(x, (y[:, None] - y.mean()) / y.std(), kernel, vecchia=True)
    model.train()
    mean, variance = model.predict(x_new)
    return y.mean() + y.std() * mean, y.var() * variance


class _Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor) -> None:
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=inducing.shape[1]))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def variational_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    """GPyTorch's, with natural gradients for the variational distribution and Adam for the rest."""
    torch.manual_seed(0)
    inputs, outputs = torch.as_tensor(x), torch.as_tensor((y - y.mean()) / y.std())
    model = _Variational(inputs[:INDUCING_POINTS].clone()).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y))
    optimisers = (
        gpytorch.optim.NGD(model.variational_parameters(), num_data=len(y), lr=0.1),
        torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.02),
    )
    for rows in (rows for _ in range(EPOCHS) for rows in torch.randperm(len(y)).split(MINIBATCH)):
        bound.zero_grad()
        (-bound(model(inputs[rows]), outputs[rows])).backward()
        for optimiser in optimisers:
            optimiser.step()
    with torch.no_grad():
        prediction = likelihood.eval()(model.eval()(torch.as_tensor(x_new)))
        return y.mean() + y.std() * prediction.mean.numpy(), y.var() * prediction.variance.numpy()
