"""Candidates, and how far each is from the runs, so that none is chosen twice."""

import torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.numerics import memory
from torchshp.numerics.elementary import TINY
from torchshp.space.domain import Domain

_SAME = 1e-7
"""Points this close, as a share of the candidates' range, are one run. It allows for a trip through float32."""
_CREDIT = 1.1


class Pool:
    """Candidates [..., m, d], with every leading dimension written out."""

    def __init__(self, candidates: Tensor, domain: Domain) -> None:
        self.candidates = candidates
        self._domain = domain
        bounds = domain.transformed_box
        candidates = domain.transform(candidates)
        self.origin = bounds[..., :1, :]
        width = torch.maximum(bounds.diff(dim=-2), candidates.amax(-2, True) - candidates.amin(-2, True))
        self.width = torch.where(width > 0, width, 1)
        self.unit = (candidates - self.origin) / self.width
        self.distance = torch.full_like(candidates[..., 0], 1e6)

    def occupy(self, x: Tensor, mask: Tensor) -> None:
        """Note the runs x [..., n, d] that `mask` marks."""
        for piece in memory.pieces(x.shape[-2], memory.capacity(2 * self.distance.numel())):
            runs = (self._domain.transform(x[..., piece, :]) - self.origin) / self.width
            distances = torch.cdist(self.unit, runs, compute_mode="donot_use_mm_for_euclid_dist")
            nearest = distances.masked_fill_(~mask[..., None, piece], torch.inf).amin(-1)
            self.distance = torch.minimum(self.distance, nearest)

    def take(self, worth: Tensor | float) -> tuple[Tensor, Tensor]:
        """The index [..., 1] and point [..., 1, d] of the best free candidate. Of worthless ones, the most remote."""
        best, index = torch.where(self.distance > _SAME, worth + TINY * self.distance, -1).max(-1, keepdim=True)
        if (best < 0).any():
            raise ValueError(message("no_candidates", "Every candidate left repeats a run or a chosen point."))
        point = self.candidates.take_along_dim(index[..., None], -2)
        self.occupy(point, best >= 0)
        return index, point


class ReplicatingPool(Pool):
    """For a stochastic simulator, where a site can be run again.

    A replicate adds nothing to the cost of a fit and says more about the noise, so it wins a near tie.
    """

    def take(self, worth: Tensor | float) -> tuple[Tensor, Tensor]:
        merit = worth * torch.where(self.distance > _SAME, 1, _CREDIT) + TINY * self.distance
        index = merit.argmax(-1, keepdim=True)
        point = self.candidates.take_along_dim(index[..., None], -2)
        self.occupy(point, index >= 0)
        return index, point
