"""Prediction under Vecchia's approximation: Z at a new point is kriged from the runs in and around its cell.

The kriging errors of different cells count as independent. The trend, the latent and σ² are common to all.
"""

from dataclasses import dataclass
from typing import NoReturn, Self

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.inference.solvers.base import Factor, Interpolated, Interpolator
from torchshp.inference.solvers.blocks import LEAST_JITTER, Gram, local_matrices, pick_rows
from torchshp.inference.solvers.neighbours import Neighbours
from torchshp.kernels.values import Values
from torchshp.numerics import linalg
from torchshp.numerics.batch import indices


@dataclass
class CellInterpolator(Interpolator):
    neighbours: Neighbours
    lower: Tensor  # [K, C, w, w], each cell's factor

    @classmethod
    def of(cls, gram: Gram, theta: Tensor, x: Tensor, neighbours: Neighbours, factor: Factor) -> Self:
        lower = x.new_empty(*neighbours.cells.shape, neighbours.cells.shape[-1])
        for cell, runs in enumerate(neighbours.cells.split(1, 1)):
            matrix = local_matrices(gram, theta, x, runs, factor.nugget)
            lower[:, cell] = linalg.cholesky(matrix[:, 0], LEAST_JITTER)[0]
        return cls(factor, neighbours, lower)

    def store(self, vectors: Tensor, transform: Tensor, whitened: Tensor) -> Tensor:
        return transform @ vectors

    def whitened(self, stored: Tensor) -> Tensor:
        return self.factor.whiten(stored)

    def krige(
        self, stored: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Interpolated:
        home = self.neighbours.cell_of(x, observations.x, observations.active)
        kriged = x.new_zeros(len(x), stored.shape[1], x.shape[1])
        whitened = x.new_zeros(len(x), self.lower.shape[-1], x.shape[1])
        for cell in home.unique().tolist():
            points = indices((home == cell).any(0))
            runs = self.neighbours.cells[:, cell]
            is_run = runs < observations.x.shape[1]
            between = structure.correlation.cross(values, pick_rows(observations.x, runs), x[:, points])
            between = between * (is_run[..., None] & (home[:, None, points] == cell))
            own = torch.linalg.solve_triangular(self.lower[:, cell], between, upper=False)
            weights = torch.linalg.solve_triangular(self.lower[:, cell].mT, own, upper=True) * is_run[..., None]
            kriged.index_add_(2, points, stored.take_along_dim((runs * is_run)[:, None], 2) @ weights)
            whitened.index_add_(2, points, own)
        return Interpolated(kriged, whitened.square().sum(1), (whitened, home[:, None]))

    def krige_values(
        self, stored: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Tensor:
        return self.krige(stored, structure, observations, values, x).values

    def error_covariance(self, prior: Tensor, first: tuple[Tensor, ...], second: tuple[Tensor, ...]) -> Tensor:
        same_cell = first[1][:, 0, :, :, None] == second[1][:, 0, :, None]
        return super().error_covariance(prior, first, second) * same_cell

    def require_exact(self) -> NoReturn:
        raise ValueError("This needs the exact factor, not Vecchia's. Make the model with neighbours=None.")

    def floats_per_point(self, rows: int, knots: int, inputs: int) -> int:
        return rows + (self.lower.shape[-1] + knots) * (5 + 6 * inputs)
