"""The transform that `emulate` learns for an output: a logarithm from each end of its range, with straight tails.

With u = (y − least)/width, it is z = log(1 + p u) − log(1 + q (1 − u)), the bounded form of Johnson (1949). The
identity is its limit as p and q fall to 0, and the logarithm and the logit are among its cases. Some way beyond the
runs it goes on along its tangent, so every output is possible and none runs away. An output that is to stay positive
has a logarithm for its lower tail.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.numerics.elementary import TINY, exact

_DEEPEST = 12.0  # Nearer to an asymptote than this, rounding error would show.


class LearntTransform(NamedTuple):
    """Each broadcasts against the values."""

    least: Tensor
    width: Tensor
    p: Tensor
    q: Tensor
    first: Tensor  # The tails begin at these two outputs.
    last: Tensor
    is_positive: Tensor  # 1.0 or 0.0

    @classmethod
    def of(cls, least: Tensor, width: Tensor, bends: Tensor, is_positive: Tensor, margin: Tensor) -> Self:
        """`bends`, [..., 2], are log(1 + p) and log(1 + q). The tails begin `margin` of z's range beyond the runs."""
        p, q = bends.expm1().unbind(-1)
        p = p.masked_fill(p + q == 0, 1)  # It stands in for the identity, which is never evaluated.
        inner = cls(least, width, p, q, least, least, is_positive.to(least.dtype))
        low, high = inner.curve(least), inner.curve(least + width)
        depth = (margin * (high - low)).clamp_max(_DEEPEST)
        first = inner.inverse_curve(low - depth)
        first = torch.where(is_positive, first.maximum(least * (-depth).exp()), first)
        return inner._replace(first=first, last=inner.inverse_curve(high + depth))

    def _distances(self, y: Tensor) -> tuple[Tensor, Tensor]:
        u = (y - self.least) / self.width
        return 1 + self.p * u, 1 + self.q * (1 - u)

    def curve(self, y: Tensor) -> Tensor:
        below, above = self._distances(y)
        return (below / above).log()

    def inverse_curve(self, z: Tensor) -> Tensor:
        ratio = z.exp()
        return self.least + self.width * (ratio * (1 + self.q) - 1) / (self.p + self.q * ratio)

    def _curve_slope(self, y: Tensor) -> Tensor:
        below, above = self._distances(y)
        return self.width / (self.p / below + self.q / above)

    def _share_of_first(self, y: Tensor) -> Tensor:
        """y over `first` where it lies in a logarithmic tail, and otherwise 1."""
        is_in_tail = (self.is_positive > 0) & (y < self.first)
        return torch.where(is_in_tail, y / self.first.masked_fill(self.is_positive == 0, 1), 1).clamp_min(0)

    def to_working(self, y: Tensor) -> Tensor:
        near = y.clamp(self.first, self.last)
        share = self._share_of_first(y)
        beyond = torch.where(share < 1, self.first * share.log(), y - near)
        return self.curve(near) + beyond / self._curve_slope(near)

    def to_output(self, z: Tensor) -> Tensor:
        held = z.clamp(self.curve(self.first), self.curve(self.last))
        near = self.inverse_curve(held)
        step = (z - held) * self._curve_slope(near)
        decay = (step.clamp_max(0) / self.first.masked_fill(self.is_positive == 0, 1)).exp()
        in_tail = (self.first * decay).clamp_min(exact(TINY, z))
        return torch.where((self.is_positive > 0) & (step < 0), in_tail, near + step)

    def slope(self, y: Tensor) -> Tensor:
        """dy/dz."""
        return self._curve_slope(y.clamp(self.first, self.last)) * self._share_of_first(y)

    def name(self) -> str:
        """Of one member's."""
        if self.p > 0 and self.q > 0:
            return "logit"
        if self.q > 0:
            return "reflected log"
        return "log" if (self.width / self.p / self.least - 1).abs() < 0.5 else "shifted log"
