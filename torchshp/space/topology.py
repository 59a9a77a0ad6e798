"""The inputs that do not lie on a line: a periodic one lies on a circle, and a category on the corners of a simplex."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchshp.numerics.elementary import exact
from torchshp.space.categories import Kinds, among, fidelity_column
from torchshp.space.kinds import Periodic

CORNER = math.sqrt(0.5)
"""The size of a level's indicator, which puts any two levels at a distance of 1."""


@dataclass(frozen=True)
class Topology:
    """Of points on the unit cube, where a category's L levels are at 0, 1/(L − 1), ..., 1."""

    inputs: int = 0
    circles: tuple[int, ...] = ()
    categories: tuple[tuple[int, int], ...] = ()  # Each one's column, and how many levels it has
    fidelity: int | None = None  # The column of the category whose levels are in order, and so lie on a line

    @classmethod
    def of(cls, kinds: Kinds, inputs: int) -> Self:
        circles = tuple(column for column, kind in kinds.items() if isinstance(kind, Periodic))
        categories = tuple((column, len(kind.levels)) for column, kind in among(kinds).items())
        return cls(inputs, circles, categories, fidelity_column(kinds))

    @cached_property
    def simplices(self) -> dict[int, int]:
        """The number of levels of each category that needs a simplex. Two levels do lie on a line."""
        return {column: count for column, count in self.categories if count > 2 and column != self.fidelity}

    @property
    def is_flat(self) -> bool:
        return not (self.circles or self.simplices)

    @property
    def closed(self) -> list[int]:
        """The inputs that have no outside."""
        return [*self.circles, *(column for column, _ in self.categories)]

    @cached_property
    def lines(self) -> list[int]:
        return [j for j in range(self.inputs) if j not in self.circles and j not in self.simplices]

    @cached_property
    def parents(self) -> list[int]:
        """The input that each coordinate of `spread` comes from."""
        sizes = dict.fromkeys(self.lines, 1) | dict.fromkeys(self.circles, 2) | self.simplices
        return [column for column, size in sizes.items() for _ in range(size)]

    def indicators(self, unit: Tensor, column: int) -> Tensor:
        """[..., L]: 1.0 for each point's level of one category."""
        count = self.simplices[column]
        position = (unit[..., column, None] * (count - 1)).round()
        return (position == torch.arange(count, device=unit.device)).to(unit.dtype)

    def spread(self, unit: Tensor) -> Tensor:
        """Points [..., d] in coordinates whose distances mean something: the lines, the circles, the simplices."""
        if self.is_flat:
            return unit
        turn = exact(math.tau, unit)
        blocks = [unit[..., self.lines]]
        for column in self.circles:
            angle = turn * unit[..., column]
            blocks.append(0.5 + torch.stack([angle.cos(), angle.sin()], -1) / turn)  # Its circumference is 1.
        blocks += [exact(CORNER, unit) * self.indicators(unit, column) for column in self.simplices]
        return torch.cat(blocks, -1)

    def without_levels(self, unit: Tensor) -> Tensor:
        """`spread`, less the simplices."""
        return unit if self.is_flat else self.spread(unit)[..., : len(self.lines) + 2 * len(self.circles)]


FLAT = Topology()
