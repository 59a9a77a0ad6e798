"""What a sampler's base samples decide: each sample's draw of the model, its radius and its normal numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchshp.integrations.botorch.mixture import Mixture
from torchshp.numerics.student import StudentT


@dataclass(eq=False)
class Variates:
    """For S samples of M outputs at q points. Leading dimensions broadcast with those of the points."""

    base: Tensor  # [S, ..., q, 3M], as `MixturePosterior` lays them out
    chosen: Tensor  # [..., M, S], among the D draws
    normal: Tensor  # [..., M, S, q], times the radius
    draws: int

    @classmethod
    def of(cls, mixture: Mixture, base: Tensor) -> Self:
        """An optimiser passes the same base samples in every call, so the last are remembered."""
        known = mixture.memo.get("variates")
        if known is not None and not base.requires_grad and known.base.equal(base):
            return known
        with torch.inference_mode(False):
            base = base.clone()
            normal, choice, radius = base.mT.movedim(0, -2).chunk(3, -3)  # Each [..., M, S, q]
            choice, radius = (torch.special.ndtr(each[..., 0].detach()) for each in (choice, radius))
            edges = mixture.weights.detach().cumsum(-1)[..., None, :]
            chosen = (edges < choice[..., None] * edges[..., -1:]).sum(-1)
            df, radius = torch.broadcast_tensors(take(mixture.df, chosen, 0), radius)
            radius = StudentT(df).radius(radius) * (1 - 2 / df).sqrt()
            variates = cls(base, chosen, normal * radius[..., None], edges.shape[-1])
        if not base.requires_grad:
            mixture.memo["variates"] = variates
        return variates

    def of_sets(self, rows: slice, dimensions: int) -> "Variates":
        """Those of some entries of the first of so many leading dimensions."""
        if self.chosen.ndim < dimensions + 2 or len(self.chosen) == 1:
            return self
        return Variates(self.base, self.chosen[rows], self.normal[rows], self.draws)

    @cached_property
    def _by_draw(self) -> tuple[Tensor, Tensor]:
        """The normal numbers as [..., M, D, R, q], with R the most that a draw has, and each sample's place there."""
        with torch.inference_mode(False):
            ordered, order = self.chosen.contiguous().sort(-1)
            rank = torch.arange(order.shape[-1], device=order.device) - torch.searchsorted(ordered, ordered)
            most = int(rank.max()) + 1
            place = torch.empty_like(order).scatter(-1, order, ordered * most + rank)
            table = self.normal.new_zeros(*self.normal.shape[:-2], self.draws * most, self.normal.shape[-1])
            table = table.scatter(-2, place[..., None].expand_as(self.normal), self.normal)
            return table.unflatten(-2, (self.draws, most)), place

    def values(self, mean: Tensor, loadings: Tensor) -> Tensor:
        """[..., M, S, m] samples, from means [..., M, D, m] and loadings [..., M, D, m, k] of the first k points."""
        size = loadings.shape[-1]
        if size == 1:
            mean, loadings = take(torch.stack([mean, loadings[..., 0]], -2), self.chosen, 2).unbind(-2)
            return torch.addcmul(mean, loadings, self.normal[..., :1])
        table, place = self._by_draw
        grouped = mean[..., None, :] + torch.einsum("...rk,...mk->...rm", table[..., :size], loadings)
        return take(grouped.flatten(-3, -2), place, 1)


def take(values: Tensor, chosen: Tensor, trailing: int) -> Tensor:
    """From [..., D, *tail] and [..., S] to [..., S, *tail], where `trailing` dimensions make the tail."""
    dim = -1 - trailing
    batch = torch.broadcast_shapes(values.shape[:dim], chosen.shape[:-1])
    tail = values.shape[values.ndim - trailing :]
    index = chosen.reshape(*chosen.shape, *[1] * trailing).expand(*batch, -1, *tail)
    return values.expand(*batch, -1, *tail).gather(dim, index)
