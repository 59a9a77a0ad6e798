"""Transforming the inputs: logarithms of some, and one turn of those that are periodic."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.numerics.batch import Rows

_REACH = 1e-3  # of the lower bound. From there a logarithm follows its tangent to zero, so that zero has a place.


@dataclass
class Axes(Rows):
    """Every field is [..., 1, d], and points are [..., m, d]."""

    is_log: Tensor
    lower: Tensor
    period: Tensor  # 0 for an input that has none

    @property
    def _floor(self) -> Tensor:
        return torch.where(self.is_log, _REACH * self.lower, 1)

    @property
    def _lower(self) -> Tensor:
        return torch.where(self.is_log, self.lower, 1)

    def logged(self, x: Tensor) -> Tensor:
        """The tangent is far too steep to follow below zero, where a mirrored logarithm takes over."""
        floor = self._floor
        above = torch.maximum(x, floor)
        negative = torch.where(x < 0, x, 0)
        logged = above.log() + (x - negative - above) / floor - (1 - negative / self._lower).log()
        return torch.where(self.is_log, logged, x)

    def transform(self, x: Tensor) -> Tensor:
        """`logged`, and with each periodic input brought into its first period."""
        turns = ((x.detach() - self.lower) / self.period.masked_fill(self.period == 0, torch.inf)).floor()
        return self.logged(x - turns * self.period)

    def inverse_transform(self, transformed: Tensor) -> Tensor:
        """The inverse of `logged`."""
        floor = self._floor
        logged = transformed.masked_fill(~self.is_log, 0)
        above = torch.maximum(logged, floor.log())
        beyond = (above - logged - 1).clamp_min(0)
        bent = above.exp() + (logged + beyond - above) * floor - beyond.expm1() * self._lower
        return torch.where(self.is_log, bent, transformed)

    def slope(self, x: Tensor) -> Tensor:
        """The derivative of `transform`."""
        return torch.where(self.is_log, 1 / torch.where(x < 0, self._lower - x, torch.maximum(x, self._floor)), 1)
