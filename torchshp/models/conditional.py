"""An SHP given its latent, as a plain GPyTorch model."""

import copy
from typing import Any

import gpytorch
import torch
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchshp.kernels.volatility import VolatilityKernel
from torchshp.models.bridge.binding import bind
from torchshp.models.bridge.modules import NuggetLikelihood
from torchshp.models.gp import GPModel, counted, prior_of_runs


class LogVolatility(torch.nn.Module):
    """h(x), a weighted sum of correlations with the knots, under its ceiling."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, knots: Tensor, weights: Tensor, ceiling: Tensor) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel)
        self.register_buffer("knots", knots.clone())
        self.register_buffer("weights", weights)
        self.register_buffer("ceiling", ceiling)

    def forward(self, x: Tensor) -> Tensor:
        h = (to_dense(self.kernel.forward(x, self.knots)) * self.get_buffer("weights")[..., None, :]).sum(-1)
        return torch.minimum(h, self.get_buffer("ceiling"))


class _VolatileNugget(gpytorch.Module):
    """The nugget, which scales with the volatility, as a noise model. It needs the points."""

    def __init__(self, nugget: gpytorch.Module, log_volatility: LogVolatility) -> None:
        super().__init__()
        self.nugget = nugget
        self.log_volatility = log_volatility

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> DiagLinearOperator:
        if not params:
            raise TypeError("This noise depends on the points: call likelihood(model(x), x).")
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        return DiagLinearOperator(self.nugget.noise * (2 * self.log_volatility(x)).exp())


class ConditionalGP(gpytorch.models.ExactGP):
    """Holds copies of an SHP's modules, with β and σ² set to `coefficients` and `variance`."""

    def __init__(self, base: GPModel, log_volatility: LogVolatility, coefficients: Tensor, variance: Tensor) -> None:
        base = copy.deepcopy(base)
        bind(base).write_estimates(coefficients, variance)
        noise = _VolatileNugget(base.likelihood.noise_covar, log_volatility)
        super().__init__(
            base.train_inputs,
            base.train_targets,
            NuggetLikelihood(noise, base.likelihood.measurement, base.covar_module),
        )
        self.mean_module = base.mean_module
        self.covar_module = VolatilityKernel(base.covar_module, log_volatility)
        self.register_buffer("active", counted(base))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return prior_of_runs(self.mean_module(x), self.covar_module(x), x, self.train_inputs[0], self.active)
