"""The way between the user's units and those of the formulas. Nothing else scales or unscales.

Inputs go to the unit cube and outputs to about [−1, 1]. Every tensor has a row for each member. An output that has a
transform arrives here on its working scale, to which `outputs.OutputScale` takes it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import EPSILON, Random
from torchshp.space.axes import Axes
from torchshp.space.rounding import resolution
from torchshp.trends import Trend

_ROUNDING_STREAM = 8


class Points(NamedTuple):
    """Encoded points. They carry the trend's terms, because a user's own trend takes the user's units."""

    unit: Tensor  # [B, ..., d]
    terms: Tensor  # [B, ..., p]


@dataclass
class EncodedRuns:
    """With gradients, the terms have (1 + d)n rows: their values, then their derivatives by each input in turn."""

    x: Tensor  # [B, n, d]
    y: Tensor  # [B, n]
    mask: Tensor  # [B, n]
    slopes: Tensor | None  # [B, d, n], with NaN where one is missing
    terms: Tensor  # [B, n, p]
    blur: Tensor  # [B, n, p]: about what the rounding of x does to the terms


def span(x: Tensor, mask: Tensor) -> Tensor:
    """[..., 2, d] bounds of the runs that count."""
    hidden = ~mask[..., None]
    least = x.masked_fill(hidden, torch.inf).amin(-2)
    greatest = x.masked_fill(hidden, -torch.inf).amax(-2)
    return torch.stack([least, greatest], -2)


def _is_constant(lower: Tensor, upper: Tensor) -> Tensor:
    return upper - lower <= 4 * EPSILON * lower.abs()


def with_exact_constants(x: Tensor, mask: Tensor) -> Tensor:
    """Runs [..., n, d] in which an input that varies only by rounding error has one value."""
    lower, upper = span(x, mask).split(1, -2)
    return torch.where(_is_constant(lower, upper) & mask[..., None], lower, x)


def _against(rows: Tensor, like: Tensor) -> Tensor:
    """A number for each member, shaped to broadcast against `like`."""
    return rows.view(-1, *[1] * (like.ndim - 1))


@dataclass
class Encoding(Rows):
    trend: Trend
    lower: Tensor  # [B, 1, d]
    width: Tensor  # [B, 1, d]
    centre: Tensor  # [B]
    scale: Tensor  # [B]
    axes: Axes | None = None  # With these, `lower` and `width` are of the transformed inputs.

    @classmethod
    def of(cls, y: Tensor, mask: Tensor, bounds: Tensor, trend: Trend, axes: Axes | None = None) -> Self:
        """For outputs [B, n] and bounds [B, 2, d]. A constant input or output is scaled by its own size."""
        bounds = bounds if axes is None else axes.logged(bounds)
        lower, upper = bounds[:, :1], bounds[:, 1:]
        is_constant = _is_constant(lower, upper)
        width = torch.where(is_constant, lower.abs().masked_fill(lower == 0, 1), upper - lower)
        lower = torch.where(is_constant, lower - width / 2, lower)

        low, high = span(y[..., None], mask)[..., 0].unbind(-1)
        centre = low + (high - low) / 2 if trend.has_constant else torch.zeros_like(low)
        scale = torch.maximum(high - centre, centre - low)
        scale = torch.where(scale > 0, scale, centre.abs().masked_fill(centre == 0, 1))
        return cls(trend, lower, width, centre, scale, axes)

    def has_points_of(self, other: "Encoding") -> bool:
        """Whether the two encode points alike."""
        own, others = (
            [each.lower, each.width, *(vars(each.axes).values() if each.axes else ())] for each in (self, other)
        )
        has_same_trend = vars(self.trend) == vars(other.trend)
        return has_same_trend and len(own) == len(others) and all(map(torch.equal, own, others))

    def _transform(self, x: Tensor) -> Tensor:
        return x if self.axes is None else self.axes.transform(x)

    def _stretch(self, x: Tensor) -> Tensor:
        """How far each input of the points [B, m, d] moves for a unit of the cube."""
        return self.width if self.axes is None else self.width / self.axes.slope(x)

    def encode_runs(self, x: Tensor, y: Tensor, mask: Tensor, grad: Tensor | None) -> EncodedRuns:
        x = torch.where(x.isfinite(), x, self.decode_points(torch.zeros_like(self.lower)))
        transformed = self._transform(x)
        unit = ((transformed - self.lower) / self.width).masked_fill(~mask[..., None], 0.5)
        # Numbering only the runs that count keeps masked ones from changing the others' variates.
        variates = Random(0, _ROUNDING_STREAM, x.device).uniform(*x.shape[1:])[mask.cumsum(-1) - 1] - 0.5
        moved = unit + variates * resolution(transformed, mask, self.width)
        if grad is None:
            slopes = None
            terms = self.trend(x, unit)
            blurred = self._terms(moved)
        else:
            slopes = (grad * self._stretch(x) / self.scale[:, None, None]).mT
            terms = self.terms_with_derivatives(unit)
            blurred = self.terms_with_derivatives(moved)
        blur = (blurred - terms).detach().nan_to_num(0.0, 0.0, 0.0)
        return EncodedRuns(unit, self.encode_outputs(y).masked_fill(~mask, 0), mask, slopes, terms, blur)

    def encode_points(self, x: Tensor) -> Points:
        """Points [B, ..., d], pulled in where they are so far out that squares would overflow."""
        flat = x.flatten(1, -2)
        unit = ((self._transform(flat) - self.lower) / self.width).clamp(-1e30, 1e30)
        terms = self.trend(flat, unit)
        return Points(unit.view(x.shape), terms.unflatten(1, x.shape[1:-1]))

    def decode_points(self, unit: Tensor) -> Tensor:
        """Points [B, m, d]."""
        transformed = self.lower + unit * self.width
        return transformed if self.axes is None else self.axes.inverse_transform(transformed)

    def _terms(self, unit: Tensor) -> Tensor:
        return self.trend(self.decode_points(unit), unit)

    def terms_with_derivatives(self, unit: Tensor) -> Tensor:
        """[B, (1 + d)m, p]: the trend's terms at encoded points [B, m, d], then their derivatives."""
        from torchshp.kernels import derivatives  # only here, so that a design needs no kernels

        return derivatives.of_terms(self._terms, unit)

    def encode_lengths(self, lengths: Tensor) -> Tensor:
        """Distances along each input, [B, 1, d]."""
        return lengths / self.width

    def decode_lengths(self, lengths: Tensor) -> Tensor:
        return lengths * self.width

    def encode_outputs(self, y: Tensor) -> Tensor:
        return (y - _against(self.centre, y)) / _against(self.scale, y)

    def decode_outputs(self, y: Tensor) -> Tensor:
        return torch.addcmul(_against(self.centre, y), y, _against(self.scale, y))

    def decode_deviations(self, deviations: Tensor) -> Tensor:
        return deviations * _against(self.scale, deviations)

    def encode_variances(self, variances: Tensor) -> Tensor:
        return variances / _against(self.scale.square(), variances)

    def decode_variances(self, variances: Tensor) -> Tensor:
        return variances * _against(self.scale.square(), variances)

    def decode_slopes(self, slopes: Tensor, square_scales: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Derivatives by each input, [B, S, m, d], at the points [B, m, d], and their squared scales."""
        factor = (self.scale[:, None, None] / self._stretch(x))[:, None]
        return slopes * factor, square_scales * factor.square()

    def decode_log_density(self, log_density: Tensor, dimension: Tensor) -> Tensor:
        """The log density, [B], of `dimension` encoded outputs, as one of the user's outputs."""
        return log_density - dimension * self.scale.log()
