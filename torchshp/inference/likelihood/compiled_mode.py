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
from torchshp.numerics.jit import compiled
from torchshp.numerics.loops import add_multiple, combine, dot, dots, eigh, exp, gram_schmidt, solve_positive
from torchshp.numerics.newton import LONGEST_STEP


@dataclass
class CompiledDensity(Density):
    """It has no rows that are derivatives, and σ² is integrated out."""

    factor: DenseFactor

    def maximise(self, guess: Tensor, tolerance: float, max_steps: int) -> Tensor:
        count, knots, n = self.loading.shape
        mode = guess.new_empty(count, knots)
        factor = self.factor
        # The factor keeps its Q, and one that was made here would lack the graph that autograd needs later.
        precision = factor.inverse.mT @ factor.inverse if factor.inverse.requires_grad else factor.precision
        given = factor.inverse, precision, self.columns, self.ridge, self.counts, self.loading, self.reach
        jit.run(_maximise, count, 20 * knots * n * n, *given, guess, float(tolerance), max_steps, mode)
        return mode


class _Member(NamedTuple):
    inverse: ndarray
    precision: ndarray
    columns: ndarray
    ridge: ndarray
    counts: ndarray
    loading: ndarray
    reach: float


@compiled
def _regress(member: _Member, latent: ndarray) -> tuple[float, ndarray, ndarray, ndarray]:
    """f without log|R|, U, L⁻¹U, and the part of h beyond its reach."""
    h = combine(latent, member.loading)
    columns, n = member.columns.shape
    basis = np.empty((columns, n))
    excess = np.empty(n)
    total = dot(latent, latent)
    for i in range(n):
        excess[i] = max(h[i] - member.reach, 0.0) + min(h[i] + member.reach, 0.0)
        total += 2 * h[i] + excess[i] * excess[i]
        h[i] = exp(-h[i])
    for k in range(columns):
        for i in range(n):
            basis[k, i] = member.columns[k, i] * h[i]
    whitened = dots(basis, member.inverse, True)
    squares = np.empty(columns)
    gram_schmidt(whitened, member.ridge, basis, squares)
    for k in range(columns):
        total += member.counts[k] * np.log(squares[k])
    return -total / 2, basis, whitened, excess


@compiled
def _derivatives(
    member: _Member, latent: ndarray, basis: ndarray, whitened: ndarray, excess: ndarray
) -> tuple[ndarray, ndarray]:
    """∇f and −∇²f. The curvature alone goes through Q, whose rounding can only slow the steps."""
    counts, loading = member.counts, member.loading
    columns, n = basis.shape
    knots = len(loading)
    solved = np.zeros((columns, n))
    coupled = np.zeros((n, n))  # Q ⊙ Σ_k c_k U_k U_kᵀ, and then the terms that are diagonal in h
    for i in range(n):
        for k in range(columns):
            add_multiple(solved[k], whitened[k, i], member.inverse[i, : i + 1])
            add_multiple(coupled[i], counts[k] * basis[k, i], basis[k])
        for other in range(n):
            coupled[i, other] *= member.precision[i, other]
    by_h = np.empty(n)
    for i in range(n):
        pull = 0.0
        for k in range(columns):
            pull += counts[k] * basis[k, i] * solved[k, i]
        by_h[i] = pull - 1 - excess[i]
        coupled[i, i] += pull + (excess[i] != 0)
    curvature = dots(dots(loading, coupled, False), loading, False)

    gradient = np.empty(knots)
    moved = np.empty((columns, n))
    overlaps = np.empty((knots, columns * (columns + 1) // 2))
    for j in range(knots):
        gradient[j] = dot(loading[j], by_h) - latent[j]
        for k in range(columns):
            for i in range(n):
                moved[k, i] = loading[j, i] * basis[k, i]
        overlap = dots(moved, solved, False)
        for k in range(columns):
            for earlier in range(k + 1):
                weight = np.sqrt(counts[k] / 2 if earlier == k else counts[k])
                overlaps[j, k * (k + 1) // 2 + earlier] = weight * (overlap[k, earlier] + overlap[earlier, k])
    lost = dots(overlaps, overlaps, False)
    for j in range(knots):
        add_multiple(curvature[j], -1.0, lost[j])
        curvature[j, j] += 1
    return gradient, curvature


@compiled
def _newton_step(gradient: ndarray, curvature: ndarray) -> ndarray:
    """`newton.newton_step`: where the curvature is indefinite, each eigenvalue λ gives way to |λ|, and at least 1."""
    step = solve_positive(curvature, 0.0, gradient)
    if np.isfinite(step[0]) or not np.isfinite(dot(curvature.ravel(), curvature.ravel())):
        return step
    values, vectors = eigh(curvature)
    floor = 1.0
    for value in values:
        floor = max(floor, 1e-13 * abs(value))
    for j in range(len(values)):
        values[j] = dot(vectors[j], gradient) / max(abs(values[j]), floor)
    return combine(values, vectors)


@compiled
def _maximise(
    start: int,
    stop: int,
    inverse: ndarray,
    precision: ndarray,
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
    knots = loading.shape[1]
    for k in range(start, stop):
        member = _Member(inverse[k], precision[k], columns[k], ridge[k], counts[k], loading[k], reach[k, 0, 0])
        candidates = np.zeros((3 if guess.shape[1] > knots else 2, knots))
        add_multiple(candidates[1], 1.0, guess[k, :knots])
        if len(candidates) > 2:
            target = np.empty(knots)
            for j in range(knots):
                target[j] = dot(loading[k, j], guess[k, knots:])
            add_multiple(candidates[2], 1.0, solve_positive(dots(loading[k], loading[k], False), GUESS_RIDGE, target))
        point = candidates[0]
        best = _regress(member, point)
        for candidate in range(1, len(candidates)):
            found = _regress(member, candidates[candidate])
            if found[0] > best[0]:
                point, best = candidates[candidate], found

        value = best[0]
        gradient, curvature = _derivatives(member, point, best[1], best[2], best[3])
        step = _newton_step(gradient, curvature)
        slope = dot(gradient, step)
        damping = 1.0
        for _ in range(max_steps):
            if not max(slope, dot(step, step)) * damping > tolerance:
                break
            fraction = damping * min(LONGEST_STEP / np.sqrt(dot(step, step)), 1.0)
            trial = np.zeros(knots)
            add_multiple(trial, 1.0, point)
            add_multiple(trial, fraction, step)
            found = _regress(member, trial)
            damping *= 0.3
            if found[0] > value + 1e-4 * fraction * slope - 1e-9:
                gradient, curvature = _derivatives(member, trial, found[1], found[2], found[3])
                trial_step = _newton_step(gradient, curvature)
                if np.isfinite(dot(gradient, trial_step)):
                    point, value, step, damping = trial, found[0], trial_step, 1.0
                    slope = dot(gradient, step)
        has_ended = max(slope, dot(step, step)) <= tolerance
        for j in range(knots):
            mode[k, j] = point[j] + step[j] if has_ended else point[j]
