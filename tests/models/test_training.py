import copy
import pickle

import gpytorch
import pytest
import torch

import torchshp
from torchshp import ImportanceMarginalLogLikelihood, design
from torchshp.problems import currin

BOX = [[0.0, 0.0], [10.0, 10.0]]
X, NEW = design.latin_hypercube(16, BOX), design.sobol(8, BOX)


def simulator(x):
    return 50 + 20 * (torch.sin(0.4 * x[..., 0]) + (x[..., 1] - 4).abs() ** 1.5 / 10)


def loss(model):
    return -(model.log_marginal_likelihood() + model.log_prior())


def train(model, x, y, steps):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    mll = ImportanceMarginalLogLikelihood(model.likelihood, model)
    for _ in range(steps):
        optimizer.zero_grad()
        (-mll(model(x), y)).sum().backward()
        optimizer.step()
    return model.eval()


def test_a_noisy_sine_is_learnt_in_gpytorchs_loop_from_single_precision():
    x = torch.linspace(0, 1, 40)
    truth = torch.sin(6.28 * x)
    y = truth + 0.2 * torch.randn(40, generator=torch.Generator().manual_seed(0))
    model = train(torchshp.SHPModel(x, y, noise="estimate", num_draws=8, num_knots=4), x, y, 30)
    with torch.no_grad():
        latent, observed = model(x), model.likelihood(model(x))
    assert (latent.mean - truth).abs().mean() < 0.1
    assert 0.02 < model.likelihood.noise.item() < 0.08
    assert 0.02 < (observed.variance - latent.variance).mean() < 0.08


def test_the_output_is_the_prediction_and_the_mll_is_the_documented_loss_for_a_batch():
    y, mask = torch.stack([simulator(X), -simulator(X)]), torch.arange(16) < torch.tensor([[16], [12]])
    model = torchshp.SHPModel(X, y, mask=mask)
    mll = ImportanceMarginalLogLikelihood(model.likelihood, model)
    torch.testing.assert_close(mll(model(X), y), -loss(model) / mask.sum(-1))
    assert len(list(mll.parameters())) == len(list(model.parameters()))
    output, prediction = train(model, X, y, 2)(NEW), model.predict(NEW)
    assert isinstance(output, gpytorch.distributions.MultivariateNormal) and output.batch_shape == (2,)
    assert output.mean.requires_grad and output.rsample(torch.Size([3])).shape == (3, 2, 8)
    torch.testing.assert_close(output.covariance_matrix, prediction.covariance())
    torch.testing.assert_close((output + 1.0)[0].mean, prediction.mean[0] + 1)
    torch.testing.assert_close(
        prediction.cdf(output.confidence_region()[1].detach()).mean().item(), 0.97725, atol=1e-4, rtol=0
    )
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.likelihood.model is twin


def test_what_would_train_on_the_wrong_thing_is_refused():
    y = simulator(X)
    model = torchshp.SHPModel(X, y)
    mll = ImportanceMarginalLogLikelihood(model.likelihood, model)
    for x, target in ((X + 1, y), (X, y + 1), (X[:5], y[:5])):
        with pytest.raises(ValueError, match="set_train_data"):
            mll(model(x), target)
    with pytest.raises(ValueError, match=r"likelihood = model\.likelihood"):
        ImportanceMarginalLogLikelihood(gpytorch.likelihoods.GaussianLikelihood(), model)
    with pytest.raises(ValueError, match="ImportanceMarginalLogLikelihood"):
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y)
    output = model(NEW)
    model.tau = 0.3
    with pytest.raises(RuntimeError, match="changed since"):
        output.mean.sum()


def test_calling_a_gp_says_that_it_is_on_the_scaled_runs(recwarn):
    model = torchshp.GPModel(X, simulator(X))
    model(*model.train_inputs)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"model\.predict"):
        model.eval()(NEW)


def fitted(kind, **options):
    model = kind(X, simulator(X), **options)
    model.fit()
    return model


MODELS = {
    "gp": lambda: fitted(torchshp.GPModel, nugget=1e-4, mask=torch.arange(16) != 3),
    "shp": lambda: fitted(torchshp.SHPModel, nugget=1e-4, max_tau=1.0, transform="log"),
    "noisy": lambda: fitted(torchshp.SHPModel, noise=0.5, max_tau=1.0, num_knots=4),
    "emulate": lambda: torchshp.emulate(X, simulator(X), noise=0.5),
}


@pytest.mark.parametrize("name", MODELS)
def test_held_out_losses_have_the_gradients_of_finite_differences(name):
    model = MODELS[name]()

    def scores(**options):
        held_out = model.leave_one_out(**options).log_prob(simulator(X)).mean()
        return torch.stack([model.predict(NEW, **options).log_prob(simulator(NEW)).mean(), held_out])

    tracked = scores(differentiable=True)
    torch.testing.assert_close(tracked, scores())
    assert not scores().requires_grad
    parameters = [each for each in model.parameters() if each.requires_grad]
    generator = torch.Generator().manual_seed(0)
    direction = [torch.randn(each.shape, generator=generator, dtype=each.dtype) for each in parameters]
    slopes = []
    for value in tracked:
        gradients = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
        slopes.append(sum((gradient * step).sum() for gradient, step in zip(gradients, direction, strict=True)))
    ends = []
    with torch.no_grad():
        for length in (1e-4, -2e-4):
            for parameter, step in zip(parameters, direction, strict=True):
                parameter.add_(step, alpha=length)
            ends.append(scores())
    torch.testing.assert_close(torch.stack(slopes), (ends[0] - ends[1]) / 2e-4, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_fit_ends_where_lbfgs_on_the_documented_loss_does(seed):
    x = design.latin_hypercube(25, currin.bounds, seed=seed)
    own, model = torchshp.SHPModel(x, currin(x)), torchshp.SHPModel(x, currin(x))
    optimizer = torch.optim.LBFGS(own.parameters(), max_iter=40, line_search_fn="strong_wolfe")
    optimizer.step(lambda: (optimizer.zero_grad(), value := loss(own), value.backward())[1])
    model.fit()
    assert loss(model) < loss(own) + 0.5


def test_a_fitted_shp_draws_its_parameters_unless_it_is_told_not_to():
    x, new = design.latin_hypercube(20, currin.bounds, batch_shape=24, seed=3), design.sobol(128, currin.bounds)
    model, covered = torchshp.SHPModel(x, currin(x)), []
    for options in ({}, {"parameter_draws": 0}, {"warm_start": True}):
        model.fit(**options)
        lower, upper = model.predict(new).interval()
        covered.append(((lower <= currin(new)) & (currin(new) <= upper)).double().mean())
    assert covered[0] > 0.9 and max(covered[1:]) < covered[0] - 0.03


def test_an_averages_lengthscale_is_that_of_an_equivalent_gaussian_kernel():
    models = [torchshp.GPModel(X, simulator(X), kernel=kernel, bounds=BOX) for kernel in ("gaussian", "matern52")]
    for model in models:
        model.lengthscale = [8.0, 20.0]
    expected = torch.tensor([8.0, 20.0], dtype=torch.float64)
    torch.testing.assert_close(torchshp.AverageModel(models[:1]).lengthscale, expected)
    # A Matérn 5/2 correlation has 5/3 of the Gaussian's curvature at zero.
    torch.testing.assert_close(torchshp.AverageModel(models).lengthscale, expected * 0.75**0.5, rtol=0.01, atol=0)
    x = design.latin_hypercube(30, BOX)
    found = torchshp.emulate(x, torch.sin(x[:, 0]) + 0.02 * x[:, 1]).lengthscale
    assert found[1] > 5 * found[0] > 0
