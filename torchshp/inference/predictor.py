"""Kriging given θ and the latent.

With k the correlations to the runs, e₀ = exp h(x₀), r the scaled residual and b = g(x₀) − e₀ G̃ᵀQk, y(x₀) is Student-t:

    location = g(x₀)ᵀβ̂ + e₀ kᵀQr        scale² = (S/ν) (e₀² (1 + nugget − kᵀQk) + bᵀM⁻¹b).

The nugget is part of a deterministic code's output, so it counts at new points. With knots the latent is known
everywhere given v, and adds no variance of its own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.factor import DenseFactor, Factor
from torchshp.inference.observations import Observations
from torchshp.inference.sampling import Systems
from torchshp.inference.structure import Structure
from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import exp


def volatility_ceiling(h: Tensor, active: Tensor) -> Tensor:
    """The most that h may be at a new point, given h at the runs: one more than its largest value there.

    Where y lies exactly on the trend, h plunges, and a smooth latent then overshoots between the other runs.
    """
    return h.masked_fill(active == 0, -torch.inf).amax(-1, keepdim=True) + 1


class Terms(NamedTuple):
    """y = location + amplitude × (kriging error of Z) + trendᵀ(standard errors of β), in the user's units."""

    unit: Tensor  # [K, E, m, d]
    location: Tensor  # [K, S, E, m]
    amplitude: Tensor  # [K, S, E, m]
    trend: Tensor  # [K, S, p, E, m]
    whitened: Tensor  # [K, n, E, m]: L⁻¹k


@dataclass
class Predictor(Rows):
    """Points are [K, E, m, d] in the user's units. Spreads are Student-t scales, not standard deviations."""

    structure: Structure
    data: Observations
    theta: Tensor
    factor: Factor
    knot_weights: Tensor  # [K, S, J]
    ceiling: Tensor  # [K, S, 1], of h
    sigma: Tensor  # [K, S], times the widening
    widening: Tensor  # [K]
    # Rows of U in whitened coordinates and as combinations of the trend's terms, scaled so that the difference of
    # the two at a new point gives the trend's errors and, in the last row, the location.
    whitened: Tensor  # [K, S, c, n]
    coefficients: Tensor  # [K, S, c, p]

    @classmethod
    @torch.no_grad()
    def of(cls, structure: Structure, data: Observations, systems: Systems, widening: Tensor) -> "Predictor":
        """`data` has a row for each system."""
        density = structure.density(systems.theta, data, systems.nugget)
        fit = density.regress(systems.latent)
        residual = fit.squares[..., -1].sqrt() * data.scale[:, None]
        sigma = residual * (widening * data.df.rsqrt())[:, None]
        rescale = sigma[..., None].repeat(1, 1, fit.squares.shape[-1])
        rescale[..., -1] = -residual
        to_weights = structure.knot_basis(structure.layout.unpack(systems.theta), data, fast=True)[0]
        factor = replace(density.factor, matrix=None) if isinstance(density.factor, DenseFactor) else density.factor
        coefficients = fit.transform[..., :-1] @ data.mixing[:, None] * rescale[..., None]
        whitened = fit.whitened * rescale[..., None]
        ceiling = volatility_ceiling(systems.latent @ density.loading, data.active[:, None])
        return cls(
            structure,
            data,
            systems.theta,
            factor,
            systems.latent @ to_weights,
            ceiling,
            sigma,
            widening,
            whitened,
            coefficients,
        )

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that one system needs for one new point."""
        (draws, columns, n), inputs = self.whitened.shape[1:], self.data.x.shape[-1]
        plain = differentiable or not self.structure.kernel.has_fast_route
        return (n + self.knot_weights.shape[-1]) * (3 + 6 * inputs * plain) + draws * (2 * columns + 4)

    def _log_volatility(self, unit: Tensor) -> Tensor:
        if self.data.knots is None:
            return unit.new_zeros(len(unit), 1, unit.shape[1])
        values, fast = self.structure.layout.unpack(self.theta), not unit.requires_grad
        between = self.structure.latent_correlation(values, self.data.knots, unit, fast=fast)
        return torch.minimum(self.knot_weights @ between, self.ceiling)

    def volatility(self, x: Tensor) -> Tensor:
        """σ̂ exp h, [K, S, E, m]."""
        h = self._log_volatility(self.data.to_unit(x.flatten(1, 2)))
        return (self.sigma[..., None] * exp(h)).unflatten(-1, x.shape[1:3])

    def terms(self, x: Tensor) -> Terms:
        flat, values = x.flatten(1, 2), self.structure.layout.unpack(self.theta)
        unit = self.data.to_unit(flat)
        between = self.structure.correlation(values, self.data.x, unit, fast=not unit.requires_grad)
        whitened = (self.factor.inverse * self.data.active[:, None]) @ between
        rows, e = self.whitened.shape[1:3], exp(self._log_volatility(unit))
        kriged = (self.whitened.flatten(1, 2) @ whitened).unflatten(1, rows)
        trend = (self.coefficients.flatten(1, 2) @ self.structure.trend(flat, unit).mT).unflatten(1, rows)
        left = torch.addcmul(trend, kriged, e[:, :, None], value=-1)
        parts = left[:, :, -1] + self.data.centre[:, None, None], self.sigma[..., None] * e, left[:, :, :-1], whitened
        return Terms(unit.unflatten(1, x.shape[1:3]), *(part.unflatten(-1, x.shape[1:3]) for part in parts))

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Locations and squared scales, [K, S, E, m]."""
        terms = self.terms(x)
        error = (1 - terms.whitened.square().sum(1)).clamp_min(0) + self.factor.nugget[:, None, None]
        return terms.location, torch.addcmul(terms.trend.square().sum(2), terms.amplitude.square(), error[:, None])

    def _error_covariance(self, first: Terms, second: Terms) -> Tensor:
        """[K, E, m, m′], of the kriging errors of Z. A set of points with itself has the nugget on its diagonal."""
        left, right = first.unit, second.unit
        if left.shape[1] == 1 and not (left.requires_grad or right.requires_grad):
            values = self.structure.layout.unpack(self.theta)
            prior = self.structure.correlation(values, left[:, 0], right[:, 0], fast=True)[:, None]
        else:
            prior = self.structure.correlation(
                self.structure.layout.unpack(self.theta[:, None]), left, right, fast=False
            )
        error = prior - first.whitened.permute(0, 2, 3, 1) @ second.whitened.transpose(1, 2)
        if first is not second:
            return error
        lost = (-error.diagonal(dim1=-2, dim2=-1)).clamp_min(0)
        return linalg.add_diagonal(error, lost + self.factor.nugget[:, None, None])

    def covariance(self, x1: Tensor, x2: Tensor | None, weight: Tensor | None = None) -> Tensor:
        """Scale matrices [K, S, E, m, m′], or their sum over S with `weight`, [K, S]."""
        first = self.terms(x1)
        second = first if x2 is None else self.terms(x2)
        amplitude, trend, result = first.amplitude, first.trend, "kseij"
        if weight is not None:
            amplitude, trend, result = (
                amplitude * weight[..., None, None],
                trend * weight[..., None, None, None],
                "keij",
            )
        error = self._error_covariance(first, second)
        outer = torch.einsum(f"ksei,ksej->{result}", amplitude, second.amplitude)
        shared = torch.einsum(f"kspei,kspej->{result}", trend, second.trend)
        return torch.addcmul(shared, outer, error if weight is not None else error[:, None])

    def sample(self, x: Tensor, which: Tensor, normal: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        """Locations and normal deviations [K, C, E, m] of the draws `which`, [K, C].

        `normal` is [K, C, E, m] and `extra` is [K, C, E, at least p].
        """
        terms, rows = self.terms(x), torch.arange(len(x), device=x.device)[:, None]
        lower = linalg.cholesky(self._error_covariance(terms, terms), 1e-15)[0]
        error = (normal.transpose(1, 2) @ lower.mT).transpose(1, 2)
        trend = (terms.trend[rows, which] * extra[..., : terms.trend.shape[2]].mT[..., None]).sum(2)
        return terms.location[rows, which], torch.addcmul(trend, terms.amplitude[rows, which], error)
