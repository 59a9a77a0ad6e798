"""Weighted points that are dense where an output is beyond a threshold, however rare that is.

Subset simulation finds the regions. A mixture of normal distributions is then fitted to them, and importance sampling
from it gives independent points, whose error is smaller and is known. All is in standard normal coordinates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.analysis import subsets
from torchshp.analysis.inputs import unit_points
from torchshp.analysis.subsets import Height
from torchshp.numerics.elementary import TINY, Random

LEAST_PROBABILITY = 1e-12
"""Nothing rarer is looked for, and no probability is said to be below it."""
_EXPLORERS = 2048
_CLUSTERS = 12
_SEEDS = 512
_PLAIN = 0.06  # The mixture's share of the inputs' own distribution
_POOLED_PLAIN = 0.5  # What a pooled mixture adds of it, for each member
_WIDE = 0.1  # That of the same, spread out as far as the regions


@dataclass
class Mixture:
    """Of normal distributions with independent coordinates."""

    share: Tensor  # [..., C]
    centre: Tensor  # [..., C, d]
    spread: Tensor  # [..., C, d]

    def pooled(self) -> "Mixture":
        """One for all the members, with more of the inputs' own distribution, since a union need not be rare."""
        size = self.centre.shape[-1]
        origin = self.centre.new_zeros(1, size)
        share = torch.cat([self.share.flatten(), _POOLED_PLAIN * self.share.sum()[None]])
        centre, spread = self.centre.reshape(-1, size), self.spread.reshape(-1, size)
        return Mixture(share / share.sum(), torch.cat([centre, origin]), torch.cat([spread, origin + 1]))

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Points [..., N, d], and their weights as a sample of the standard normal."""
        unit = unit_points(count, 1 + self.centre.shape[-1], seed, self.centre.device)
        chosen = _pick(self.share, unit[:, 0])[..., None]
        centre, spread = (each.take_along_dim(chosen, -2) for each in (self.centre, self.spread))
        points = centre + spread * torch.special.ndtri(unit[:, 1:])
        precision = self.spread.pow(-2)
        squares = points.square() @ precision.mT - 2 * points @ (self.centre * precision).mT
        constant = self.share.log() - self.spread.log().sum(-1) - (self.centre.square() * precision).sum(-1) / 2
        log_density = (constant[..., None, :] - squares / 2).logsumexp(-1)
        return points, (-points.square().sum(-1) / 2 - log_density).exp() / count


class Regions(NamedTuple):
    mixture: Mixture
    explored: Tensor  # [...]: subset simulation's own estimate of the first region's probability
    log_variance: Tensor  # [...], of that

    def union(self) -> "Regions":
        """That of all the members' regions, which is at least as likely as any one."""
        likeliest = self.explored.argmax()
        return Regions(
            self.mixture.pooled(), self.explored.flatten()[likeliest], self.log_variance.flatten()[likeliest]
        )


def _pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """[..., N]: where the uniform numbers [N] fall among the weights [..., M]."""
    total = weights.cumsum(-1)
    return torch.searchsorted(total, uniform * total[..., -1:]).clamp_max(weights.shape[-1] - 1)


def resampled(points: Tensor, weights: Tensor, count: int) -> Tensor:
    """[..., count, d], in proportion to the weights."""
    grid = (torch.arange(count, dtype=points.dtype, device=points.device) + 0.5) / count
    return points.take_along_dim(_pick(weights, grid)[..., None], -2)


def _mixture_about(seeds: Tensor) -> Mixture:
    """For points [R, ..., N, d] that each follow the normal within one of R regions, by k-means within each."""
    distance = torch.full_like(seeds[..., 0], torch.inf)
    centres = [seeds[..., :1, :]]
    for _ in range(_CLUSTERS - 1):
        distance = distance.minimum((seeds - centres[-1]).square().sum(-1))
        centres.append(seeds.take_along_dim(distance.argmax(-1)[..., None, None], -2))
    centre = torch.cat(centres, -2)
    for _ in range(5):
        member = torch.nn.functional.one_hot(torch.cdist(seeds, centre).argmin(-1), _CLUSTERS).mT.to(seeds.dtype)
        count = member.sum(-1, keepdim=True)
        centre = torch.where(count > 0, member @ seeds / count.clamp_min(1), centre)
    # Half of each cluster's share has its own spread, for a region that is small, and half has the normal's.
    own = (member @ seeds.square() / count.clamp_min(1) - centre.square()).clamp_min(0)
    own = (2 * own + 1 / count.clamp_min(1)).sqrt().clamp_max(1)
    share = count[..., 0].sqrt()  # A small cluster may be a region that was only just found.
    share = share / share.sum(-1, keepdim=True) * (1 - _PLAIN - _WIDE) / (2 * len(seeds))

    origin = torch.zeros_like(centre[0, ..., :1, :])
    reach = seeds[0].square().mean((-2, -1), keepdim=True).sqrt().clamp_min(1)
    defence = share.new_tensor([_PLAIN, _WIDE]).expand(*share.shape[1:-1], 2)
    return Mixture(
        torch.cat([*share, *share, defence], -1),
        torch.cat([*centre, *centre, origin, origin], -2),
        torch.cat([*own, *torch.ones_like(own), origin + 1, origin + reach], -2),
    )


def _seeds(points: Tensor, weights: Tensor, heights: Tensor) -> Tensor:
    """Points above zero in proportion to their weights, or the highest if none is."""
    is_in = heights >= heights.amax(-1, keepdim=True).clamp_max(0)
    return resampled(points, (weights + TINY) * is_in, _SEEDS)


def find_regions(height: Height, weigh: Height, like: Tensor, seed: int, random: Random) -> Regions:
    """R regions, in each of which a `height` of points [R, ..., N, d] is positive. `like` is [R, ..., d].

    `weigh` gives the weights that points have of their own.
    """
    start = torch.special.ndtri(unit_points(_EXPLORERS, like.shape[-1], seed, like.device))
    levels = subsets.climb(height, start.expand(*like.shape[:-1], -1, -1), 0.0, LEAST_PROBABILITY, random)
    last = levels[-1]
    explored = last.probability * ((last.heights > 0) * weigh(last.points)).mean(-1)
    first = _seeds(last.points, torch.ones_like(last.heights), last.heights)

    # A trial sample sets the regions' shares right, and its wide part can find one that the chains missed.
    points, weights = _mixture_about(first).sample(_EXPLORERS, seed + 1)
    points = points.expand(*like.shape[:-1], -1, -1)
    found = _seeds(points, weights, height(points))
    mixture = _mixture_about(torch.cat([found, first[..., ::2, :]], -2))
    return Regions(mixture, explored[0], last.log_variance[0] + 2 * subsets.CHAIN / _EXPLORERS)
