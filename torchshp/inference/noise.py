"""An SHP with measurement noise.

Noise does not scale with the volatility, so the scaled residual has the correlation C = R + diag(noise × e²), which
depends on the latent: this is the one path that factorises for each draw. With P the precision under C with the
trend projected out, u = C⁻¹ × (unit residual), c its count and W = P − c uuᵀ, ∂f/∂h is minus the row sums of W ⊙ R.
"""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchshp.inference.density import Density, Regression
from torchshp.inference.factor import DenseFactor
from torchshp.numerics import linalg
from torchshp.numerics.elementary import exp


@dataclass(kw_only=True)
class NoisyDensity(Density):
    """Its `factor` is that of a latent of zero."""

    signal: Tensor  # [K, n, n]: R
    noise: Tensor  # [K, n], over σ²

    def given(self, latent: Tensor) -> Density:
        """The plain density that agrees with this one at `latent`, [K, J]."""
        noise = self.noise * exp((latent[:, None] @ self.loading)[:, 0].clamp_min(-150), -2)
        factor = DenseFactor.of(linalg.add_diagonal(self.signal, noise), torch.full_like(self.factor.nugget, 1e-17))
        plain = Density(**{field.name: getattr(self, field.name) for field in fields(Density)})
        return replace(plain, factor=replace(factor, nugget=self.factor.nugget))

    def _each(self, latent: Tensor) -> tuple["NoisyDensity", Tensor]:
        """One system for each draw."""
        rows = torch.arange(len(latent), device=latent.device).repeat_interleave(latent.shape[1])
        return (self if latent.shape[1] == 1 else self.take(rows)), latent.flatten(0, 1)

    def regress(self, latent: Tensor) -> Regression:
        each, flat = self._each(latent)
        return Regression(*(t[:, 0].unflatten(0, latent.shape[:2]) for t in each.given(flat).regress(flat[:, None])))

    def _parts(self, point: Tensor) -> tuple[Regression, Tensor, Tensor, Tensor, Tensor]:
        """The regression, P, u, W ⊙ R and ∇f."""
        density = self.given(point)
        fit = density.regress(point[:, None])
        solved = density.factor.whiten_transposed(fit.whitened)[:, 0]
        inverse = density.factor.whiten(linalg.identity(self.signal).expand_as(self.signal))
        projected, unit = inverse @ inverse.mT - solved[:, :-1].mT @ solved[:, :-1], solved[:, -1:]
        weighted = (projected - fit.counts[..., -1:] * unit.mT * unit) * self.signal
        gradient = -(self.loading * (weighted.sum(-1)[:, None] + fit.excess)).sum(-1) - point
        return fit, projected, unit, weighted, gradient

    def gradient(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        each, flat = self._each(latent)
        fit, *_, gradient = each._parts(flat)
        return fit.value.view(latent.shape[:2]), gradient.view(latent.shape)

    def _fisher(self, projected: Tensor) -> Tensor:
        """½ tr(P ∂C P ∂C), by h."""
        smoother = projected @ self.signal
        return smoother * smoother.mT + projected * (self.signal @ smoother)

    def curvature(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fit, projected, unit, weighted, gradient = self._parts(point)
        own = linalg.add_diagonal(weighted - self._fisher(projected), weighted.sum(-1) + (fit.excess[:, 0] != 0))
        moved = self.loading * (unit @ self.signal) + (self.loading * unit) @ self.signal
        if self.variance is None:
            projected = projected - unit.mT * unit / 2
        curvature = self.loading @ own @ self.loading.mT + fit.counts[..., -1:] * moved @ projected @ moved.mT
        return fit.value[:, 0], gradient, linalg.add_diagonal(curvature, 1.0)

    def information(self, runs: Tensor) -> Tensor:
        """The expected information at a latent of zero, which keeps it free of the mode."""
        projected = self._parts(self.loading.new_zeros(self.loading.shape[:2]))[1]
        information = self.loading @ self._fisher(projected) @ self.loading.mT
        if self.variance is None:
            total = self.loading @ (projected * self.signal).sum(-1, keepdim=True)
            information = information - (2 / runs)[:, None, None] * total * total.mT
        return linalg.add_diagonal(information, 1.0)
