"""From a model's options to the objects that carry them out. Each choice is made here, once."""

from typing import Any

from torch import Tensor

from torchshp import data
from torchshp.inference.fit import pilot
from torchshp.inference.likelihood import least_squares, objectives, variance
from torchshp.inference.problem.latent import FullRankLatent, KnotLatent
from torchshp.inference.problem.layout import Layout
from torchshp.inference.solvers.base import Solver
from torchshp.inference.solvers.dense import DenseSolver
from torchshp.inference.solvers.noisy import NoisySolver
from torchshp.inference.solvers.vecchia import VecchiaSolver
from torchshp.kernels.base import ParametricKernel
from torchshp.kernels.correlation import correlation_of
from torchshp.models.estimator import Estimator
from torchshp.models.runs import Runs

_MOST_EXACT_RUNS = 1000
_NEIGHBOURS = 300
_OBJECTIVES = {
    "posterior": objectives.LogPosterior,
    "reml": objectives.RestrictedLikelihood,
    "ml": objectives.ProfileLikelihood,
    "cross_validation": least_squares.LeaveOneOutError,
    "variogram": least_squares.VariogramFit,
}


def objective(estimator: Estimator, num_draws: int) -> objectives.Objective:
    if estimator.method == "importance":
        return objectives.SampledLikelihood(num_draws)
    return _OBJECTIVES[estimator.method]()


def process_variance(estimator: Estimator, known_noise: bool) -> variance.Variance:
    if known_noise:
        return variance.VarianceFromNoise()
    return variance.MomentVariance() if estimator.moment_variance else variance.Variance()


def solver(neighbours: int | None, noise: Tensor | None, measurement: Tensor | None = None) -> Solver:
    if neighbours is not None:
        return VecchiaSolver(neighbours)
    return DenseSolver() if noise is None else NoisySolver(noise, measurement)


def latent(
    options: dict[str, Any], layout: Layout, kernel: ParametricKernel, knots: Tensor, used: Tensor
) -> KnotLatent:
    shared = layout, correlation_of(kernel, "latent.kernel"), knots, used, options["num_draws"]
    return FullRankLatent(*shared, options["num_knots"]) if options["estimator"].full_rank else KnotLatent(*shared)


def neighbours(asked: int | str | None, runs: Runs, estimator: Estimator) -> int | None:
    """How many runs each conditions on in Vecchia's approximation, or None for the exact model."""
    needs_exact = runs.grad is not None or runs.has_variances or estimator.least_squares or estimator.interpolate
    if asked == "auto":
        asked = None if needs_exact or runs.most <= _MOST_EXACT_RUNS else _NEIGHBOURS
    if asked is None:
        return None
    if needs_exact:
        raise ValueError(
            "`grad`, `noise`, runs at a limit, interpolation and least-squares estimators need the exact factor. Use "
            "neighbours=None."
        )
    return min(data.require_count(asked, "neighbours"), runs.x.shape[-2] - 1)


def has_many_runs(neighbours: int | None, runs: Runs, estimator: Estimator) -> bool:
    """Whether a step of the search is so expensive that a pilot fit to some of the runs should lead the way."""
    can_thin = runs.grad is None and not runs.has_variances and estimator.is_plain and not estimator.interpolate
    return neighbours is not None or (can_thin and runs.most > 2 * pilot.RUNS)
