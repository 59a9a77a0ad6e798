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
from torchshp.kernels.compiled import CompiledKernel, features
from torchshp.kernels.warps import REACH, RULE
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled


class Correlate(torch.autograd.Function):
    """[K, ..., m, n], between points [K, ..., m, d] and [K, ..., n, d]. `plain` gives the same in torch."""

    @staticmethod
    def forward(ctx: Any, kernel: CompiledKernel, plain: Callable[..., Tensor], x1: Tensor, x2: Tensor) -> Tensor:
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


def _with_slopes(kernel: CompiledKernel, x: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """[K, ..., m, n] correlations, and [K, ..., m, d, n] derivatives by x."""
    first, second = (jit.as_array(each).reshape(len(x), -1, *each.shape[-2:]) for each in (x, others))
    count, sets, m, inputs = first.shape
    n = second.shape[2]
    matrix, slopes = np.empty((count, sets, m, n)), np.empty((count, sets, m, inputs, n))
    jit.run(_loop, count * sets, 4 * m * n * inputs, kernel, first, second, matrix, slopes)
    return torch.from_numpy(matrix.reshape(*x.shape[:-1], n)), torch.from_numpy(slopes.reshape(*x.shape, n))


@compiled
def _feature_slopes(kernel: CompiledKernel, k: int, j: int, x: float, feature: float) -> tuple[float, float]:
    """The derivatives by input j of its own feature and of the hidden coordinate."""
    stretch = 1.0
    if kernel.slope.shape[1]:
        stretch = loops.warp_slope(RULE, REACH, kernel.slope[k, 0, j], kernel.slope[k, 1, j], x)
    if not kernel.hidden.shape[1]:
        return kernel.rates[k, j] * stretch, 0.0
    warped = feature / kernel.rates[k, j] if kernel.slope.shape[1] else x
    near = min(max(2 * warped - 1, -REACH), REACH)
    return kernel.rates[k, j] * stretch, 2 * (kernel.hidden[k, 0, j] + 2 * kernel.hidden[k, 1, j] * near) * stretch


@compiled
def _loop(
    start: int, stop: int, kernel: CompiledKernel, x: ndarray, others: ndarray, matrix: ndarray, slopes: ndarray
) -> None:
    """A task is one set of points at one θ. Each point in turn follows the others, as the last row of a triangle."""
    sets, m, inputs = x.shape[1:]
    n = others.shape[2]
    size = inputs + (kernel.hidden.shape[1] > 0)
    ranges = np.empty((size, 2))
    sums, factor, unused = np.empty(n), np.empty(n), np.empty(n)
    by_feature = np.zeros((inputs + 1, n))
    for task in range(start, stop):
        k, e = divmod(task, sets)
        own, u = np.zeros((size, m)), np.zeros((size, n + 1))
        features(kernel, k, x[k, e], own)
        features(kernel, k, others[k, e], u)
        loops.find_ranges(u, ranges)
        for i in range(m):
            row = matrix[k, e, i]
            loops.correlate(kernel.form, kernel.share[k], own, i, u, ranges, loops.START, row, sums)
            for b in range(n):
                factor[b] = row[b]
            if len(kernel.form) == 1:  # as in `products.factor_of_slopes`
                loops.correlate(np.zeros(1), kernel.share[k], own, i, u, ranges, loops.START, factor, sums)
                factor /= 6
            for j in range(size):
                u[j, n] = own[j, i]
                share = kernel.share[k, j] if kernel.share.shape[1] else -1.0
                loops.slopes(kernel.form, share, u[j], n, factor, by_feature[j], unused)
            for j in range(inputs):
                direct, hidden = _feature_slopes(kernel, k, j, x[k, e, i, j], own[j, i])
                for b in range(n):
                    slopes[k, e, i, j, b] = direct * by_feature[j, b] + hidden * by_feature[inputs, b]
