"""Measured curves, brought down to the few numbers that bear on a field's components.

A measured curve is centre + u @ B + noise. The rows of B are the components, the main shapes of what they leave out,
and any shapes of a discrepancy. So the emulator's errors, which are those of u, are correlated along the curve.
With the noise whitened, a QR factorisation of B leaves a small normal model for u, and a remainder that is fixed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.field import Field, Parameters
from torchshp.analysis.inputs import deviations
from torchshp.data import ArrayLike
from torchshp.models.field import FieldModel
from torchshp.models.results import coupling
from torchshp.numerics import linalg

_SHAPES = 16  # of what the components leave out
_UNSEEN = 0.1  # of its variance is taken to be in shapes that no run has shown.
WAVES = 12  # of a discrepancy


class Reduced(NamedTuple):
    """For f curves, `y` = `mixing` @ u + standard normal noise."""

    y: Tensor  # [..., f, Q′]
    mixing: Tensor  # [..., f, Q′, Q]
    remainder: Tensor  # [..., f], the sum of squares of the rest of the measurements
    size: Tensor  # [..., f], how many measurements there are


class MeasuredCurves:
    """Curves y, [..., f, k], with NaN where a point was not measured.

    Attributes:
        field: The parameters, and the settings of the f curves.
        correlation: That of the standardised errors of u, without those of a discrepancy.
    """

    def __init__(
        self,
        model: FieldModel,
        x: ArrayLike | None,
        y: ArrayLike,
        parameters: Parameters,
        bounds: ArrayLike | None,
        joint: bool,
    ) -> None:
        if data.require_flag(joint, "joint"):
            raise ValueError("A field's points already share the parameters. Leave out `joint`.")
        curves = model.as_curves(y, "y_field")
        if curves.ndim == 1 or (x is None and curves.shape[:-1] == model.batch_shape):
            curves = curves[..., None, :]
        self.model = model
        self.field = Field(model, x, torch.zeros_like(curves[..., 0]), parameters, bounds, False)
        self.y = curves.expand(*self.field.y.shape, -1)
        if self.y.isnan().all(-1).any():
            raise ValueError("A curve of y_field has no value at all. Leave it out.")
        self.size = model.scale.square().mean(-1, keepdim=True).sqrt()  # [..., 1], of a typical point
        self.size = self.size.masked_fill(self.size == 0, 1)

        scaled = model.residuals / model.scale.masked_fill(model.scale == 0, torch.inf)[..., None, :]
        leading = linalg.eigh(scaled @ scaled.mT)[1][..., -_SHAPES:].mT
        self._shapes = leading @ model.residuals
        self.correlation = coupling.correlation(torch.cat([model.coupling, leading.mT], -1))
        left_out = torch.linalg.vector_norm(model.residuals, dim=-2).square()
        self._rest = ((1 + _UNSEEN) * left_out - self._shapes.square().sum(-2))[..., None, :]

    def deviation(self, value: ArrayLike, name: str) -> Tensor:
        """Standard deviations, in the shape of y."""
        return deviations(self.model.as_curves(value, name) if hasattr(value, "keys") else value, name, self.y)

    def shapes(self, *, discrepancy: bool) -> Tensor:
        """B, [..., Q, k]. A discrepancy's are cosines along the points, in proportion to each point's own size."""
        rows = [self.model.loadings, self._shapes]
        if discrepancy:
            along = torch.linspace(0, math.pi, self.y.shape[-1], dtype=self.y.dtype, device=self.y.device)
            waves = (torch.arange(WAVES, device=along.device)[:, None] * along).cos()
            rows.append(waves * (self.model.scale / self.size)[..., None, :])
        return torch.cat(rows, -2)

    def reduce(self, shapes: Tensor, noise: Tensor | None, covariance: Tensor | None = None) -> Reduced:
        """Whitened by the variances `noise` or a `covariance` [k, k]. With neither it stays in the units of y."""
        least = (1e-9 * self.size[..., None]).square()
        is_seen = ~self.y.isnan()
        offset = (self.y - self.model.centre[..., None, :]).nan_to_num(0.0)
        columns = torch.cat([shapes[..., None, :, :].expand(*self.y.shape[:-1], -1, -1), offset[..., None, :]], -2).mT
        columns = columns * is_seen[..., None]
        if covariance is not None:
            whole = covariance + (self._rest + least).diag_embed()
            whole = torch.where(is_seen[..., None] & is_seen[..., None, :], whole, linalg.identity(whole))
            columns = torch.linalg.solve_triangular(torch.linalg.cholesky(whole), columns, upper=False)
        elif noise is not None:
            columns = columns * (noise + self._rest).maximum(least).rsqrt()[..., None]
        directions, mixing = torch.linalg.qr(columns[..., :-1])
        y = directions.mT @ columns[..., -1:]
        remainder = (columns[..., -1:] - directions @ y).square().sum((-2, -1))
        return Reduced(y[..., 0], mixing, remainder, is_seen.sum(-1).to(y.dtype))
