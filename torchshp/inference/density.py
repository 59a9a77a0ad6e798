"""The joint density of y and the latent, with β (flat prior) and σ² (prior 1/σ²) integrated out.

With M the Gram matrix under Q of the trend columns times e, S the squared norm of the residual and ν = n − p,

    f(v) = −Σh − ½ log|R| − ½ log|M| − (ν/2) log S − ½ |v|².

Gram-Schmidt on the whitened columns leaves squared norms s_k whose product is |M|·S, so the middle terms are
−½ Σ_k c_k log s_k with c = (1, ..., 1, ν), and every derivative is a sum over the rows of U.

Where y lies exactly on the trend, f would grow until h was far below rounding error, and the latent's swings would
ruin predictions elsewhere. So the part of h at a run that lies beyond a reach also pays half its square.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.factor import Factor
from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import exp


class Regression(NamedTuple):
    """Generalised least squares for each draw of the latent."""

    value: Tensor  # [K, S]: f
    scaled: Tensor  # [K, S, c, n]: the columns times e
    whitened: Tensor  # [K, S, c, n]: L⁻¹U
    transform: Tensor  # [K, S, c, c]: U = transform @ scaled
    squares: Tensor  # [K, S, c]: s
    excess: Tensor  # [K, S, n]: the part of h beyond its reach


@dataclass
class Density(Rows):
    factor: Factor
    columns: Tensor  # [K, c, n]
    ridge: Tensor  # [K, c]
    counts: Tensor  # [K, c]: c
    loading: Tensor  # [K, J, n], with J = 0 for a stationary process
    reach: Tensor  # [K, 1, 1]

    @property
    def num_knots(self) -> int:
        return self.loading.shape[1]

    def regress(self, latent: Tensor) -> Regression:
        scaled, value, excess = self.columns[:, None], self.factor.log_determinant[:, None], latent
        if self.num_knots:
            h = latent @ self.loading
            scaled = scaled * exp(h, -1)[:, :, None]
            excess = h - h.clamp(-self.reach, self.reach)
            value = value + torch.addcmul(h, excess, excess, value=0.5).sum(-1) * 2 + latent.square().sum(-1)
        whitened, transform, squares = linalg.orthonormalise(self.factor.whiten(scaled), self.ridge[:, None])
        value = (value + (self.counts[:, None] * squares.log()).sum(-1)) / -2
        return Regression(value, scaled, whitened, transform, squares, excess)

    def _basis(self, fit: Regression) -> tuple[Tensor, Tensor]:
        """U, and Σ_k c_k U_k ⊙ QU_k."""
        basis, solved = fit.transform @ fit.scaled, self.factor.whiten_transposed(fit.whitened)
        return basis, (basis * solved * self.counts[:, None, :, None]).sum(-2)

    def by_log_volatility(self, fit: Regression) -> Tensor:
        """∂f/∂h, [K, S, n]."""
        return self._basis(fit)[1] - 1 - fit.excess

    def gradient(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """f and ∇f at draws [K, S, J]."""
        fit = self.regress(latent)
        return fit.value, torch.baddbmm(latent, self.by_log_volatility(fit), self.loading.mT, beta=-1)

    def curvature(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, ∇f and −∇²f at one latent [K, J] for each system."""
        fit = self.regress(point[:, None])
        basis, pull = self._basis(fit)
        gradient = torch.baddbmm(point[:, None], pull - 1 - fit.excess, self.loading.mT, beta=-1)[:, 0]
        # Along knot j, U_k moves by −U_k ⊙ A_j. That changes its own norm and its overlap with each U_l.
        moved = self.factor.whiten(self.loading[:, :, None] * basis)
        overlap = (moved.flatten(1, 2) @ fit.whitened[:, 0].mT).unflatten(1, moved.shape[1:3])
        overlap = (overlap + overlap.mT).flatten(2)
        later = torch.arange(self.counts.shape[-1], device=point.device)
        pair_counts = self.counts[:, torch.maximum(later, later[:, None]).flatten()]
        curvature = torch.baddbmm(linalg.identity(point), self.loading * (pull + (fit.excess != 0)), self.loading.mT)
        curvature = torch.baddbmm(curvature, (moved * self.counts[:, None, :, None]).flatten(2), moved.flatten(2).mT)
        curvature = torch.baddbmm(curvature, overlap * pair_counts[:, None], overlap.mT, alpha=-0.5)
        return fit.value[:, 0], gradient, curvature

    def information(self, runs: Tensor) -> Tensor:
        """The expectation of −∇²f, I + A(Q ⊙ R + I − (2/n)11ᵀ)Aᵀ, which does not depend on the latent."""
        total = self.loading.sum(-1, keepdim=True)
        own = self.loading @ self.loading.mT - (2 / runs)[:, None, None] * total * total.mT
        return linalg.add_diagonal(self.factor.coupling(self.loading) + own, 1.0)
