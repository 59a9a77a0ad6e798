"""From a problem and θ to the density of the runs."""

from torch import Tensor

from torchshp.inference.likelihood.compiled_mode import CompiledDensity
from torchshp.inference.likelihood.density import Density
from torchshp.inference.likelihood.noisy_density import NoisyDensity
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.latent import Loading
from torchshp.inference.solvers.base import Factor
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.inference.solvers.noisy import NoisyFactor
from torchshp.kernels.values import Values
from torchshp.numerics import jit


def density_at(problem: Problem, theta: Tensor, nugget: Tensor | None = None) -> Density:
    """The density at θ, [K, P], or at θ with another nugget. The problem has a row for each θ."""
    structure = problem.structure
    values = structure.layout.unpack(theta)
    loading = structure.latent.loading(values, problem.observations)
    if nugget is None:
        nugget = structure.nugget(values) + problem.objective.nugget_floor(problem)
    factor = problem.solver.factorise(structure, problem.observations, theta, nugget, loading.at_runs)
    return assemble(problem, values, factor, loading)


def assemble(problem: Problem, values: Values, factor: Factor, loading: Loading) -> Density:
    observations = problem.observations
    latent = problem.structure.latent
    variance = problem.variance.in_search(problem, values)
    kind: type[Density] = NoisyDensity if isinstance(factor, NoisyFactor) else Density
    is_plain = type(factor) is DenseFactor and variance is None and not observations.has_gradients
    if is_plain and jit.can_take(observations.columns):
        kind = CompiledDensity
    return kind(
        factor=factor,
        columns=observations.columns,
        ridge=observations.ridge,
        counts=problem.objective.counts(observations),
        loading=loading.at_runs,
        reach=observations.reach,
        variance=variance,
        slope=latent.slope_loading(values, observations, loading),
        runs=observations.x.shape[1],
        mode_size=latent.mode_size if latent.mode_size < latent.size else None,
    )
