"""The factor of R. It does not depend on the latent, so one serves every Newton step and every draw."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows


@dataclass
class Factor(Rows):
    """All that the latent code knows of R = LLᵀ."""

    log_determinant: Tensor  # [K]
    nugget: Tensor  # [K]: all that was added to the diagonal

    def lean(self) -> "Factor":
        """Without what only a fit needs."""
        return self

    def whiten(self, vectors: Tensor) -> Tensor:
        """L⁻¹ times each of the vectors [K, ..., n]."""
        raise NotImplementedError

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        """L⁻ᵀ times each of the vectors [K, ..., n]."""
        raise NotImplementedError

    def precision_diagonal(self) -> Tensor:
        """[K, n], the diagonal of Q."""
        raise NotImplementedError

    def coupling(self, loading: Tensor) -> Tensor:
        """[K, J, J], A (Q ⊙ R) Aᵀ."""
        raise NotImplementedError


@dataclass
class DenseFactor(Factor):
    """The exact factor, held as L⁻¹ because batched products are much faster than batched solves."""

    inverse: Tensor  # [K, n, n]
    matrix: Tensor | None  # R, where a fit needs it

    @classmethod
    def of(cls, correlation: Tensor, nugget: Tensor) -> "DenseFactor":
        """Factorise with `nugget`, [K], on the diagonal, raised tenfold at a time wherever that fails."""
        lower, nugget = linalg.cholesky(correlation, nugget)
        matrix = linalg.add_diagonal(correlation, nugget[:, None])
        return cls(linalg.log_determinant(lower), nugget, linalg.invert_lower(lower), matrix)

    def lean(self) -> "DenseFactor":
        return replace(self, matrix=None)

    @cached_property
    def precision(self) -> Tensor:
        return self.inverse.mT @ self.inverse

    def whiten(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors.flatten(1, -2), self.inverse.mT).view(vectors.shape)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors.flatten(1, -2), self.inverse).view(vectors.shape)

    def precision_diagonal(self) -> Tensor:
        return self.inverse.square().sum(-2)

    def coupling(self, loading: Tensor) -> Tensor:
        if self.matrix is None:
            raise TypeError("A lean factor serves prediction alone.")
        return loading @ (self.precision * self.matrix) @ loading.mT
