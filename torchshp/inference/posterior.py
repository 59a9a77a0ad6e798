"""Every fitted model as one thing: a weighted set of draws for each member, evaluated in pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchshp.inference.block import Block, Placed
from torchshp.inference.local import LocalPredictor
from torchshp.inference.mixture import LEAST_DF, Mixture
from torchshp.inference.observations import Observations
from torchshp.inference.predictor import Predictor
from torchshp.inference.sampling import Systems
from torchshp.inference.structure import Structure
from torchshp.numerics import memory
from torchshp.numerics.batch import indices, rank_in_group

_CACHE = 2**21
_NORMAL_DF = 1e7  # Where σ² is not integrated out, the draws are normal.


@dataclass(frozen=True)
class Part:
    """The draws of one structure. Members may have different numbers of systems, or none."""

    structure: Structure
    data: Observations
    systems: Systems
    widening: Tensor | None = None  # [B], a factor on every spread

    def weighted(self, share: Tensor) -> "Part":
        """With each member's weights times `share`, [B], and without the systems that leaves none."""
        share = share[self.systems.member]
        systems = replace(self.systems, weight=self.systems.weight * share[:, None])
        return replace(self, systems=systems.take(indices(share > 0)))

    def predictor(self, rows: slice, noisy: bool) -> Predictor:
        systems = self.systems.take(rows)
        widening = torch.ones_like(systems.nugget) if self.widening is None else self.widening[systems.member]
        kind = Predictor if self.data.neighbours is None else LocalPredictor
        return kind.of(self.structure, self.data.take(systems.member), systems, widening, noisy)

    def floats(self) -> int:
        return self.structure.floats(self.data, self.systems.latent.shape[1])

    def degrees_of_freedom(self) -> Tensor:
        df = self.data.df[self.systems.member].clamp_min(LEAST_DF)
        return df.fill_(_NORMAL_DF) if self.structure.known_noise or self.structure.estimator.moment_variance else df


class Posterior:
    """Gives every draw of every part a slot among its member's D, and never changes afterwards."""

    def __init__(self, parts: Sequence[Part], members: int, *, noisy: bool = False) -> None:
        self.noisy = noisy and any(part.data.noise is not None for part in parts)
        self.parts, self.members = [part for part in parts if len(part.systems.member)], members
        self.device = self.parts[0].systems.member.device
        used = torch.zeros(members, dtype=torch.long, device=self.device)
        self._slots, self._floats = [], torch.zeros_like(used)
        for part in self.parts:
            member, draws = part.systems.member, part.systems.weight.shape[1]
            first = used[member] + draws * rank_in_group(member)
            self._slots.append(first[:, None] + torch.arange(draws, device=self.device))
            counts = torch.bincount(member, minlength=members)
            used, self._floats = used + draws * counts, self._floats + part.floats() * counts
        self.weight = self.parts[0].systems.weight.new_zeros(members, int(used.max()))
        self.df = torch.full_like(self.weight, LEAST_DF)
        for part, slot in zip(self.parts, self._slots, strict=True):
            self.weight[part.systems.member[:, None], slot] = part.systems.weight
            self.df[part.systems.member[:, None], slot] = part.degrees_of_freedom()[:, None]

    @property
    def extra_normals(self) -> int:
        """How many normal numbers a joint sample takes besides one for each point."""
        return max(part.data.mixing.shape[-1] for part in self.parts)

    @property
    def normal_layers(self) -> int:
        """How many normal numbers a joint sample takes for each point."""
        return 1 + (self.noisy or any(part.structure.estimator.full_rank for part in self.parts))

    @cached_property
    def repeatable(self) -> Tensor:
        """[B], true where one point has one value: not for new observations, nor where replicates disagree."""
        return self.parts[0].data.is_deterministic() & (not self.noisy) | self._models_noise()

    def _models_noise(self) -> bool:
        return not self.noisy and all(part.data.noise is not None for part in self.parts)

    def first_occurrences(self, x: Tensor) -> Tensor | None:
        """[B, E, m]: for each of the points [B, E, m, d], the first that has its value. None if all differ."""
        same = self.repeatable[:, None, None, None]
        for column in x.detach().unbind(-1):
            same = same & (column[..., None] == column[..., None, :])
        if not same.tril(-1).any():
            return None
        own = torch.arange(x.shape[2], device=x.device)
        return torch.where(self.repeatable[:, None, None], same.byte().argmax(-1), own)

    def with_noise(self) -> "Posterior":
        """The same draws, as predictors of new observations."""
        noise_free = all(part.data.noise is None for part in self.parts)
        return self if noise_free else Posterior(self.parts, self.members, noisy=True)

    def select(self, choice: Tensor) -> "Posterior":
        """The equally weighted set of the draws in the slots `choice`, [B, C]."""
        parts = []
        for part, slot in zip(self.parts, self._slots, strict=True):
            where = torch.full_like(self.weight, -1, dtype=torch.long)
            where[part.systems.member[:, None], slot] = torch.arange(slot.numel(), device=self.device).view(slot.shape)
            found = where.gather(1, choice)
            rows, draws = found[found >= 0] // slot.shape[1], found[found >= 0] % slot.shape[1]
            systems = part.systems.take(rows)
            systems.latent = part.systems.latent[rows, draws][:, None]
            systems.weight = self.weight.new_full((len(rows), 1), 1 / choice.shape[1])
            parts.append(replace(part, systems=systems))
        return Posterior(parts, self.members, noisy=self.noisy)

    def _build(self, members: slice) -> Block:
        placed, ends = [], torch.tensor([members.start, members.stop], device=self.device)
        for part, slot in zip(self.parts, self._slots, strict=True):
            rows = slice(*torch.searchsorted(part.systems.member, ends).tolist())
            if rows.stop > rows.start:
                placed.append(
                    Placed(part.predictor(rows, self.noisy), part.systems.member[rows] - members.start, slot[rows])
                )
        return Block(placed, self.weight[members], self.df[members])

    @cached_property
    def _whole(self) -> Block:
        with torch.inference_mode(False):
            return self._build(slice(0, self.members))

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """Runs of members with their factors, which are kept between calls if they all fit the budget at once."""
        groups = memory.pieces(self.members, memory.capacity(int(self._floats.max())))
        for members in groups:
            yield members, self._whole if len(groups) == 1 else self._build(members)

    def by_members(self, function: Callable[..., Tensor], *arguments: Tensor | None) -> Tensor:
        """Join the results of `function(block, *arguments)` over the blocks. Arguments have a row for each member."""
        return torch.cat(
            [function(block, *(a if a is None else a[members] for a in arguments)) for members, block in self.blocks()]
        )

    def by_points(self, function: Callable[..., Tensor], x: Tensor, *arguments: Tensor, cost: int = 0) -> Tensor:
        """Join `function(block, x, *arguments)`, [b, m, ...], over pieces of the members and the points [B, m, d]."""
        result = None
        for members, block in self.blocks():
            # `cost` is how many times the memory of a differentiable prediction the function needs.
            floats = block.floats_per_point(x.requires_grad or cost > 0) * max(cost, 1)
            # Long rows of points make the products efficient, and few members keep them in the cache.
            length = min(
                memory.capacity(floats),
                max(512 if floats < _CACHE / 16 else 8, memory.capacity(floats, cache=_CACHE, device=x.device)),
            )
            size = memory.capacity(floats * min(length, x.shape[1]), cache=_CACHE, device=x.device)
            for local in memory.pieces(members.stop - members.start, size):
                piece, rows = block.take(local), slice(members.start + local.start, members.start + local.stop)
                for points in memory.pieces(x.shape[1], length):
                    value = function(piece, *(a[rows, points] for a in (x, *arguments)))
                    if result is None:
                        shape = torch.Size((*x.shape[:2], *value.shape[2:]))
                        memory.require(shape.numel(), x.device, "The result", "Ask for fewer points at a time.")
                        result = value.new_empty(shape)
                    result[rows, points] = value
        if result is None:
            raise ValueError("The batch has no members.")
        return result

    def reduce(self, function: Callable[..., Tensor], x: Tensor, *arguments: Tensor) -> Tensor:
        """`function(mixture, *arguments)` at the points [B, m, d]. The draws at all points are never held at once."""

        def on_piece(block: Block, x: Tensor, *arguments: Tensor) -> Tensor:
            location, square_scale = (t[:, :, 0] for t in block.marginals(x[:, None]))
            return function(Mixture(block.weight[..., None], location, square_scale, block.df[..., None]), *arguments)

        return self.by_points(on_piece, x, *arguments)
