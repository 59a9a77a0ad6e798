"""The exact factor, by Cholesky's method."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.inference.solvers.base import Factor, Solver, isolate_inactive
from torchshp.numerics import linalg


@dataclass
class DenseFactor(Factor):
    """The exact factor, held as L⁻¹ because batched products are much quicker than batched solves."""

    inverse: Tensor  # [K, n, n]
    matrix: Tensor | None  # R, where a fit needs it

    @staticmethod
    def of(correlation: Tensor, nugget: Tensor) -> "DenseFactor":
        """Factorise with `nugget`, [K], on the diagonal, raised tenfold at a time wherever that fails."""
        lower, nugget = linalg.cholesky(correlation, nugget)
        matrix = linalg.add_diagonal(correlation, nugget[:, None])
        return DenseFactor(linalg.log_determinant(lower), nugget, linalg.invert_lower(lower), matrix)

    def lean(self) -> "DenseFactor":
        return DenseFactor(self.log_determinant, self.nugget, self.inverse, None)

    @cached_property
    def precision(self) -> Tensor:
        return self.inverse.mT @ self.inverse

    def whiten(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors.flatten(1, -2), self.inverse.mT).view(vectors.shape)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors.flatten(1, -2), self.inverse).view(vectors.shape)

    def whiten_columns(self, matrix: Tensor, active: Tensor | None) -> Tensor:
        return (self.inverse if active is None else self.inverse * active[:, None]) @ matrix

    def inverse_root(self, n: int) -> Tensor:
        return self.inverse

    def precision_and_matrix(self, n: int) -> tuple[Tensor, Tensor]:
        if self.matrix is None:
            raise TypeError("A lean factor serves prediction alone.")
        return self.precision, self.matrix


@dataclass
class DenseSolver(Solver):
    @property
    def has_closed_gradient(self) -> bool:
        return type(self).factorise is DenseSolver.factorise  # The closed form does not call a subclass's.

    def factorise(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, loading: Tensor
    ) -> Factor:
        correlation = structure.matrix(structure.layout.unpack(theta), observations)
        return DenseFactor.of(isolate_inactive(correlation, nugget, observations), nugget)
