"""The joint density of y and the latent, with β (flat prior) and σ² (prior 1/σ²) integrated out.

With M the Gram matrix under Q of the trend columns times e, S the squared norm of the residual and ν = n − p,

    f(v) = −Σh − ½ log|R| − ½ log|M| − (ν/2) log S − ½ |v|².

Gram-Schmidt on the whitened columns leaves squared norms s_k whose product is |M|·S, so the middle terms are
−½ Σ_k c_k log s_k with c = (1, ..., 1, ν), and every derivative is a sum over the rows of U. A known σ² puts
S/σ² + ν log σ² in place of ν log S, and S/σ² in place of the last count. A row that is a derivative becomes
e (∂y − y ∂h), which leaves R free of the latent still.

Where y lies exactly on the trend, f would grow until h was far below rounding error, and the latent's swings would
ruin predictions elsewhere. So the part of h at a run that lies beyond a reach also pays half its square.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.solvers.base import Factor
from torchshp.numerics import linalg, newton
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import exp

MODE_TOLERANCE = 1e-2
"""Of the Newton decrement. One more step follows, which about squares it."""
GUESS_RIDGE = 0.05
"""Keeps the latent that is fitted to an earlier h from growing where the loading is weak."""


class Regression(NamedTuple):
    """Generalised least squares for each draw of the latent."""

    value: Tensor  # [K, S]: f
    scaled: Tensor  # [K, S, c, n]: the columns times e
    whitened: Tensor  # [K, S, c, n]: L⁻¹U
    transform: Tensor  # [K, S, c, c]: U = transform @ scaled
    squares: Tensor  # [K, S, c]: s
    counts: Tensor  # [K, S or 1, c]: c
    excess: Tensor  # [K, S, n]: the part of h beyond its reach


@dataclass
class Density(Rows):
    factor: Factor
    columns: Tensor  # [K, c, n]
    ridge: Tensor  # [K, c]
    counts: Tensor  # [K, c]: c
    loading: Tensor  # [K, J, n], with J = 0 for a stationary process
    reach: Tensor  # [K, 1, 1]
    variance: Tensor | None = None  # [K]: σ², where it is not integrated out
    slope: Tensor | None = None  # [K, J, n]: the loading of ∂h on the rows that are derivatives
    runs: int = 0  # How many of the rows are values, where `slope` is given
    mode_size: int | None = None  # The mode is sought among this many leading entries of v, or else among all.

    @property
    def num_knots(self) -> int:
        return self.loading.shape[1]

    def leading(self) -> Self:
        """The density of the entries of v among which the mode is sought, with the others at zero."""
        slope = None if self.slope is None else self.slope[:, : self.mode_size]
        return replace(self, loading=self.loading[:, : self.mode_size], slope=slope, mode_size=None)

    def given(self, latent: Tensor) -> "Density":
        """A density whose factor holds at `latent`, [K, J]. As a rule that is this one."""
        return self

    def _of_value(self, rows: Tensor) -> Tensor:
        """For each row, the entry of the value at its run."""
        return rows[..., : self.runs].tile(rows.shape[-1] // self.runs)

    def regress(self, latent: Tensor) -> Regression:
        scaled = self.columns[:, None]
        value = self.factor.log_determinant[:, None]
        excess = latent
        if self.num_knots:
            h = latent @ self.loading
            if self.slope is not None:
                scaled = scaled - (latent @ self.slope)[:, :, None] * self._of_value(scaled)
            scaled = scaled * exp(h, -1)[:, :, None]
            excess = h - h.clamp(-self.reach, self.reach)
            value = value + 2 * torch.addcmul(h, excess, excess, value=0.5).sum(-1) + latent.square().sum(-1)
        whitened, transform, squares = linalg.orthonormalise(self.factor.whiten(scaled), self.ridge[:, None])
        counts = self.counts[:, None]
        terms = counts * squares.log()
        if self.variance is not None:
            variance = self.variance[:, None, None]
            last = squares[..., -1:] / variance
            terms = torch.cat([terms[..., :-1], last + counts[..., -1:] * variance.log()], -1)
            counts = torch.cat([counts[..., :-1].expand_as(squares[..., :-1]), last], -1)
        return Regression((value + terms.sum(-1)) / -2, scaled, whitened, transform, squares, counts, excess)

    def _pulls(self, regression: Regression) -> tuple[Tensor, Tensor, Tensor | None]:
        """U, Σ_k c_k U_k ⊙ QU_k, and with derivatives the same sum with each row of U replaced by its value's."""
        basis = regression.transform @ regression.scaled
        solved = self.factor.whiten_transposed(regression.whitened) * regression.counts[..., None]
        shear = None if self.slope is None else (self._of_value(basis) * solved).sum(-2)
        return basis, (basis * solved).sum(-2), shear

    def by_log_volatility(self, regression: Regression) -> Tensor:
        """∂f/∂h, [K, S, n]."""
        return self._pulls(regression)[1] - 1 - regression.excess

    def _gradient(self, latent: Tensor, regression: Regression, pull: Tensor, shear: Tensor | None) -> Tensor:
        gradient = torch.baddbmm(latent, pull - 1 - regression.excess, self.loading.mT, beta=-1)
        return gradient if shear is None or self.slope is None else gradient + shear @ self.slope.mT

    def gradient(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """f and ∇f at draws [K, S, J]."""
        regression = self.regress(latent)
        return regression.value, self._gradient(latent, regression, *self._pulls(regression)[1:])

    def curvature(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, ∇f and −∇²f at one latent [K, J] for each system."""
        regression = self.regress(point[:, None])
        basis, pull, shear = self._pulls(regression)
        counts = regression.counts[:, 0]
        # Along knot j, U_k moves by −U_k ⊙ A_j. That changes its own norm and its overlap with each U_l.
        moved = self.loading[:, :, None] * basis
        curvature = torch.baddbmm(
            linalg.identity(point), self.loading * (pull + (regression.excess != 0)), self.loading.mT
        )
        if shear is not None and self.slope is not None:
            moved = moved + self.slope[:, :, None] * self._of_value(basis)
            mixed = (self.loading * shear) @ self.slope.mT
            curvature = curvature + mixed + mixed.mT
        moved = self.factor.whiten(moved)
        overlap = (moved.flatten(1, 2) @ regression.whitened[:, 0].mT).unflatten(1, moved.shape[1:3])
        overlap = (overlap + overlap.mT).flatten(2)
        later = torch.arange(counts.shape[-1], device=point.device)
        pair_counts = counts[:, torch.maximum(later, later[:, None]).flatten()]
        if self.variance is not None:
            pair_counts = torch.nn.functional.pad(pair_counts[:, :-1], (0, 1))
        curvature = torch.baddbmm(curvature, (moved * counts[:, None, :, None]).flatten(2), moved.flatten(2).mT)
        curvature = torch.baddbmm(curvature, overlap * pair_counts[:, None], overlap.mT, alpha=-0.5)
        return regression.value[:, 0], self._gradient(point[:, None], regression, pull, shear)[:, 0], curvature

    def maximise(self, guess: Tensor, tolerance: float, max_steps: int) -> Tensor:
        """`laplace.find_mode`, among all the entries of v."""
        latent = guess[:, : self.num_knots]
        h = guess[:, self.num_knots :, None]
        starts = [torch.zeros_like(latent), latent]
        if h.shape[1]:
            gram = linalg.add_diagonal(self.loading @ self.loading.mT, GUESS_RIDGE)
            starts.append(torch.cholesky_solve(self.loading @ h, torch.linalg.cholesky_ex(gram)[0])[..., 0])
        candidates = torch.stack(starts, 1)
        best = self.regress(candidates).value.nan_to_num(-torch.inf).argmax(-1)
        start = candidates.take_along_dim(best[:, None, None], 1)[:, 0]
        return newton.maximize(self, start, tolerance=tolerance, max_steps=max_steps)

    def information(self, runs: Tensor) -> Tensor:
        """The expectation of −∇²f, I + A(Q ⊙ R + I − (2/n)11ᵀ)Aᵀ, which does not depend on the latent."""
        information = self.factor.coupling(self.loading) + self.loading @ self.loading.mT
        if self.variance is None:
            total = self.loading.sum(-1, keepdim=True)
            information = information - (2 / runs)[:, None, None] * total * total.mT
        if self.slope is not None:
            precision, matrix = self.factor.precision_and_matrix(self.loading.shape[-1])
            with_values = self._of_value(matrix)
            mixed = self.loading @ (precision * with_values) @ self.slope.mT
            sheared = self.slope @ (precision * self._of_value(with_values.mT)) @ self.slope.mT
            information = information + mixed + mixed.mT + sheared
        return linalg.add_diagonal(information, 1.0)
