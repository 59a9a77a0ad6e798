"""Newton's method for the latent's mode as one compiled loop, because in torch it is hundreds of tiny operations.

It does for a dense factor what `Density.maximise` and `Density.curvature` do, one member at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchshp.inference.likelihood.density import GUESS_RIDGE, Density
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled, inner
from torchshp.numerics.loops import add_multiple, assign, combine, dot, eigh, exp, gram_schmidt, is_finite
from torchshp.numerics.matrices import (
    GENERAL,
    LEFT_UPPER,
    RIGHT_LOWER,
    RIGHT_UPPER,
    SYMMETRIC,
    add,
    dots,
    gram,
    product,
    solve_positive,
    times,
    transposed,
)
from torchshp.numerics.newton import LONGEST_STEP


@dataclass
class CompiledDensity(Density):
    """It has no rows that are derivatives, and σ² is integrated out."""

    factor: DenseFactor

    def maximise(self, guess: Tensor, tolerance: float, max_steps: int) -> Tensor:
        count, knots, n = self.loading.shape
        mode = guess.new_empty(count, knots)
        given = self.factor.inverse.mT, self.columns, self.ridge, self.counts, self.loading, self.reach
        jit.run(_maximise, count, 10 * knots * n * n, *given, guess, float(tolerance), max_steps, mode)
        return mode


class System(NamedTuple):
    """One row of a `Density`."""

    root: ndarray  # L⁻ᵀ
    inverse: ndarray  # L⁻¹
    precision: ndarray
    columns: ndarray
    ridge: ndarray
    counts: ndarray
    loading: ndarray
    reach: float


@inner
def system_of(
    root: ndarray, columns: ndarray, ridge: ndarray, counts: ndarray, loading: ndarray, reach: float
) -> System:
    inverse = transposed(root)
    precision = product(root, inverse, LEFT_UPPER | SYMMETRIC)
    return System(root, inverse, precision, columns, ridge, counts, loading, reach)


@inner
def regress(system: System, latent: ndarray) -> tuple[float, ndarray, ndarray, ndarray]:
    """f without log|R|, U, L⁻¹U, and the part of h beyond its reach."""
    h = combine(latent, system.loading)
    excess = np.empty(len(h))
    e = np.empty((1, len(h)))
    total = dot(latent, latent)
    for i in range(len(h)):
        excess[i] = max(h[i] - system.reach, 0.0) + min(h[i] + system.reach, 0.0)
        total += 2 * h[i] + excess[i] * excess[i]
        e[0, i] = exp(-h[i])
    basis = times(system.columns, e)
    whitened = product(basis, system.root, RIGHT_UPPER)
    squares = np.empty(len(basis))
    gram_schmidt(whitened, system.ridge, basis, squares)
    for k in range(len(basis)):
        total += system.counts[k] * np.log(squares[k])
    return -total / 2, basis, whitened, excess


@inner
def by_log_volatility(system: System, basis: ndarray, solved: ndarray, excess: ndarray) -> ndarray:
    """∂f/∂h, given U and QU."""
    result = combine(system.counts, times(basis, solved))
    for i in range(len(result)):
        result[i] -= 1 + excess[i]
    return result


@inner
def _derivatives(
    system: System, latent: ndarray, basis: ndarray, whitened: ndarray, excess: ndarray
) -> tuple[ndarray, ndarray]:
    """∇f and −∇²f. The curvature alone goes through Q, whose rounding can only slow the steps."""
    counts, loading = system.counts, system.loading
    columns, n = basis.shape
    knots = len(loading)
    solved = product(whitened, system.inverse, RIGHT_LOWER)
    by_h = by_log_volatility(system, basis, solved, excess)
    outer = np.zeros((n, n))
    for i in range(n):
        for k in range(columns):
            add_multiple(outer[i], counts[k] * basis[k, i], basis[k])
    coupled = times(outer, system.precision)
    for i in range(n):
        coupled[i, i] += by_h[i] + 1 + excess[i] + (excess[i] != 0)
    curvature = dots(product(loading, coupled, GENERAL), loading)

    pairs = np.empty((columns * (columns + 1) // 2, n))
    for k in range(columns):
        for earlier in range(k + 1):
            weight = np.sqrt(counts[k] / 2 if earlier == k else counts[k])
            pair = pairs[k * (k + 1) // 2 + earlier]
            for i in range(n):
                pair[i] = weight * (basis[k, i] * solved[earlier, i] + basis[earlier, i] * solved[k, i])
    add(curvature, -1.0, gram(transposed(dots(pairs, loading))))
    gradient = np.empty(knots)
    for j in range(knots):
        gradient[j] = dot(loading[j], by_h) - latent[j]
        curvature[j, j] += 1
    return gradient, curvature


@inner
def _newton_step(gradient: ndarray, curvature: ndarray) -> ndarray:
    """`newton.newton_step`: where the curvature is indefinite, each eigenvalue λ gives way to |λ|, and at least 1."""
    step = solve_positive(curvature, 0.0, gradient)
    if is_finite(step[0]) or not is_finite(dot(gradient, combine(gradient, curvature))):
        return step
    values, vectors = eigh(curvature)
    floor = 1.0
    for value in values:
        floor = max(floor, 1e-13 * abs(value))
    for j in range(len(values)):
        values[j] = dot(vectors[j], gradient) / max(abs(values[j]), floor)
    return combine(values, vectors)


@inner
def _starts(loading: ndarray, guess: ndarray) -> ndarray:
    """Zero, the latent of the guess, and the one that comes nearest to its h if it has one."""
    knots = len(loading)
    h = guess[knots : knots + loading.shape[1]]
    starts = np.zeros((3 if len(h) else 2, knots))
    assign(starts[1], guess)
    if len(h):
        target = np.empty(knots)
        for j in range(knots):
            target[j] = dot(h, loading[j])
        assign(starts[2], solve_positive(gram(loading), GUESS_RIDGE, target))
    return starts


@inner
def maximise(system: System, guess: ndarray, tolerance: float, max_steps: int) -> ndarray:
    if not len(system.loading):
        return np.zeros(0)
    starts = _starts(system.loading, guess)
    point = starts[0]
    best = regress(system, point)
    for other in range(1, len(starts)):
        found = regress(system, starts[other])
        if found[0] > best[0]:
            point, best = starts[other], found

    value = best[0]
    gradient, curvature = _derivatives(system, point, best[1], best[2], best[3])
    step = _newton_step(gradient, curvature)
    slope = dot(gradient, step)
    damping = 1.0
    for _ in range(max_steps):
        if not max(slope, dot(step, step)) * damping > tolerance:
            break
        fraction = damping * min(LONGEST_STEP / np.sqrt(dot(step, step)), 1.0)
        trial = np.zeros(len(point))
        add_multiple(trial, 1.0, point)
        add_multiple(trial, fraction, step)
        found = regress(system, trial)
        damping *= 0.3
        if found[0] > value + 1e-4 * fraction * slope - 1e-9:
            gradient, curvature = _derivatives(system, trial, found[1], found[2], found[3])
            trial_step = _newton_step(gradient, curvature)
            if is_finite(dot(gradient, trial_step)):
                point, value, step, damping = trial, found[0], trial_step, 1.0
                slope = dot(gradient, step)
    if max(slope, dot(step, step)) <= tolerance:
        add_multiple(point, 1.0, step)
    return point


@compiled
def _maximise(
    start: int,
    stop: int,
    root: ndarray,
    columns: ndarray,
    ridge: ndarray,
    counts: ndarray,
    loading: ndarray,
    reach: ndarray,
    guess: ndarray,
    tolerance: float,
    max_steps: int,
    mode: ndarray,
) -> None:
    for k in range(start, stop):
        system = system_of(root[k], columns[k], ridge[k], counts[k], loading[k], reach[k, 0, 0])
        assign(mode[k], maximise(system, guess[k], tolerance, max_steps))
