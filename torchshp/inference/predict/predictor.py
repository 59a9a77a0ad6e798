"""Kriging in the user's units. This is the one place where new points are encoded and predictions decoded."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.inference.predict import leave_one_out, slopes
from torchshp.inference.predict.kriging import Decomposition, Kriging
from torchshp.numerics import memory
from torchshp.numerics.batch import Rows
from torchshp.space.encoding import Encoding


@dataclass
class Predictor(Rows):
    """The draws of one candidate model, with a row for each θ. The methods are those of `Kriging`."""

    kriging: Kriging
    encoding: Encoding
    member: Tensor  # [K], sorted
    slot: Tensor  # [K, S]: each draw's place among its member's D

    def places(self, choice: Tensor) -> tuple[Tensor, Tensor]:
        """Where each of its members' draws `choice`, [b, C], is among a row's, [K, C], and whether it is there."""
        which = choice[self.member] - self.slot[:, :1]
        return which, (which >= 0) & (which < self.slot.shape[1])

    def pieces(
        self, x: Tensor, columns: int, copies: int, differentiable: bool = False
    ) -> Iterator[tuple[slice, "Predictor"]]:
        """Rows that fit the memory budget, for matrices of so many columns and a row for each point."""
        sets, rows, inputs = x.shape[1:]
        differentiable = differentiable or x.requires_grad
        in_place = self.kriging.problem.structure.correlation.works_in_place
        per_pair = 5 if in_place and sets == 1 and not differentiable else 5 + 5 * inputs
        floats = sets * rows * (columns * per_pair + copies)
        floats += sets * (rows + columns) * self.kriging.floats_per_point(differentiable)
        memory.require(floats, x.device, f"A joint distribution at {rows:,} points", "Use fewer points at a time.")
        pieces = memory.pieces(len(self.member), memory.capacity(floats))
        for piece in pieces:
            yield piece, self if len(pieces) == 1 else self.take(piece)

    def locations(self, x: Tensor) -> tuple[Tensor]:
        return (self.encoding.decode_outputs(self.kriging.locations(self.encoding.encode_points(x))),)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        location, square_scale = self.kriging.marginals(self.encoding.encode_points(x))
        return self.encoding.decode_outputs(location), self.encoding.decode_variances(square_scale)

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        unit = self.encoding.encode_points(x).unit
        location, square_scale = slopes.marginals(self.kriging, unit, self.encoding.terms_with_derivatives(unit))
        return self.encoding.decode_slopes(location, square_scale, x)

    def held_out(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        runs = self.encoding.encode_points(x)
        location, square_scale, inside = leave_one_out.moments(self.kriging, runs, self.encoding.encode_outputs(y))
        return self.encoding.decode_outputs(location), self.encoding.decode_variances(square_scale), inside

    def volatility(self, x: Tensor) -> tuple[Tensor]:
        return (self.encoding.decode_deviations(self.kriging.volatility(self.encoding.encode_points(x).unit)),)

    def covariance(self, x1: Tensor, x2: Tensor | None, weight: Tensor | None = None) -> Tensor:
        first = self.encoding.encode_points(x1)
        second = None if x2 is None else self.encoding.encode_points(x2)
        return self.encoding.decode_variances(self.kriging.covariance(first, second, weight))

    def decompose(self, x: Tensor) -> Decomposition:
        return self.kriging.decompose(self.encoding.encode_points(x))

    def joint(self, x: Tensor, anchors: Decomposition | None) -> Tensor:
        """The results of `Kriging.joint`, side by side."""
        location, *scales = self.kriging.joint(self.encoding.encode_points(x), anchors)
        return torch.cat([self.encoding.decode_outputs(location), *map(self.encoding.decode_variances, scales)], -1)

    def sample(
        self, x: Tensor, which: Tensor, square_scale: Tensor, radius: Tensor, normal: Tensor, extra: Tensor
    ) -> Tensor:
        """Samples [K, C, E, m] from the draws `which`, [K, C], with Student-t radii of that shape."""
        points, square_scale = self.encoding.encode_points(x), self.encoding.encode_variances(square_scale)
        location, deviation = self.kriging.sample(points, which, square_scale, normal, extra)
        return self.encoding.decode_outputs(torch.addcmul(location, radius[..., None, None], deviation))
