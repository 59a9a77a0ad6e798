"""Subset simulation (Au and Beck, 2001): reaching a rare region through ever rarer ones.

Points are standard normal, [..., N, d]. At each level the highest of them seed chains that stay above a threshold. The
chains move by conditional sampling, with steps that follow the spread of the seeds (Papaioannou et al., 2015).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.numerics import progress
from torchshp.numerics.elementary import Random

Height = Callable[[Tensor], Tensor]
"""From points [..., N, d] to values [..., N]."""

CHAIN = 8  # points from each seed, so that a level is this many times rarer than the last
_ACCEPTANCE = 0.44


class Level(NamedTuple):
    """A sample from a region, which may be all of the space."""

    points: Tensor  # [..., N, d]
    heights: Tensor  # [..., N]
    probability: Tensor  # [...], of the region
    log_variance: Tensor  # [...], roughly, of that estimate


def climb(
    height: Height,
    start: Tensor,
    goal: float,
    least: float,
    random: Random,
    *,
    moves: int = 1,
    enough: int | None = None,
) -> list[Level]:
    """Levels from the sample `start`, until an eighth of a member's points reach the `goal`, or it is below `least`.

    A member that has finished repeats its last level. A chain makes so many `moves` between its points. A member stays
    at the start if `enough` of those points reach the goal.
    """
    size = start.shape[-2]
    seeds = -(-size // CHAIN)
    heights = height(start)
    ones = torch.ones_like(heights[..., 0])
    levels = [Level(start, heights, ones, 0 * ones)]
    stride = 0.6 * ones
    for _ in progress.track(range(2 * math.ceil(math.log(least, 1 / CHAIN))), "Climbing"):
        points, heights, probability, log_variance = levels[-1]
        threshold = heights.topk(seeds).values[..., -1:]
        # Where most points lie on a plateau at the bottom, those that rise from it lead on.
        risen = heights.masked_fill(heights <= threshold, torch.inf).amin(-1, keepdim=True)
        threshold = torch.where((threshold == heights.amin(-1, keepdim=True)) & risen.isfinite(), risen, threshold)
        share = (heights >= threshold).to(ones.dtype).mean(-1)
        is_going = (threshold[..., 0] < goal) & (probability > least) & (share < 1)
        if enough is not None:
            is_going &= (levels[0].heights >= goal).sum(-1) < enough
        if not is_going.any():
            break
        is_high = heights >= threshold
        order = (random.uniform(size) + 2.0 * is_high).argsort(descending=True)
        order = order.gather(-1, torch.arange(seeds, device=order.device) % is_high.sum(-1, keepdim=True).clamp_min(1))
        first = points.take_along_dim(order[..., None], -2), heights.gather(-1, order)
        grown, stride = _grow(height, *first, threshold, stride, moves, random)
        points = torch.where(is_going[..., None, None], grown[0][..., :size, :], points)
        heights = torch.where(is_going[..., None], grown[1][..., :size], heights)
        added = (1 + 2 * (len(levels) > 1)) * (1 - share) / (share * size)  # Points of one chain count for less.
        probability = torch.where(is_going, probability * share, probability)
        levels.append(Level(points, heights, probability, log_variance + added * is_going))
    return levels


def _grow(
    height: Height, points: Tensor, heights: Tensor, threshold: Tensor, stride: Tensor, moves: int, random: Random
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The chains from some seeds, and the stride that suited them."""
    spread = points.std(-2, keepdim=True).nan_to_num(1.0).clamp_min(1e-9)
    chains = [(points, heights)]
    for step in range(1, (CHAIN - 1) * moves + 1):
        scale = (stride[..., None, None] * spread).clamp_max(1)
        trial = (1 - scale.square()).sqrt() * points + scale * random.normal(*points.shape[-2:])
        values = height(trial)
        is_accepted = values >= threshold
        points = torch.where(is_accepted[..., None], trial, points)
        heights = torch.where(is_accepted, values, heights)
        stride = (stride * (2 * (is_accepted.to(stride.dtype).mean(-1) - _ACCEPTANCE) / step**0.5).exp()).clamp_max(10)
        if step % moves == 0:
            chains.append((points, heights))
    all_points, all_heights = zip(*chains, strict=True)
    return (torch.cat(all_points, -2), torch.cat(all_heights, -1)), stride


def weighted(levels: list[Level]) -> tuple[Tensor, Tensor, Tensor]:
    """All the levels' points [..., M, d] as one sample of the normal, their weights, and their log variances."""
    weights = []
    for level, following in zip(levels, [*levels[1:], None], strict=True):
        weight = (level.probability / level.heights.shape[-1])[..., None].expand_as(level.heights)
        if following is not None:  # The next level speaks for its own region.
            weight = weight * (level.heights < following.heights.amin(-1, keepdim=True))
        weights.append(weight)
    variances = [level.log_variance[..., None].expand_as(level.heights) for level in levels]
    return torch.cat([level.points for level in levels], -2), torch.cat(weights, -1), torch.cat(variances, -1)
