"""Correlations with their derivatives by the points from one compiled loop, for searches that move a few points.

Autograd spends far longer on the bookkeeping of such small tensors than on their arithmetic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.kernels import loops
from torchshp.kernels.compiled import ABSENT, CompiledKernel, KernelAt, features, features_of, rate_of, shares, warped
from torchshp.kernels.warps import REACH, RULE
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled, in_place
from torchshp.numerics.loops import assign, scale


class Correlate(torch.autograd.Function):
    """[K, ..., m, n], between points [K, ..., m, d] and [K, ..., n, d]. `plain` gives the same in torch."""

    @staticmethod
    def forward(ctx: Any, kernel: KernelAt, plain: Callable[..., Tensor], x1: Tensor, x2: Tensor) -> Tensor:
        ctx.plain = plain
        slopes: list[Tensor | None] = [None, None]
        if ctx.needs_input_grad[2]:
            matrix, slopes[0] = _with_slopes(kernel, x1, x2)
        if x2 is x1:
            slopes[1] = slopes[0]
        elif ctx.needs_input_grad[3]:
            matrix, slopes[1] = _with_slopes(kernel, x2, x1)
            matrix = matrix.mT
        ctx.save_for_backward(x1, x2, *slopes)
        return matrix

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        x1, x2, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled():  # A higher derivative is to follow.
            points = [x.view_as(x) for x in (x1, x2)]  # The two may be one tensor.
            tracked = [x for x, slope in zip(points, slopes, strict=True) if slope is not None]
            found = iter(torch.autograd.grad(ctx.plain(*points), tracked, cotangent, create_graph=True))
            return None, None, *(None if slope is None else next(found) for slope in slopes)
        pairs = zip(slopes, (cotangent, cotangent.mT), strict=True)
        return None, None, *(None if slope is None else (slope * own.unsqueeze(-2)).sum(-1) for slope, own in pairs)


def _with_slopes(kernel: KernelAt, x: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """[K, ..., m, n] correlations, and [K, ..., m, d, n] derivatives by x."""
    first, second = (jit.as_array(each).reshape(len(x), -1, *each.shape[-2:]) for each in (x, others))
    count, sets, m, inputs = first.shape
    n = second.shape[2]
    matrix, slopes = np.empty((count, sets, m, n)), np.empty((count, sets, m, inputs, n))
    jit.run(_loop, count * sets, 4 * m * n * inputs, *kernel, first, second, matrix, slopes)
    return torch.from_numpy(matrix.reshape(*x.shape[:-1], n)), torch.from_numpy(slopes.reshape(*x.shape, n))


@in_place
def _feature_slopes(kernel: CompiledKernel, theta: ndarray, j: int, x: float, z: float) -> tuple[float, float]:
    """The derivatives by input j, which the warp takes from x to z, of its own feature and of the projection."""
    own = kernel.features[j]
    stretch = 1.0 if own.slope == ABSENT else loops.warp_slope(RULE, REACH, theta[own.slope], theta[own.curve], x)
    direct = rate_of(kernel, theta, j) * stretch
    if own.direction == ABSENT:
        return direct, 0.0
    near = min(max(2 * z - 1, -REACH), REACH)
    return direct, 2 * (theta[own.direction] + 2 * theta[own.bend] * near) * rate_of(kernel, theta, -1) * stretch


@compiled
def _loop(
    start: int,
    stop: int,
    kernel: CompiledKernel,
    theta: ndarray,
    x: ndarray,
    others: ndarray,
    matrix: ndarray,
    slopes: ndarray,
) -> None:
    """A task is one set of points at one θ. Each point in turn follows the others, as the last row of a triangle."""
    sets, m, inputs = x.shape[1:]
    n = others.shape[2]
    sums, factor, unused = np.empty(n), np.empty(n), np.empty(n)
    by_feature = np.zeros((inputs + 1, n))
    for task in range(start, stop):
        k, e = divmod(task, sets)
        share = shares(kernel, theta[k])
        points = warped(kernel, theta[k], x[k, e], m, 1)
        own = features(kernel, theta[k], points)
        u = features_of(kernel, theta[k], others[k, e], n + 1)
        ranges = loops.ranges_of(u)
        for i in range(m):
            row = matrix[k, e, i]
            loops.correlate(kernel.form, share, own, i, u, ranges, 0, row, sums)
            assign(factor, row)
            if len(kernel.form) == 1:  # as in `products.factor_of_slopes`
                loops.correlate(np.zeros(1), share, own, i, u, ranges, 0, factor, sums)
                scale(factor, 1 / 6)
            for j in range(len(u)):
                u[j, n] = own[j, i]
                loops.slopes(kernel.form, share[j] if len(share) else -1.0, u[j], n, factor, by_feature[j], unused)
            for j in range(inputs):
                direct, projected = _feature_slopes(kernel, theta[k], j, x[k, e, i, j], points[j, 0, i])
                for b in range(n):
                    slopes[k, e, i, j, b] = direct * by_feature[j, b] + projected * by_feature[inputs, b]
