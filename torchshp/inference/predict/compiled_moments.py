"""`Mixture.moments` and `OutputMap.moments` as compiled loops. In torch they are most of the time of one point."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.numerics import jit
from torchshp.numerics.elementary import TINY
from torchshp.numerics.jit import compiled, in_place
from torchshp.numerics.loops import difference, dot, exp, square
from torchshp.space.learnt import LearntTransform
from torchshp.space.outputs import IDENTITY, LARGEST_EXPONENT, LEARNT, LOG, LOGIT, OutputScale

RULE = np.stack(np.polynomial.legendre.leggauss(32))
REACH = 7.0  # standard deviations
HEADROOM = 2.0
_ENDS = "code", "lower", "upper", "low", "high", "bottom", "top", "start", "end"
_MEMBER = np.dtype([(name, np.float64) for name in (*_ENDS, *LearntTransform._fields)])


def table_of(scale: OutputScale, top: Tensor) -> ndarray:
    """Each member's transform, and on the working scale its limits, its runs' range and where its tails begin."""
    learnt = LearntTransform(*(top.new_ones(7, len(top)) if scale.learnt is None else scale.learnt.mT))
    low, high, bottom = scale.to_working(torch.stack([scale.lower, scale.upper, learnt.least], 1)).unbind(1)
    tails = learnt.curve(learnt.first), learnt.curve(learnt.last)
    columns = scale.code, scale.lower, scale.upper, low, high, bottom, top, *tails, *learnt
    return jit.as_array(torch.stack(columns, 1)).view(_MEMBER)[:, 0]


def of_mixture(weight: Tensor, location: Tensor, square_scale: Tensor, df: Tensor) -> Tensor:
    """For draws [B, D, m] whose weights and degrees of freedom are [B, D, 1]."""
    members, draws, m = location.shape
    result = np.empty((members, m, 2))
    jit.run(_of_mixture, members, 2 * draws * m, weight, location, square_scale, df, result)
    return torch.from_numpy(result)


@compiled
def _of_mixture(
    start: int, stop: int, weight: ndarray, location: ndarray, square_scale: ndarray, df: ndarray, out: ndarray
) -> None:
    draws, m = location.shape[1:]
    for b in range(start, stop):
        shift, variance = np.zeros(m), np.zeros(m)
        for d in range(draws):
            w = weight[b, d, 0]
            for i in range(m):
                shift[i] += w * difference(location[b, d, i], location[b, 0, i])
        for d in range(draws):
            w, ratio = weight[b, d, 0], df[b, d, 0] / (df[b, d, 0] - 2)
            for i in range(m):
                offset = difference(difference(location[b, d, i], location[b, 0, i]), shift[i])
                variance[i] += w * (square(offset) + ratio * square_scale[b, d, i])
        for i in range(m):
            out[b, i, 0], out[b, i, 1] = location[b, 0, i] + shift[i], variance[i]


def of_output(table: ndarray, working: Tensor) -> Tensor:
    members, m, _ = working.shape
    result = np.empty((members, m, 2))
    jit.run(_of_output, members * m, 300, table, working, result)
    return torch.from_numpy(result)


@in_place
def _to_output(member: Any, values: ndarray) -> None:
    """`OutputScale.to_output`, in place."""
    if member.code == LEARNT:
        _learnt_to_output(member, values)
    for i in range(len(values)):
        z = values[i]
        held = min(max(z, -2 * LARGEST_EXPONENT), LARGEST_EXPONENT)
        y = exp(held) if member.code == LOG else 1 / (1 + exp(-z)) if member.code == LOGIT else z
        values[i] = min(max(y, member.lower), member.upper)


@in_place
def _learnt_to_output(member: Any, values: ndarray) -> None:
    least, width, p, q, first = member.least, member.width, member.p, member.q, member.first
    start, end, is_positive = member.start, member.end, member.is_positive > 0
    for i in range(len(values)):
        held = min(max(values[i], start), end)
        ratio = exp(held)
        u = (ratio * (1 + q) - 1) / (p + q * ratio)
        step = (values[i] - held) * width / (p / (1 + p * u) + q / (1 + q * (1 - u)))
        in_tail = max(first * exp(step / first), TINY)
        values[i] = in_tail if is_positive and step < 0 else least + width * u + step


@in_place
def _quadrature(member: Any, mean: float, variance: float, values: ndarray, weights: ndarray) -> None:
    """`OutputMap._quadrature`, except that the weights are left to be normalised."""
    std = np.sqrt(max(variance, TINY))
    low, high = member.low, member.high
    if member.code == LEARNT:
        low = max(low, min(member.bottom, mean) - HEADROOM)
    if member.code in (LOG, LEARNT):
        high = min(high, max(member.top, mean) + HEADROOM)
    first = min(max((low - mean) / std, -REACH), REACH)
    last = min(max((high - mean) / std, -REACH), REACH)
    for i in range(RULE.shape[1]):
        t = (first + last) / 2 + (last - first) / 2 * RULE[0, i]
        values[1 + i] = mean + std * t
        weights[1 + i] = (last - first) / 2 * RULE[1, i] * exp(-t * t / 2) / np.sqrt(2 * np.pi)
    values[0], weights[0] = mean + std * first, math.erfc(-first / np.sqrt(2.0)) / 2
    values[-1], weights[-1] = mean + std * last, math.erfc(last / np.sqrt(2.0)) / 2
    _to_output(member, values)


@compiled
def _of_output(start: int, stop: int, table: ndarray, working: ndarray, out: ndarray) -> None:
    """A task is one point of one member."""
    values, weights = np.empty(RULE.shape[1] + 2), np.empty(RULE.shape[1] + 2)
    for task in range(start, stop):
        b, point = task // working.shape[1], task % working.shape[1]
        member = table[b]
        mean, variance = working[b, point, 0], working[b, point, 1]
        is_plain = member.code == IDENTITY and member.lower == -np.inf and member.upper == np.inf
        if not (is_plain or np.isnan(mean)):
            _quadrature(member, mean, variance, values, weights)
            centre = values[RULE.shape[1] // 2]
            total = 0.0
            for i in range(len(values)):
                values[i] -= centre
                total += weights[i]
            shift = dot(weights, values) / total
            for i in range(len(values)):
                values[i] = square(values[i] - shift)
            mean = min(max(centre + shift, member.lower), member.upper)
            variance = max(dot(weights, values) / total, TINY)
        out[b, point, 0], out[b, point, 1] = mean, variance
