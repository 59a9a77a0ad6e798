"""What becomes of the process variance σ²: it is integrated out, or something else sets it."""

import math

import torch
from torch import Tensor

from torchshp.inference.likelihood.problem import Problem
from torchshp.kernels.values import Values
from torchshp.numerics.elementary import EPSILON, TINY

_NORMAL_DF = 1e7


class Variance:
    """σ² has the prior 1/σ² and is integrated out, so predictions are Student-t."""

    is_integrated_out = True

    def in_search(self, problem: Problem, values: Values) -> Tensor | None:
        """[K]: the σ² that the density is to take as known, if any."""
        return None

    def estimate(self, problem: Problem, values: Values, squares: Tensor) -> Tensor:
        """σ̂², which broadcasts against the residuals' squared norms S, [K, S]."""
        return squares / problem.observations.df[:, None]

    def degrees_of_freedom(self, df: Tensor) -> Tensor:
        """Those of a prediction, given the residual's."""
        return df

    def without_run(self, removed: Tensor, squares: Tensor, df: Tensor, rows: Tensor | int) -> Tensor | float:
        """The factor by which σ̂² changes when a run of so many `rows` leaves, and takes `removed` from `squares`."""
        left = (1 - removed / squares.clamp_min(TINY)).clamp_min(1e-12)
        return left * df / (df - rows).clamp_min(1)

    def log_constant(self, df: Tensor) -> Tensor:
        """What f lacks of being the log density of `df` contrasts."""
        return torch.lgamma(df / 2) - df * math.log(math.pi) / 2

    def log_profile_constant(self, size: Tensor) -> Tensor:
        """What f lacks of being the profile log likelihood of `size` rows."""
        return size * (size.log() - 1 - math.log(2 * math.pi)) / 2

    def stationary(self) -> "Variance":
        """The treatment for the same problem without its latent."""
        return self


class FixedVariance(Variance):
    """σ² is taken as known, so predictions are normal."""

    is_integrated_out = False

    def degrees_of_freedom(self, df: Tensor) -> Tensor:
        return torch.full_like(df, _NORMAL_DF)

    def without_run(self, removed: Tensor, squares: Tensor, df: Tensor, rows: Tensor | int) -> Tensor | float:
        return 1.0

    def log_constant(self, df: Tensor) -> Tensor:
        return -df * math.log(2 * math.pi) / 2

    def log_profile_constant(self, size: Tensor) -> Tensor:
        return self.log_constant(size)


class VarianceFromNoise(FixedVariance):
    """The variances of the measurement noise are known, so their ratio to σ², which is in θ, sets it."""

    def in_search(self, problem: Problem, values: Values) -> Tensor:
        return 1 / problem.structure.noise_ratio(values)

    def estimate(self, problem: Problem, values: Values, squares: Tensor) -> Tensor:
        return self.in_search(problem, values)[:, None]


class MomentVariance(FixedVariance):
    """As in Wang et al.: the sample variance during the search, and their equation 16 afterwards."""

    def in_search(self, problem: Problem, values: Values) -> Tensor:
        return problem.observations.sample_variance()

    def estimate(self, problem: Problem, values: Values, squares: Tensor) -> Tensor:
        """The sample variance, corrected for τ and for the runs' correlation."""
        observations = problem.observations
        correlation = problem.structure.unconditional().correlation.matrix(values, observations.x)
        tau = problem.structure.layout.constrained(values, "latent.raw_tau")[..., 0]
        total = ((observations.counted[:, None] @ correlation)[:, 0] * observations.counted).sum(-1)
        n = observations.counted.sum(-1)
        spread = (n.square() - total).clamp_min(EPSILON)
        variance = n * (n - 1) * (-tau.square() / 2).exp() * observations.sample_variance() / spread
        return variance[:, None]

    def stationary(self) -> Variance:
        return Variance()
