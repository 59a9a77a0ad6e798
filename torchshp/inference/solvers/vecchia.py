"""Vecchia's approximation: each block of runs conditions on some earlier ones, so L⁻¹ has few entries in each row."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.inference.solvers.base import Factor, Interpolator, Solver, floats_per_pair
from torchshp.inference.solvers.blocks import LEAST_JITTER, Gram, add_rows, gram_of, local_matrices, pick_rows
from torchshp.inference.solvers.cells import CellInterpolator, cell_calibration
from torchshp.inference.solvers.neighbours import Neighbours
from torchshp.numerics import linalg, memory, progress
from torchshp.numerics.elementary import EPSILON

_CACHE = 2**22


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
        count, blocks, q = neighbours.blocks.shape
        own = neighbours.own
        parts = []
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
        rows = torch.cat([part[0] for part in parts], 1)
        coupled = torch.stack([part[1] for part in parts]).sum(0)
        log_determinant = -2 * rows.diagonal(q - own, -2, -1).log().sum((-2, -1))
        return cls(log_determinant, nugget, neighbours.blocks, rows, coupled, x.shape[1])

    @property
    def _own(self) -> Tensor:
        return self.blocks[..., -self.rows.shape[-2] :]

    def _multiply(self, matrices: Tensor, vectors: Tensor, source: Tensor, target: Tensor) -> Tensor:
        products = matrices @ pick_rows(vectors.flatten(1, -2).mT, source)
        return add_rows(products, target, self.runs).mT.reshape(vectors.shape)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._multiply(self.rows, vectors, self.blocks, self._own)

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return self._multiply(self.rows.mT, vectors, self._own, self.blocks)

    def precision_diagonal(self, n: int) -> Tensor:
        diagonal = add_rows(self.rows.square().sum(-2)[..., None], self.blocks, self.runs)[..., 0]
        return diagonal.masked_fill(diagonal == 0, 1)  # A run that does not count is in no block.

    def coupling(self, loading: Tensor) -> Tensor:
        return self.coupled


@dataclass
class VecchiaSolver(Solver):
    """Who is near whom depends on how much each input matters, so it is of use only after `measuring_by`."""

    is_exact: ClassVar[bool] = False

    count: int  # of neighbours
    found: Neighbours | None = None

    @property
    def neighbours(self) -> Neighbours:
        if self.found is None:
            raise TypeError("The neighbours have not been found. Call `measuring_by` first.")
        return self.found

    def measuring_by(self, metric: Tensor, observations: Observations) -> Self:
        return replace(self, found=Neighbours.of(observations.x.detach(), observations.active, metric, self.count))

    def factorise(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, loading: Tensor
    ) -> Factor:
        return VecchiaFactor.of(gram_of(structure), theta, observations.x, self.neighbours, nugget, loading)

    def interpolator(
        self, structure: Structure, observations: Observations, theta: Tensor, factor: Factor
    ) -> Interpolator:
        return CellInterpolator.of(gram_of(structure), theta, observations.x, self.neighbours, factor)

    def calibration(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, z: Tensor
    ) -> Tensor:
        return cell_calibration(gram_of(structure), theta, observations.x, self.neighbours, nugget, z)

    def least_nugget(self, observations: Observations) -> Tensor:
        return EPSILON * observations.size.clamp_max(self.neighbours.cells.shape[-1])

    def floats(self, structure: Structure, observations: Observations, draws: int) -> int:
        cells, width = self.neighbours.cells.shape[1:]
        q = self.neighbours.blocks.shape[-1]
        return 3 * observations.x.shape[1] * q + cells * width**2 + q * q * floats_per_pair(structure, observations)
