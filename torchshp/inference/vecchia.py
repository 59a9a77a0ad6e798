"""Vecchia's approximation: each run conditions on a few earlier ones, so L⁻¹ has that few entries in each row."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchshp.inference.factor import Factor
from torchshp.numerics import linalg, memory, progress

Gram = Callable[[Tensor, Tensor], Tensor]
"""From θ [K, P] and points [K, q, d] to correlations [K, q, q]."""

_CACHE = 2**22


def pick_rows(x: Tensor, sets: Tensor) -> Tensor:
    """Rows of x, [K, n, ·], for each entry of `sets`, [K, b, q], as [K, b, q, ·]."""
    return x[torch.arange(len(x), device=x.device)[:, None, None], sets.clamp_min(0)]


def local_matrices(gram: Gram, theta: Tensor, x: Tensor, sets: Tensor, nugget: Tensor) -> Tensor:
    """R among each set of runs, [K, b, q, q], with the identity in place of entries that are −1."""
    matrix = gram(theta.repeat_interleave(sets.shape[1], 0), pick_rows(x, sets).flatten(0, 1)).unflatten(
        0, sets.shape[:2]
    )
    real = (sets >= 0).to(matrix.dtype)
    if not real.all():
        matrix = matrix * (real[..., None] * real[..., None, :])
    return linalg.add_diagonal(matrix, 1 + real * (nugget[:, None, None] - 1))


def _conditionals(
    gram: Gram, theta: Tensor, x: Tensor, sets: Tensor, nugget: Tensor, loading: Tensor
) -> tuple[Tensor, Tensor]:
    """Rows of L⁻¹ on the sets, [K, b, q], and their part of A(Q ⊙ R)Aᵀ."""
    matrix = local_matrices(gram, theta, x, sets, nugget)
    lower = linalg.cholesky(matrix.detach(), 1e-17)[0]
    last = linalg.identity(lower)[:, -1:] / lower[..., -1:, -1:]
    solved = torch.linalg.solve_triangular(lower.mT, last, upper=True)
    if matrix.requires_grad:  # d(R⁻¹e) = −R⁻¹ dR R⁻¹e is far cheaper than the derivative of the factorisation.
        moved = (matrix * solved.mT).sum(-1, keepdim=True)
        solved = solved - torch.cholesky_solve(moved - moved.detach(), lower)
    rows = solved * solved[..., -1:, :].rsqrt()
    weighted = pick_rows(loading.mT, sets) * (rows * (sets >= 0)[..., None])
    return rows[..., 0], weighted.flatten(1, 2).mT @ (matrix @ weighted).flatten(1, 2)


@dataclass
class VecchiaFactor(Factor):
    sets: Tensor  # [K, n, q]: each row's neighbours and then itself
    rows: Tensor  # [K, n, q]: L⁻¹ on them
    coupled: Tensor  # [K, J, J], for the loading that the factor was made with

    @classmethod
    def of(cls, gram: Gram, theta: Tensor, x: Tensor, sets: Tensor, nugget: Tensor, loading: Tensor) -> "VecchiaFactor":
        (count, n, q), parts = sets.shape, []
        each = count * q * (q * (x.shape[-1] + 8) + 6 * loading.shape[1])
        # The derivative of a piece is worked out again when it is wanted, unless all of them fit the budget.
        again = torch.is_grad_enabled() and theta.requires_grad and memory.capacity(each) < n
        for rows in memory.pieces(n, memory.capacity(each, cache=_CACHE, device=x.device)):
            given = gram, theta, x, sets[:, rows], nugget, loading
            parts.append(
                checkpoint(_conditionals, *given, use_reentrant=False, preserve_rng_state=False)
                if again
                else _conditionals(*given)
            )
            progress.advance(0.0)
        rows_of_inverse, coupled = (
            torch.cat([part[0] for part in parts], 1),
            torch.stack([part[1] for part in parts]).sum(0),
        )
        own = torch.cat([sets[..., :-1].clamp_min(0), torch.arange(n, device=x.device).expand(count, n)[..., None]], -1)
        return cls(-2 * rows_of_inverse[..., -1].log().sum(-1), nugget, own, rows_of_inverse, coupled)

    def _flat_sets(self) -> Tensor:
        count, n, q = self.sets.shape
        return (self.sets + n * torch.arange(count, device=self.sets.device)[:, None, None]).view(-1, q)

    def whiten(self, vectors: Tensor) -> Tensor:
        # A weighted bag of embeddings is a sparse product that autograd follows in both its arguments.
        table = vectors.flatten(1, -2).mT.flatten(0, 1).contiguous()
        sums = torch.nn.functional.embedding_bag(
            self._flat_sets(), table, mode="sum", per_sample_weights=self.rows.flatten(0, 1)
        )
        return sums.unflatten(0, self.sets.shape[:2]).mT.reshape(vectors.shape)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        table, sets, rows = (
            vectors.flatten(1, -2).mT.flatten(0, 1).contiguous(),
            self._flat_sets(),
            self.rows.flatten(0, 1),
        )
        sums = torch.zeros_like(table)
        for column in range(sets.shape[1]):
            sums.index_add_(0, sets[:, column], table * rows[:, column, None])
        return sums.unflatten(0, self.sets.shape[:2]).mT.reshape(vectors.shape)

    def precision_diagonal(self) -> Tensor:
        return torch.zeros_like(self.rows[..., 0]).scatter_add(1, self.sets.flatten(1), self.rows.square().flatten(1))

    def coupling(self, loading: Tensor) -> Tensor:
        return self.coupled
