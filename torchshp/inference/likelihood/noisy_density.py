"""An SHP with measurement noise.

Noise does not scale with the volatility, so the scaled residual has the correlation C = R + diag(noise × e²), which
depends on the latent: this is the one path that factorises for each draw. With P the precision under C with the
trend projected out, u = C⁻¹ × (unit residual), c its count and W = P − c uuᵀ, ∂f/∂h is minus the row sums of W ⊙ R.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchshp.inference.likelihood.density import Density, Regression
from torchshp.inference.solvers.noisy import NoisyFactor
from torchshp.numerics import linalg


@dataclass
class NoisyDensity(Density):
    factor: NoisyFactor

    @property
    def _signal(self) -> Tensor:
        return self.factor.signal

    def given(self, latent: Tensor) -> Density:
        """The plain density that agrees with this one at `latent`, [K, J]."""
        shared = {field.name: getattr(self, field.name) for field in fields(Density)}
        shared["factor"] = self.factor.given((latent[:, None] @ self.loading)[:, 0])
        return Density(**shared)

    def _each(self, latent: Tensor) -> tuple["NoisyDensity", Tensor]:
        """One system for each draw."""
        rows = torch.arange(len(latent), device=latent.device).repeat_interleave(latent.shape[1])
        return (self if latent.shape[1] == 1 else self.take(rows)), latent.flatten(0, 1)

    def regress(self, latent: Tensor) -> Regression:
        each, flat = self._each(latent)
        return Regression(*(t[:, 0].unflatten(0, latent.shape[:2]) for t in each.given(flat).regress(flat[:, None])))

    def terms(self, point: Tensor) -> tuple[Regression, Tensor, Tensor, Tensor, Tensor]:
        """The regression, P, u, W ⊙ R and ∇f."""
        density = self.given(point)
        regression = density.regress(point[:, None])
        solved = density.factor.whiten_transposed(regression.whitened)[:, 0]
        inverse = density.factor.inverse_root(self._signal.shape[-1]).mT
        projected = inverse @ inverse.mT - solved[:, :-1].mT @ solved[:, :-1]
        unit = solved[:, -1:]
        weighted = (projected - regression.counts[..., -1:] * unit.mT * unit) * self._signal
        gradient = -(self.loading * (weighted.sum(-1)[:, None] + regression.excess)).sum(-1) - point
        return regression, projected, unit, weighted, gradient

    def gradient(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        each, flat = self._each(latent)
        regression, *_, gradient = each.terms(flat)
        return regression.value.view(latent.shape[:2]), gradient.view(latent.shape)

    def _fisher(self, projected: Tensor) -> Tensor:
        """½ tr(P ∂C P ∂C), by h."""
        smoother = projected @ self._signal
        return smoother * smoother.mT + projected * (self._signal @ smoother)

    def curvature(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        regression, projected, unit, weighted, gradient = self.terms(point)
        own = linalg.add_diagonal(weighted - self._fisher(projected), weighted.sum(-1) + (regression.excess[:, 0] != 0))
        moved = self.loading * (unit @ self._signal) + (self.loading * unit) @ self._signal
        if self.variance is None:
            projected = projected - unit.mT * unit / 2
        curvature = self.loading @ own @ self.loading.mT + regression.counts[..., -1:] * moved @ projected @ moved.mT
        return regression.value[:, 0], gradient, linalg.add_diagonal(curvature, 1.0)

    def information(self, runs: Tensor) -> Tensor:
        """The expected information at a latent of zero, which keeps it free of the mode."""
        projected = self.terms(self.loading.new_zeros(self.loading.shape[:2]))[1]
        information = self.loading @ self._fisher(projected) @ self.loading.mT
        if self.variance is None:
            total = self.loading @ (projected * self._signal).sum(-1, keepdim=True)
            information = information - (2 / runs)[:, None, None] * total * total.mT
        return linalg.add_diagonal(information, 1.0)
