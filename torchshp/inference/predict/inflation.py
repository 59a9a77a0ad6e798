"""How far to widen a structure's spread: everywhere, and more with the distance beyond the runs."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.numerics.batch import Rows
from torchshp.space.encoding import span

FARTHEST = 3.0


@dataclass
class VarianceInflation(Rows):
    """Points are [K, M, d] on the unit cube, and t is their distance beyond the runs over the range of those."""

    widening: Tensor  # [K]
    box: Tensor | None = None  # [K, 2, d]: the range of the runs, if the spread is to grow beyond it
    growth_rate: float = 0.0  # A spread grows by the factor 1 + growth_rate t².
    rise_rate: float = 0.0  # The ceiling on the log volatility rises by rise_rate t².

    @classmethod
    def beyond(cls, observations: Observations, widening: Tensor, growth: float, rise: float) -> Self:
        box = span(observations.x, observations.counted > 0)
        box[..., observations.topology.closed] = box.new_tensor([[0.0], [1.0]])
        return cls(widening, box, growth, rise)

    def _excess(self, box: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far each input lies outside the range, as a share of it, and the range."""
        lower, upper = box[:, :1], box[:, 1:]
        width = (upper - lower).masked_fill(upper == lower, 1)
        return (x - x.clamp(lower, upper)) / width, width

    def square_distance(self, x: Tensor) -> Tensor | float:
        """t², [K, 1, M]."""
        if self.box is None:
            return 0.0
        return self._excess(self.box, x)[0].square().sum(-1).clamp_max(FARTHEST**2)[:, None]

    def growth(self, square_distance: Tensor | float) -> Tensor | float:
        return 1 + self.growth_rate * square_distance

    def rise(self, square_distance: Tensor | float) -> Tensor | float:
        return self.rise_rate * square_distance

    def rise_slopes(self, x: Tensor) -> Tensor:
        """The derivatives of the rise, [K, 1, d, M]."""
        if self.box is None:
            return torch.zeros_like(x.mT[:, None])
        excess, width = self._excess(self.box, x)
        is_rising = excess.square().sum(-1, keepdim=True) < FARTHEST**2
        return (2 * self.rise_rate * excess / width * is_rising).mT[:, None]
