"""Correlation matrices among small sets of runs, in which the index n stands for no run."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchshp.inference.problem.structure import Structure
from torchshp.numerics import linalg

Gram = Callable[[Tensor, Tensor], Tensor]
"""From θ [K, P] and points [K, q, d] to correlations [K, q, q]."""

LEAST_JITTER = 1e-17


def gram_of(structure: Structure) -> Gram:
    return lambda theta, x: structure.correlation.matrix(structure.layout.unpack(theta), x)


def _flat(sets: Tensor, n: int) -> Tensor:
    """Positions of the runs `sets`, [K, ...], in a table of n + 1 rows for each system."""
    return (sets.flatten(1) + (n + 1) * torch.arange(len(sets), device=sets.device)[:, None]).flatten()


def pick_rows(x: Tensor, sets: Tensor) -> Tensor:
    """Rows of x, [K, n, ·], for each entry of `sets`, [K, ...], and zeros for no run."""
    return pad(x, (0, 0, 0, 1)).flatten(0, 1).index_select(0, _flat(sets, x.shape[1])).unflatten(0, sets.shape)


def add_rows(rows: Tensor, sets: Tensor, n: int) -> Tensor:
    """The transpose of `pick_rows`."""
    table = rows.new_zeros(len(sets) * (n + 1), rows.shape[-1]).index_add_(0, _flat(sets, n), rows.flatten(0, -2))
    return table.unflatten(0, (len(sets), n + 1))[:, :n]


def local_matrices(gram: Gram, theta: Tensor, x: Tensor, sets: Tensor, nugget: Tensor) -> Tensor:
    """R among each set of runs, [K, G, q, q], with the identity where there is no run."""
    matrix = gram(theta.repeat_interleave(sets.shape[1], 0), pick_rows(x, sets).flatten(0, 1))
    matrix = matrix.unflatten(0, sets.shape[:2])
    real = (sets < x.shape[1]).to(matrix.dtype)
    if not real.all():
        matrix = matrix * (real[..., None] * real[..., None, :])
    return linalg.add_diagonal(matrix, 1 + real * (nugget[:, None, None] - 1))
