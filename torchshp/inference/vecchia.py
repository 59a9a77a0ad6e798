"""Vecchia's approximation: each block of runs conditions on some earlier ones, so L⁻¹ has few entries in each row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchshp.inference.factor import Factor
from torchshp.inference.neighbours import Neighbours
from torchshp.numerics import linalg, memory, progress

Gram = Callable[[Tensor, Tensor], Tensor]
"""From θ [K, P] and points [K, q, d] to correlations [K, q, q]."""

_CACHE = 2**22
LEAST_JITTER = 1e-17


def _flat(sets: Tensor, n: int) -> Tensor:
    """Positions of the runs `sets`, [K, ...], in a table of n + 1 rows for each system."""
    return (sets.flatten(1) + (n + 1) * torch.arange(len(sets), device=sets.device)[:, None]).flatten()


def pick_rows(x: Tensor, sets: Tensor) -> Tensor:
    """Rows of x, [K, n, ·], for each entry of `sets`, [K, ...], and zeros for no run."""
    return pad(x, (0, 0, 0, 1)).flatten(0, 1).index_select(0, _flat(sets, x.shape[1])).unflatten(0, sets.shape)


def _add_rows(rows: Tensor, sets: Tensor, n: int) -> Tensor:
    """The transpose of `pick_rows`."""
    table = rows.new_zeros(len(sets) * (n + 1), rows.shape[-1]).index_add_(0, _flat(sets, n), rows.flatten(0, -2))
    return table.unflatten(0, (len(sets), n + 1))[:, :n]


def local_matrices(gram: Gram, theta: Tensor, x: Tensor, sets: Tensor, nugget: Tensor) -> Tensor:
    """R among each set of runs, [K, G, q, q], with the identity where there is no run."""
    matrix = gram(theta.repeat_interleave(sets.shape[1], 0), pick_rows(x, sets).flatten(0, 1))
    matrix, real = matrix.unflatten(0, sets.shape[:2]), (sets < x.shape[1]).to(matrix.dtype)
    if not real.all():
        matrix = matrix * (real[..., None] * real[..., None, :])
    return linalg.add_diagonal(matrix, 1 + real * (nugget[:, None, None] - 1))


class _LastRows(torch.autograd.Function):
    """The last rows B of L⁻¹. With Φ the lower triangle and half the diagonal, dB = −Φ(B dR L⁻ᵀ) L⁻¹."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, count: int) -> Tensor:
        lower = linalg.cholesky(matrix, LEAST_JITTER)[0]
        rows = torch.linalg.solve_triangular(lower, linalg.identity(lower)[-count:], upper=False, left=False)
        ctx.save_for_backward(lower, rows)
        return rows

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        lower, rows = ctx.saved_tensors
        offset = rows.shape[-1] - rows.shape[-2]
        inner = torch.linalg.solve_triangular(lower.mT, cotangent, upper=True, left=False).tril(offset)
        inner.diagonal(offset, -2, -1).mul_(0.5)
        return rows.mT @ torch.linalg.solve_triangular(lower, -inner, upper=False, left=False), None


def _conditionals(
    gram: Gram, theta: Tensor, x: Tensor, blocks: Tensor, own: int, nugget: Tensor, loading: Tensor
) -> tuple[Tensor, Tensor]:
    """The blocks' own rows of L⁻¹, [K, G, own, q], and their part of A(Q ⊙ R)Aᵀ."""
    matrix = local_matrices(gram, theta, x, blocks, nugget)
    rows = _LastRows.apply(matrix, own)
    if loading.shape[1] == 0:
        return rows, loading[..., :0]
    local = pick_rows(loading.mT, blocks)
    return rows, local.flatten(1, 2).mT @ ((rows.mT @ rows * matrix) @ local).flatten(1, 2)


@dataclass
class VecchiaFactor(Factor):
    blocks: Tensor  # [K, G, q]
    rows: Tensor  # [K, G, own, q]: L⁻¹ on them
    coupled: Tensor  # [K, J, J], for the loading that the factor was made with
    runs: int

    @classmethod
    def of(
        cls, gram: Gram, theta: Tensor, x: Tensor, neighbours: Neighbours, nugget: Tensor, loading: Tensor
    ) -> "VecchiaFactor":
        (count, blocks, q), own, parts = neighbours.blocks.shape, neighbours.own, []
        each = count * q * (q * (x.shape[-1] + 6) + 3 * loading.shape[1])
        # The derivative of a piece is worked out again when it is wanted, unless all of them fit the budget.
        again = torch.is_grad_enabled() and theta.requires_grad and memory.capacity(each) < blocks
        for piece in memory.pieces(blocks, memory.capacity(each, cache=_CACHE, device=x.device)):
            given = gram, theta, x, neighbours.blocks[:, piece], own, nugget, loading
            if again:
                parts.append(checkpoint(_conditionals, *given, use_reentrant=False, preserve_rng_state=False))
            else:
                parts.append(_conditionals(*given))
            progress.advance(0.0)
        rows, coupled = torch.cat([part[0] for part in parts], 1), torch.stack([part[1] for part in parts]).sum(0)
        log_determinant = -2 * rows.diagonal(q - own, -2, -1).log().sum((-2, -1))
        return cls(log_determinant, nugget, neighbours.blocks, rows, coupled, x.shape[1])

    @property
    def _own(self) -> Tensor:
        return self.blocks[..., -self.rows.shape[-2] :]

    def _multiply(self, matrices: Tensor, vectors: Tensor, source: Tensor, target: Tensor) -> Tensor:
        products = matrices @ pick_rows(vectors.flatten(1, -2).mT, source)
        return _add_rows(products, target, self.runs).mT.reshape(vectors.shape)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._multiply(self.rows, vectors, self.blocks, self._own)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return self._multiply(self.rows.mT, vectors, self._own, self.blocks)

    def precision_diagonal(self) -> Tensor:
        diagonal = _add_rows(self.rows.square().sum(-2)[..., None], self.blocks, self.runs)[..., 0]
        return diagonal.masked_fill(diagonal == 0, 1)  # A run that does not count is in no block.

    def coupling(self, loading: Tensor) -> Tensor:
        return self.coupled
