"""`laplace.in_closed_form` and `average_information` with the priors, for compiled loops, at one θ.

In torch one evaluation is hundreds of operations, and with few runs each costs far more than its arithmetic.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from torchshp.inference.likelihood import compiled_mode
from torchshp.inference.likelihood.chain import is_written
from torchshp.inference.likelihood.compiled_mode import System
from torchshp.inference.likelihood.density import MODE_TOLERANCE
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem import compiled_latent
from torchshp.inference.problem.compiled_latent import CompiledLatent
from torchshp.kernels import compiled as kernels
from torchshp.kernels import compiled_derivatives
from torchshp.kernels.compiled import CompiledKernel
from torchshp.numerics import jit
from torchshp.numerics.jit import inner
from torchshp.numerics.linalg import LARGEST_JITTER
from torchshp.numerics.loops import add_multiple, assign, combine, dot, minus, scale
from torchshp.numerics.matrices import (
    GENERAL,
    LEFT_LOWER,
    LEFT_TRANSPOSED,
    LEFT_UPPER,
    RIGHT_LOWER,
    RIGHT_UPPER,
    SYMMETRIC,
    add,
    cholesky,
    dots,
    gram,
    invert_upper,
    log_determinant,
    mirror,
    padded_length,
    product,
    resized,
    times,
)

VALUE, GRADIENT, CURVATURE = range(3)
"""How far an evaluation goes."""
_MOST_RUNS = 512  # Larger matrices leave the cache, and torch can share out each one among its threads.


class CompiledObservations(NamedTuple):
    """The `Observations`, with the runs as coordinates."""

    x: ndarray
    active: ndarray
    columns: ndarray
    ridge: ndarray
    counts: ndarray
    reach: ndarray


class Prior(NamedTuple):
    mean: ndarray  # [P]
    precision: ndarray  # [P, P]
    free: ndarray  # [P], 1.0 where the search moves
    metric: ndarray  # [P, P]: the prior's part of the curvature, with the identity where the search does not move


class CompiledProblem(NamedTuple):
    kernel: CompiledKernel
    latent: CompiledLatent
    rows: CompiledObservations
    prior: Prior
    nugget: int  # its entry of θ
    nugget_floor: float

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None unless its derivatives are written out, and σ² is integrated out."""
        structure, observations = problem.structure, problem.observations
        layout = structure.layout
        is_plain = problem.solver.has_closed_gradient and problem.variance.is_integrated_out
        can_take = observations.active.shape[1] <= _MOST_RUNS and jit.can_take(observations.x, observations.columns)
        if not (is_plain and can_take and is_written(structure, observations)):
            return None
        kernel = structure.correlation.compile(layout.slices, observations.x.shape[2])
        latent = CompiledLatent.of(structure.latent, observations)
        if kernel is None or latent is None:
            return None
        counts = problem.objective.counts(observations)
        given = observations.active, observations.columns, observations.ridge, counts, observations.reach
        rows = CompiledObservations(
            kernels.coordinates(observations.topology, observations.x), *map(jit.as_array, given)
        )
        prior = Prior(*map(jit.as_array, (*layout.normal_prior[:2], layout.free.double(), layout.metric)))
        nugget_floor = float(problem.objective.nugget_floor(problem))
        return cls(kernel, latent, rows, prior, layout.slices["nugget.raw_nugget"].start, nugget_floor)


class Member(NamedTuple):
    """One member's runs, without those that are masked, and padded to whole lanes by runs that do not count."""

    row: int
    size: int
    x: ndarray  # [n, coordinates]
    active: ndarray  # [n]
    columns: ndarray  # [c, n]


@inner
def member_of(rows: CompiledObservations, row: int) -> Member:
    counts = rows.active[row]
    size = int(dot(counts, counts))
    n = padded_length(size)
    member = Member(row, size, np.zeros((n, rows.x.shape[2])), np.zeros(n), np.zeros((rows.columns.shape[1], n)))
    kept = 0
    for i in range(len(counts)):
        if counts[i]:
            assign(member.x[kept], rows.x[row, i])
            member.active[kept] = 1.0
            for column in range(len(member.columns)):
                member.columns[column, kept] = rows.columns[row, column, i]
            kept += 1
    return member


@inner
def evaluate(
    problem: CompiledProblem, member: Member, theta: ndarray, guess: ndarray, newton_steps: int, depth: int
) -> tuple[float, ndarray, ndarray, ndarray]:
    """The log posterior, its gradient and its curvature as far as `depth` asks, and the `guess` for the next call."""
    kernel, rows, prior = problem.kernel, problem.rows, problem.prior
    n = len(member.x)
    points = kernels.warped(kernel, theta, member.x, n, 1 if depth == VALUE else 3)
    u = kernels.features(kernel, theta, points)
    lower = compiled_derivatives.lower_triangle(kernel.form, kernels.shares(kernel, theta), u, member.active)
    nugget = np.exp(theta[problem.nugget])
    matrix, upper = _factorise(lower, member.active, nugget + problem.nugget_floor)
    loading = compiled_latent.loading(problem.latent, member.row, theta, member.x, member.active)
    knots = len(loading.at_runs)
    given = member.columns, rows.ridge[member.row], rows.counts[member.row], loading.at_runs
    system = compiled_mode.system_of(invert_upper(upper), *given, rows.reach[member.row, 0, 0])
    mode = compiled_mode.maximise(system, guess, MODE_TOLERANCE, newton_steps)
    peak, basis, whitened, excess = compiled_mode.regress(system, mode)
    next_guess = _as_guess(mode, loading.at_runs, len(guess))
    log_prior, gradient = _log_prior(prior, theta)
    value = peak - log_determinant(upper) / 2 + log_prior
    coupled = information = shifts = loading.at_runs  # With no latent they all stay empty.
    if knots:
        coupled = _coupled(loading.at_runs, times(system.precision, matrix), member.size)
        information = cholesky(dots(coupled, loading.at_runs), 1.0)
        value -= log_determinant(information) / 2
    if depth == VALUE:
        return value, gradient, prior.metric, next_guess

    solved = product(whitened, system.inverse, RIGHT_LOWER)
    weights = _by_correlation(system, solved)
    if knots:
        covariance = gram(invert_upper(information))
        _add_volume_term(weights, system, matrix, covariance)
        by_loading = _outer(mode, compiled_mode.by_log_volatility(system, basis, solved, excess))
        add(by_loading, -1.0, product(covariance, coupled, GENERAL))
        shifts = compiled_latent.add_sensitivities(problem.latent, theta, loading, by_loading, mode, gradient)
    moved = np.zeros((len(theta), n))
    add_multiple(moved[problem.nugget], nugget, solved[-1])
    for i in range(member.size):
        gradient[problem.nugget] += nugget * weights[i, i]
    factor = compiled_derivatives.factor_of_slopes(kernel.form, u, member.active, lower)
    compiled_derivatives.add_sensitivities(kernel, theta, points, u, factor, weights, solved[-1], gradient, moved)
    for entry in range(len(theta)):
        gradient[entry] = gradient[entry] if prior.free[entry] else 0.0
    if depth == GRADIENT:
        return value, gradient, prior.metric, next_guess

    if knots:
        add(moved[problem.latent.tau :], np.sqrt(2.0), _moved_by(shifts, basis, solved, matrix))
    for entry in range(len(theta)):
        scale(moved[entry], prior.free[entry])
    curvature = _average_information(system, whitened, moved, _moved_by(loading.at_runs, basis, solved, matrix))
    add(curvature, 1.0, prior.metric)
    return value, gradient, curvature, next_guess


@inner
def _factorise(lower: ndarray, active: ndarray, nugget: float) -> tuple[ndarray, ndarray]:
    """R and Lᵀ, from the `lower_triangle`. The nugget is raised as in `linalg.cholesky`."""
    matrix = resized(lower, len(lower), len(lower))
    mirror(matrix)
    while True:
        for i in range(len(matrix)):
            matrix[i, i] = 1 + nugget * active[i]
        upper = cholesky(matrix, 0.0)
        if upper[-1, -1] > 0 or not nugget < LARGEST_JITTER:
            return matrix, upper
        nugget *= 10


@inner
def _as_guess(mode: ndarray, loading: ndarray, length: int) -> ndarray:
    """`laplace.as_guess`, as far as there is room."""
    result = np.zeros(length)
    add_multiple(result, 1.0, mode)
    add_multiple(result[len(mode) :], 1.0, combine(mode, loading)[: length - len(mode)])
    return result


@inner
def _log_prior(prior: Prior, theta: ndarray) -> tuple[float, ndarray]:
    offset = minus(prior.mean, theta)
    gradient = combine(offset, prior.precision)
    return -dot(offset, gradient) / 2, gradient


@inner
def _outer(left: ndarray, right: ndarray) -> ndarray:
    result = np.zeros((len(left), len(right)))
    for i in range(len(left)):
        add_multiple(result[i], left[i], right)
    return result


@inner
def _coupled(loading: ndarray, coupling: ndarray, runs: int) -> ndarray:
    """A(Q ⊙ R + I − (2/n)11ᵀ), given Q ⊙ R. Times Aᵀ, and with the identity added, it is the information F."""
    result = product(loading, coupling, GENERAL)
    for j in range(len(loading)):
        total = 0.0
        for i in range(runs):
            total += loading[j, i]
        for i in range(runs):
            result[j, i] += loading[j, i] - 2 * total / runs
    return result


@inner
def _by_correlation(system: System, solved: ndarray) -> ndarray:
    """The derivative of f by R, given QU."""
    n = solved.shape[1]
    result = np.zeros((n, n))
    add(result, -0.5, system.precision)
    for i in range(n):
        for k in range(len(solved)):
            add_multiple(result[i], system.counts[k] * solved[k, i] / 2, solved[k])
    return result


@inner
def _add_volume_term(by_correlation: ndarray, system: System, matrix: ndarray, covariance: ndarray) -> None:
    """That of −½ log|F|, given F⁻¹. It goes through whitened coordinates, as in `laplace._derivatives`."""
    of_h = product(system.loading, product(covariance, system.loading, GENERAL), LEFT_TRANSPOSED | SYMMETRIC)
    half = product(times(of_h, matrix), system.root, RIGHT_UPPER)
    bracket = product(system.inverse, half, LEFT_LOWER | SYMMETRIC)
    half = product(bracket, system.inverse, RIGHT_LOWER)
    add(by_correlation, 0.5, product(system.root, half, LEFT_UPPER | SYMMETRIC))
    add(by_correlation, -0.5, times(of_h, system.precision))


@inner
def _moved_by(shifts: ndarray, basis: ndarray, solved: ndarray, matrix: ndarray) -> ndarray:
    """How each shift of h moves the unit residual."""
    result = product(times(shifts, solved[-1:]), matrix, GENERAL)
    add(result, 1.0, times(shifts, basis[-1:]))
    return result


@inner
def _projected(system: System, whitened: ndarray, moved: ndarray) -> ndarray:
    """Whitened rows without their parts along the trend and the residual, scaled so that products are information."""
    result = product(moved, system.root, RIGHT_UPPER)
    for i in range(len(result)):
        for k in range(len(whitened)):
            add_multiple(result[i], -dot(result[i], whitened[k]), whitened[k])
        scale(result[i], np.sqrt(system.counts[-1] / 2))
    return result


@inner
def _average_information(system: System, whitened: ndarray, by_theta: ndarray, by_latent: ndarray) -> ndarray:
    of_theta = _projected(system, whitened, by_theta)
    result = gram(of_theta)
    if len(by_latent):
        of_latent = _projected(system, whitened, by_latent)
        root = invert_upper(cholesky(gram(of_latent), 1.0))
        eliminated = product(root, dots(of_latent, of_theta), LEFT_TRANSPOSED | LEFT_LOWER)
        add(result, -1.0, product(eliminated, eliminated, LEFT_TRANSPOSED | SYMMETRIC))
    return result
