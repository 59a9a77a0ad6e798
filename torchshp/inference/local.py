"""Prediction under Vecchia's approximation: Z at a new point is kriged from the runs in and around its cell.

The kriging errors of different cells count as independent. The trend, the latent and σ² are common to all.
"""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torchshp.inference import vecchia
from torchshp.inference.density import Regression
from torchshp.inference.neighbours import Neighbours
from torchshp.inference.observations import Observations
from torchshp.inference.predictor import Predictor, Terms
from torchshp.inference.sampling import Systems
from torchshp.inference.structure import Structure
from torchshp.kernels.base import Values
from torchshp.numerics import linalg
from torchshp.numerics.batch import indices


@dataclass
class LocalPredictor(Predictor):
    lower: Tensor = field(default_factory=Tensor)  # [K, C, w, w], each cell's factor

    @classmethod
    @torch.no_grad()
    def of(cls, structure: Structure, data: Observations, systems: Systems, widening: Tensor, noisy: bool) -> Self:
        predictor = super().of(structure, data, systems, widening, noisy)
        cells = predictor._neighbours.cells
        predictor.lower = data.x.new_empty(*cells.shape, cells.shape[-1])
        for cell, runs in enumerate(cells.split(1, 1)):
            matrix = vecchia.local_matrices(structure.gram, systems.theta, data.x, runs, systems.nugget)
            predictor.lower[:, cell] = linalg.cholesky(matrix[:, 0], vecchia.LEAST_JITTER)[0]
        return predictor

    @property
    def _neighbours(self) -> Neighbours:
        if self.data.neighbours is None:
            raise TypeError("The runs have no neighbours.")
        return self.data.neighbours

    @staticmethod
    def _to_krige(fit: Regression) -> Tensor:
        return fit.transform @ fit.scaled

    def basis_solved(self) -> Tensor:
        return self.factor.whiten_transposed(self.factor.whiten(self.basis))

    def residual_square(self) -> Tensor:
        return self.factor.whiten(self.basis[:, :, -1]).square().sum(-1)

    def floats_per_point(self, differentiable: bool) -> int:
        (draws, columns, n), width = self.basis.shape[1:], self.lower.shape[-1]
        plain = differentiable or not self.structure.kernel.has_fast_route
        each = 5 + 6 * self.data.x.shape[-1] * plain
        return n + (width + self.knot_weights.shape[-1]) * each + draws * (2 * columns + 4)

    def _krige(self, values: Values, unit: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        x, basis = self.data.x, self.basis.flatten(1, 2)
        home = self._neighbours.cell_of(unit, x, self.data.active)
        kriged, whitened = (
            unit.new_zeros(len(x), rows, unit.shape[1]) for rows in (basis.shape[1], self.lower.shape[-1])
        )
        for cell in home.unique().tolist():
            points, runs, lower = indices((home == cell).any(0)), self._neighbours.cells[:, cell], self.lower[:, cell]
            near, real = vecchia.pick_rows(x, runs), runs < x.shape[1]
            between = self.structure.correlation(values, near, unit[:, points], fast=not unit.requires_grad)
            between = between * (real[..., None] & (home[:, None, points] == cell))
            own = torch.linalg.solve_triangular(lower, between, upper=False)
            weights = torch.linalg.solve_triangular(lower.mT, own, upper=True) * real[..., None]
            kriged.index_add_(2, points, basis.take_along_dim((runs * real)[:, None], 2) @ weights)
            whitened.index_add_(2, points, own)
        return kriged, whitened.square().sum(1), (whitened, home[:, None])

    def _error_covariance(self, first: Terms, second: Terms) -> Tensor:
        together = first.link[1][:, 0, :, :, None] == second.link[1][:, 0, :, None]
        return super()._error_covariance(first, second) * together
