"""Prediction under Vecchia's approximation: Z at a new point is kriged from the runs in and around its cell.

The kriging errors of different cells count as independent. The trend, the latent and σ² are common to all.
"""

from collections.abc import Iterator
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

_CELLS_CHECKED = 8
_LEVEL = 0.95
_NORMAL_QUANTILE = 1.96


def _cell_factor(gram: Gram, theta: Tensor, x: Tensor, runs: Tensor, nugget: Tensor) -> Tensor:
    """[K, w, w], of the cell with the `runs` [K, 1, w]."""
    return linalg.cholesky(local_matrices(gram, theta, x, runs, nugget)[:, 0], LEAST_JITTER)[0]


@dataclass
class CellInterpolator(Interpolator):
    neighbours: Neighbours
    lower: Tensor  # [K, C, w, w], each cell's factor

    @classmethod
    def of(cls, gram: Gram, theta: Tensor, x: Tensor, neighbours: Neighbours, factor: Factor) -> Self:
        lower = x.new_empty(*neighbours.cells.shape, neighbours.cells.shape[-1])
        for cell, runs in enumerate(neighbours.cells.split(1, 1)):
            lower[:, cell] = _cell_factor(gram, theta, x, runs, factor.nugget)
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
        for cell, points, between in self._by_cells(home, structure, observations, values, x):
            vectors = pick_rows(stored.mT, self.neighbours.cells[:, cell])
            own = torch.linalg.solve_triangular(self.lower[:, cell], between, upper=False)
            vectors = torch.linalg.solve_triangular(self.lower[:, cell], vectors, upper=False)
            kriged.index_add_(2, points, vectors.mT @ own)
            whitened.index_add_(2, points, own)
        return Interpolated(kriged, whitened.square().sum(1), (whitened, home[:, None]))

    def krige_values(
        self, stored: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Tensor:
        home = self.neighbours.cell_of(x, observations.x, observations.active)
        kriged = x.new_zeros(len(x), stored.shape[1], x.shape[1])
        for cell, points, between in self._by_cells(home, structure, observations, values, x):
            vectors = pick_rows(stored.mT, self.neighbours.cells[:, cell])
            kriged.index_add_(2, points, torch.cholesky_solve(vectors, self.lower[:, cell]).mT @ between)
        return kriged

    def _by_cells(
        self, home: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each cell, the points that any θ has in it, and their correlations with its runs, or zeros for other θ."""
        for cell in home.unique().tolist():
            points = indices((home == cell).any(0))
            runs = self.neighbours.cells[:, cell]
            between = structure.correlation.cross(values, pick_rows(observations.x, runs), x[:, points])
            yield (
                cell,
                points,
                between * ((runs < observations.x.shape[1])[..., None] & (home[:, None, points] == cell)),
            )

    def error_covariance(self, prior: Tensor, first: tuple[Tensor, ...], second: tuple[Tensor, ...]) -> Tensor:
        same_cell = first[1][:, 0, :, :, None] == second[1][:, 0, :, None]
        return super().error_covariance(prior, first, second) * same_cell

    def require_exact(self) -> NoReturn:
        raise ValueError("This needs the exact factor, not Vecchia's. Make the model with neighbours=None.")

    def floats_per_point(self, rows: int, knots: int, inputs: int) -> int:
        return rows + (self.lower.shape[-1] + knots) * (5 + 6 * inputs)


def cell_calibration(gram: Gram, theta: Tensor, x: Tensor, neighbours: Neighbours, nugget: Tensor, z: Tensor) -> Tensor:
    """[K]: the factor, at least 1, with which 95% intervals hold 95% of some runs, each kriged from its own cell.

    σ² was estimated from fewer and farther neighbours than a cell has, and a kernel that is a little wrong gains less
    from near ones than it expects.
    """
    counts = (neighbours.cells[..., 0] < x.shape[1]).sum(-1)
    errors = []
    for turn in range(min(_CELLS_CHECKED, neighbours.cells.shape[1])):
        cell = turn * counts.clamp_min(_CELLS_CHECKED) // _CELLS_CHECKED
        runs = neighbours.cells.take_along_dim(cell[:, None, None], 1)
        root = linalg.invert_lower(_cell_factor(gram, theta, x, runs, nugget))
        solved = (root.mT @ (root @ pick_rows(z[..., None], runs[:, 0])))[..., 0]
        is_home = pick_rows(1 + neighbours.home[..., None], runs[:, 0])[..., 0] == 1 + cell[:, None]
        errors.append((solved.abs() / torch.linalg.vector_norm(root, dim=1)).masked_fill(~is_home, torch.nan))
    factor = torch.cat(errors, -1).nanquantile(_LEVEL, -1) / _NORMAL_QUANTILE
    return factor.nan_to_num(1.0).clamp_min(1).masked_fill(counts == 1, 1)  # One cell is the exact model.
