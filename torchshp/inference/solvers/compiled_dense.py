"""`DenseSolver.factorise` as one compiled loop, from θ to the factor."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.kernels import compiled as kernels
from torchshp.kernels.compiled import CompiledKernel
from torchshp.kernels.compiled_derivatives import lower_triangle
from torchshp.numerics import jit, matrices
from torchshp.numerics.jit import compiled, inner
from torchshp.numerics.linalg import LARGEST_JITTER
from torchshp.numerics.loops import add_multiple

_MOST_RUNS = 512  # Larger matrices leave the cache, and torch can share out each one among its threads.


def can_take(observations: Observations) -> bool:
    is_small = observations.active.shape[1] <= _MOST_RUNS
    return is_small and not observations.has_gradients and jit.can_take(observations.x, observations.columns)


def at(
    structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The fields of a `DenseFactor`, or None if the loop cannot give them."""
    if not (can_take(observations) and jit.can_take(theta, nugget) and structure.layout.is_as_built):
        return None
    count, n, inputs = observations.x.shape
    if (kernel := structure.correlation.compile(structure.layout.slices, inputs)) is None:
        return None
    log_volume, added, inverse, matrix = np.empty(count), np.empty(count), *np.zeros((2, count, n, n))
    x = kernels.coordinates(observations.topology, observations.x)
    given = kernel, theta, x, observations.active, nugget
    jit.run(_factorise, count, n * n * (inputs + n // 32), *given, log_volume, added, inverse, matrix)
    return (
        torch.from_numpy(log_volume),
        torch.from_numpy(added),
        torch.from_numpy(inverse),
        torch.from_numpy(matrix),
    )


@inner
def factorise(lower: ndarray, active: ndarray, nugget: float) -> tuple[ndarray, ndarray, float, float]:
    """`DenseFactor.of` a `lower_triangle`: R, L⁻ᵀ, log|R|, and the nugget with which it factorised."""
    matrix = matrices.resized(lower, len(lower), len(lower))
    matrices.mirror(matrix)
    while True:
        for i in range(len(matrix)):
            matrix[i, i] = 1 + nugget * active[i]
        upper = matrices.cholesky(matrix, 0.0)
        if upper[-1, -1] > 0 or not 0 < nugget < LARGEST_JITTER:
            return matrix, matrices.invert_upper(upper), matrices.log_determinant(upper), nugget
        nugget *= 10


@compiled
def _factorise(
    start: int,
    stop: int,
    kernel: CompiledKernel,
    theta: ndarray,
    x: ndarray,
    active: ndarray,
    nugget: ndarray,
    log_volume: ndarray,
    added: ndarray,
    inverse: ndarray,
    matrix: ndarray,
) -> None:
    """The two matrices start as zeros."""
    n = matrices.padded_length(x.shape[1])
    for k in range(start, stop):
        counts = np.zeros(n)
        add_multiple(counts, 1.0, active[k])
        u = kernels.features_of(kernel, theta[k], x[k], n)
        lower = lower_triangle(kernel.form, kernels.shares(kernel, theta[k]), u, counts)
        padded, root, log_volume[k], added[k] = factorise(lower, counts, nugget[k])
        matrices.add(matrix[k], 1.0, padded)
        matrices.add(inverse[k], 1.0, matrices.transposed(root))
