"""Factorisations in which one bad matrix never harms the rest of its batch."""

import torch
from torch import Tensor

from torchshp.numerics import jit, loops
from torchshp.numerics.batch import choose, indices

LARGEST_JITTER = 1e-3


def identity(like: Tensor) -> Tensor:
    """The identity matrix of the size of the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """A copy of `matrix` with `diagonal`, which broadcasts to [..., n], added."""
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return result


def cholesky(matrix: Tensor, least: Tensor | float) -> tuple[Tensor, Tensor]:
    """Lower factors of correlation-like matrices plus jitter, and that jitter.

    Each matrix gets the smallest of `least` × 1, 10, 100, ... with which it factorises.
    One that never does has a factor of NaN.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2]) + least
    while True:
        factor, info = torch.linalg.cholesky_ex(add_diagonal(matrix, jitter[..., None]))
        failed = info > 0
        if not failed.any():
            return factor, jitter
        retry = failed & (jitter < LARGEST_JITTER) & matrix.isfinite().all(-1).all(-1)
        if not retry.any():
            return factor.masked_fill(failed[..., None, None], torch.nan), jitter
        jitter = torch.where(retry, 10 * jitter, jitter)


def invert_lower(factor: Tensor) -> Tensor:
    """L⁻¹, solved from the right so that L⁻¹L − I, the residual that whitening sees, is small."""
    return torch.linalg.solve_triangular(factor, identity(factor), upper=False, left=False)


def log_determinant(factor: Tensor) -> Tensor:
    """log|LLᵀ|."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Symmetric eigendecomposition. A matrix that is not finite has eigenvalues of NaN, and raises nothing."""
    finite = matrix.isfinite().all(-1).all(-1)
    values, vectors = torch.linalg.eigh(choose(finite, matrix, identity(matrix)))
    return values.masked_fill(~finite[..., None], torch.nan), vectors


def repaired_cholesky(matrix: Tensor, floor: float) -> Tensor:
    """Lower factors of [K, n, n] symmetric matrices; an indefinite one has |λ|, at least `floor`, in place of λ."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = indices(info > 0)
    if len(failed) == 0:
        return factor
    part = matrix[failed].detach()
    values, vectors = eigh(part)
    values = values.abs()
    values = torch.maximum(values, 1e-13 * values.amax(-1, keepdim=True)).clamp_min(floor)
    repaired = (vectors * values[:, None]) @ vectors.mT
    if matrix.requires_grad:
        return torch.linalg.cholesky_ex(matrix.index_add(0, failed, repaired - part))[0]
    return factor.index_copy_(0, failed, torch.linalg.cholesky_ex(repaired)[0])


def orthonormalise(vectors: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Modified Gram-Schmidt on the rows of `vectors`, [..., c, n], with `ridge` added to each squared norm.

    Returns the orthonormal rows, the lower-triangular T with rows = T @ vectors, and the squared norm that each
    row had left. Unlike the normal equations it never subtracts two quadratic forms.
    """
    count, size = vectors.shape[-2:]
    if jit.can_take(vectors, ridge):
        return _orthonormalise_in_loops(vectors, ridge)
    eye = torch.eye(count, dtype=vectors.dtype, device=vectors.device)
    rest = torch.cat([vectors, eye.expand(*vectors.shape[:-1], count)], -1)
    rows = []
    squares = []
    for k, own_ridge in enumerate(ridge[..., None].split(1, -2)):
        # One product gives the leading row's squared norm and its overlap with each later row.
        given = rest.narrow(-1, 0, size)
        square, overlap = (given * given.narrow(-2, 0, 1)).sum(-1, keepdim=True).split([1, count - k - 1], -2)
        head, rest = rest.split([1, count - k - 1], -2)
        square = square + own_ridge
        if k + 1 < count:
            rest = torch.addcmul(rest, overlap / square, head, value=-1)
        rows.append(head)
        squares.append(square)
    norms = torch.cat(squares, -2)
    unit, transform = (torch.cat(rows, -2) * norms.rsqrt()).split([size, count], -1)
    return unit, transform, norms.squeeze(-1)


def _orthonormalise_in_loops(vectors: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, size = vectors.shape[-2:]
    unit = vectors.clone(memory_format=torch.contiguous_format)
    transform = vectors.new_zeros(*vectors.shape[:-1], count)
    squares = vectors.new_empty(vectors.shape[:-1])
    flat = unit.flatten(0, -3), ridge.expand_as(squares).flatten(0, -2), transform.flatten(0, -3)
    jit.run(loops.orthonormalise, len(flat[0]), count * count * size, *flat, squares.flatten(0, -2))
    return unit, transform, squares
