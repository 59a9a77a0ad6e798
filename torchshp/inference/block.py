"""The draws of a few members, factorised, and what they say of new points [b, E, m, d]."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchshp.inference import leave_one_out, slopes
from torchshp.inference.mixture import Mixture
from torchshp.inference.predictor import Predictor
from torchshp.numerics import memory
from torchshp.numerics.batch import Rows


@dataclass
class Placed(Rows):
    """Systems, and where their draws stand in a block."""

    predictor: Predictor
    member: Tensor  # [K], sorted
    slot: Tensor  # [K, S]


@dataclass
class Block:
    placed: list[Placed]
    weight: Tensor  # [b, D]
    df: Tensor  # [b, D]

    @cached_property
    def _offsets(self) -> list[list[int]]:
        edges = torch.arange(len(self.weight) + 1, device=self.weight.device)
        return [torch.searchsorted(entry.member, edges).tolist() for entry in self.placed]

    def take(self, members: slice) -> "Block":
        if members.stop - members.start == len(self.weight):
            return self
        placed = []
        for entry, offsets in zip(self.placed, self._offsets, strict=True):
            if offsets[members.stop] > offsets[members.start]:
                placed.append(part := entry.take(slice(offsets[members.start], offsets[members.stop])))
                part.member = part.member - members.start
        return Block(placed, self.weight[members], self.df[members])

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that a typical member needs for one new point."""
        total = sum(len(entry.member) * entry.predictor.floats_per_point(differentiable) for entry in self.placed)
        return total // len(self.weight) + 12 * self.weight.shape[1]

    def gather(self, function: Callable[[Predictor, Tensor], tuple[Tensor, ...]]) -> list[Tensor]:
        """Results [K, S, ...] of `function(predictor, member)`, as [b, D, ...]. Unused slots hold zeros."""
        results: list[Tensor] = []
        for entry in self.placed:
            values = function(entry.predictor, entry.member)
            if entry.slot.numel() == self.weight.numel():
                return [value.reshape(*self.weight.shape, *value.shape[2:]) for value in values]
            results = results or [value.new_zeros(*self.weight.shape, *value.shape[2:]) for value in values]
            for result, value in zip(results, values, strict=True):
                result[entry.member[:, None], entry.slot] = value
        return results

    def marginals(self, x: Tensor) -> list[Tensor]:
        """Locations and squared scales, [b, D, E, m]."""
        return self.gather(lambda predictor, member: predictor.marginals(x[member]))

    def slopes(self, x: Tensor) -> list[Tensor]:
        """Locations and squared scales, [b, D, m, d], of the gradient at points [b, m, d]."""
        return self.gather(lambda predictor, member: slopes.marginals(predictor, x[member]))

    def held_out(self, x: Tensor, y: Tensor) -> Mixture:
        """The mixture for each run of x [b, n, d] and y [b, n], without that run."""
        moments = self.gather(lambda predictor, member: leave_one_out.moments(predictor, x[member], y[member]))
        return leave_one_out.mixture(moments, self.weight, self.df, y)

    def volatility(self, x: Tensor) -> Tensor:
        """[b, D, E, m]."""
        return self.gather(lambda predictor, member: (predictor.volatility(x[member]),))[0]

    @property
    def inflation(self) -> Tensor:
        """[b, D], a Student-t variance over its squared scale."""
        return self.df / (self.df - 2)

    def _pieces(self, x1: Tensor, x2: Tensor, copies: int = 0) -> Iterator[Placed]:
        """A few systems at a time, for work on matrices between two sets of points."""
        (sets, rows, inputs), columns = x1.shape[1:], x2.shape[2]
        differentiable = x1.requires_grad or x2.requires_grad
        for entry in self.placed:
            plain = differentiable or sets > 1 or not entry.predictor.structure.kernel.has_fast_route
            floats = sets * rows * (columns * (5 + 5 * inputs * plain) + copies)
            floats += sets * (rows + columns) * entry.predictor.floats_per_point(differentiable)
            memory.require(floats, x1.device, f"A joint distribution at {rows:,} points", "Use fewer points at a time.")
            yield from (entry.take(piece) for piece in memory.pieces(len(entry.member), memory.capacity(floats)))

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        """Each draw's covariance, [b, D, E, m, m′]."""
        other = x1 if x2 is None else x2
        result = x1.new_zeros(*self.weight.shape, *x1.shape[1:3], other.shape[2])
        for entry in self._pieces(x1, other, 3 * other.shape[2] * max(e.slot.shape[1] for e in self.placed)):
            scale = entry.predictor.covariance(x1[entry.member], None if x2 is None else x2[entry.member])
            where = entry.member[:, None], entry.slot
            result[where] = scale * self.inflation[where][..., None, None, None]
        return result

    def _offsets_of_means(self, x: Tensor) -> Tensor:
        """Each draw's mean less the mixture's, times the root of its weight."""
        location, weight = self.marginals(x)[0], self.weight[..., None, None]
        location = location - location[:, :1]
        return (location - (weight * location).sum(1, keepdim=True)) * weight.sqrt()

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """The mixture's covariance, [b, E, m, m′]: the mean of the draws' covariances plus that of their means."""
        left = self._offsets_of_means(x1)
        total = torch.einsum("bdei,bdej->beij", left, left if x2 is None else self._offsets_of_means(x2))
        for entry in self._pieces(x1, x1 if x2 is None else x2):
            member, weight = entry.member, (self.weight * self.inflation)[entry.member[:, None], entry.slot]
            own = entry.predictor.covariance(x1[member], None if x2 is None else x2[member], weight)
            total = total.index_add(0, member, own)
        return (total + total.mT) / 2 if x2 is None else total

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        """Joint samples [b, C, E, m] from the draws `choice`, [b, C], with Student-t radii of that shape."""
        total = torch.zeros_like(normal[..., 0, :])
        for entry in self._pieces(x, x, choice.shape[1] * (6 + 2 * extra.shape[-1])):
            member, which = entry.member, choice[entry.member] - entry.slot[:, :1]
            chosen = (which >= 0) & (which < entry.slot.shape[1])
            location, deviation = entry.predictor.sample(x[member], which * chosen, normal[member], extra[member])
            value = torch.addcmul(location, radius[member][..., None, None], deviation)
            total = total.index_add(0, member, value.masked_fill(~chosen[..., None, None], 0))
        return total
