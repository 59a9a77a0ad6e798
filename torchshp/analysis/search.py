"""The point of the unit cube with the least expected loss among those that probably meet some constraints."""

from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from torchshp.numerics import sqp
from torchshp.numerics.elementary import TINY, Random

Score = Callable[[Tensor], Tensor]
"""From points [..., m, k] to draws [S, ..., m, 1 + c] of the loss and of c constraints, which hold if not positive."""

_STARTS = 4
_MOST_STARTS = 16
_CANDIDATES_FOR_A_START = 64
_FIRST_STEPS = 10
_TRIALS = 96
_REACHES = tuple(0.5 * 0.7**k for k in range(18))  # of each round of a random search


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

    `screened` is the score of the candidates, from the best of which the searches start. If the candidates are many,
    more searches begin, and only the most promising are finished.
    """
    first = summarise(screened)
    count = max(_STARTS, min(_MOST_STARTS, candidates.shape[-2] // _CANDIDATES_FOR_A_START))
    chosen = ranking(first)[..., :count, None]
    starts, first = candidates.take_along_dim(chosen, -2), first.take_along_dim(chosen, -2)
    *batch, _, size = starts.shape

    def function(points: Tensor) -> Tensor:
        return summarise(score(points.view(*batch, -1, size))).reshape(*points.shape[:2], -1)

    def descend(points: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        ends, values = sqp.minimize(function, points.flatten(0, -2), steps)
        return ends.view(points.shape), values.view(*points.shape[:-1], -1)

    leaders = starts
    if count > _STARTS:
        leaders, values = descend(starts, _FIRST_STEPS)
        promise = values[..., 0] + values[..., 1:].clamp_min(0).sum(-1)
        leaders = leaders.take_along_dim(promise.argsort()[..., :_STARTS, None], -2)
    ends, at_ends = descend(leaders, 30 + 5 * size)
    points, values = torch.cat([ends, starts], -2), torch.cat([at_ends, first], -2)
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
