"""The point of the unit cube with the least expected loss among those that probably meet some constraints."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from torchshp.numerics import linalg, progress, quasi_newton
from torchshp.numerics.elementary import TINY, Random

Score = Callable[[Tensor], Tensor]
"""From points [..., m, k] to draws [S, ..., m, 1 + c] of the loss and of c constraints, which hold if not positive."""

_STARTS = 4
# The penalty and the tolerance of each round. Early rounds only estimate the multipliers, so they can be rough.
_CONSTRAINED = ((10.0, 1e-4), (100.0, 1e-5), (1e3, 1e-6), (1e3, 1e-8), (1e4, 1e-8))
_FREE = ((10.0, 1e-9), (100.0, 1e-9))
_TRIALS = 96
_REACHES = tuple(0.5 * 0.7**k for k in range(18))  # of each round of a random search
_MARGIN = 1e-5  # The search aims this far inside a constraint, as a fraction of its spread.


def summariser(screened: Tensor, confidence: float) -> Callable[[Tensor], Tensor]:
    """From a score's draws to the mean loss and the constraints' upper bounds, in spreads of those `screened`."""
    safety = screened.new_full(screened.shape[-1:], NormalDist().inv_cdf(confidence))
    safety[0] = 0
    spread = screened.mean(0).std(-2, keepdim=True)
    spread = spread.masked_fill(spread == 0, 1)

    def summarise(draws: Tensor) -> Tensor:
        variance = (draws - draws[:1]).var(0)  # Where all draws agree, rounding must not give its root a slope.
        return (draws.mean(0) + safety * (variance + TINY).sqrt()) / spread

    return summarise


def search(
    score: Score, candidates: Tensor, screened: Tensor, summarise: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The ends [..., 4, k] of local searches, best first, and whether the best is feasible, [...].

    `screened` is the score of the candidates, from the best of which the searches start. They use BFGS on an augmented
    Lagrangian, in angles whose squared sines are the coordinates, so that no step leaves the cube.
    """
    first = summarise(screened)
    chosen = ranking(first)[..., :_STARTS, None]
    starts = candidates.take_along_dim(chosen, -2)
    first = first.take_along_dim(chosen, -2)
    angles = starts.clamp(1e-3, 1 - 1e-3).sqrt().asin().flatten(0, -2)
    multipliers = torch.zeros_like(first[..., 1:]).flatten(0, -2)

    def objective(penalty: float, rows: Tensor, trial: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            point = angles.index_copy(0, rows, trial).requires_grad_()
            values = summarise(score(point.sin().square().view(starts.shape))).flatten(0, -2)
            pull = (multipliers + penalty * (values[:, 1:] + _MARGIN)).clamp_min(0)
            total = values[:, 0] + pull.square().sum(-1) / (2 * penalty)
            gradient = torch.autograd.grad(total.sum(), point)[0]
        return total.detach()[rows], gradient[rows], values.detach()[rows]

    stride = torch.full_like(angles[0], 0.2)
    steps = 20 + 5 * angles.shape[-1]
    for penalty, tolerance in progress.track(_CONSTRAINED if multipliers.shape[-1] else _FREE, "Searching"):
        guess = (linalg.identity(angles) / penalty).repeat(len(angles), 1, 1)
        found = quasi_newton.minimize(
            partial(objective, penalty),
            angles,
            first.flatten(0, -2),
            guess,
            longest_step=stride,
            tolerance=tolerance,
            max_steps=steps,
        )
        angles = found.point
        multipliers = (multipliers + penalty * (found.memo[:, 1:] + _MARGIN)).clamp_min(0)

    points = torch.cat([angles.sin().square().view(starts.shape), starts], -2)
    values = torch.cat([found.memo.view(first.shape), first], -2)
    order = ranking(values)[..., :_STARTS, None]
    return points.take_along_dim(order, -2), (values.take_along_dim(order, -2)[..., 0, 1:] <= 0).all(-1)


def wander(
    score: Score, start: Tensor, is_stepped: Tensor, summarise: Callable[[Tensor], Tensor], random: Random
) -> Tensor:
    """The best point [..., 1, k] of a random search from `start`, for where a gradient cannot lead.

    That is from one level of an input to another, and along the edge of a region that is known only point by point.
    """
    for reach in _REACHES:
        size = start.shape[-1]
        steps = random.normal(_TRIALS, size) * reach * 10 ** -random.uniform(_TRIALS, 1)
        leaps = random.normal(_TRIALS, size) * 2 ** -(6 * random.uniform(_TRIALS, size)).floor()
        leaps = leaps * (random.uniform(_TRIALS, size) * (1 + is_stepped.sum()) < 1.5)
        steps = steps * (random.uniform(_TRIALS, 1) < 0.7)  # The others try a new level alone.
        points = torch.cat([start, (start + torch.where(is_stepped, leaps, steps)).clamp(0, 1)], -2)
        start = points.take_along_dim(ranking(summarise(score(points)))[..., :1, None], -2)
    return start


def ranking(values: Tensor) -> Tensor:
    """The order [..., m] of scores [..., m, 1 + c]: feasible points by their loss, then the rest by their violation."""
    by_loss = values[..., 0].argsort()
    violation = values[..., 1:].clamp_min(0).sum(-1)
    return by_loss.gather(-1, violation.gather(-1, by_loss).argsort(stable=True))
