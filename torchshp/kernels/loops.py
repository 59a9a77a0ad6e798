"""The compiled loops of `products.py` and `warps.py`, which say what each array is.

Features u are already times the family's rate. A `form` is the coefficients of a Matérn's P and then of P − P′, four
of each, or is empty for the Gaussian, or is the one coefficient of a radial Matérn.
An empty `share` stands for none.
"""

import numpy as np
from numpy import ndarray

from torchshp.numerics.elementary import EPSILON
from torchshp.numerics.jit import compiled, in_place, inner
from torchshp.numerics.loops import SMALL_ARGUMENT, dot, exp, small_decay, square
from torchshp.numerics.matrices import padded_length

_STRIP = 256  # points at a time, so that what is accumulated over the inputs stays in the nearest cache


@inner
def ranges_of(u: ndarray) -> ndarray:
    """[f, 2]: the least and the greatest value of each feature."""
    result = np.empty((len(u), 2))
    for j in range(len(u)):
        least, greatest = np.inf, -np.inf
        for value in u[j]:
            least = value if value < least else least
            greatest = value if value > greatest else greatest
        result[j, 0], result[j, 1] = least, greatest
    return result


@in_place
def correlate(
    form: ndarray,
    share: ndarray,
    left: ndarray,
    a: int,
    right: ndarray,
    right_ranges: ndarray,
    first: int,
    out: ndarray,
    sums: ndarray,
) -> None:
    """The correlations of point a of `left` with those of `right` from `first` on.

    Without shares a pair needs one exponential. With them it needs one for each input, but those of an input that
    matters little have small arguments, for which a short series is as exact.
    """
    count = len(out)
    is_matern = len(form) > 1
    p0, p1, p2, p3 = (form[0], form[1], form[2], form[3]) if is_matern else (1.0, 0.0, 0.0, 0.0)
    for b in range(count):
        out[b] = 1.0
        sums[b] = 0.0
    for j in range(len(left)):
        own = left[j, a]
        others = right[j, first:]
        w = share[j] if len(share) else 1.0
        farthest = max(own - right_ranges[j, 0], right_ranges[j, 1] - own)
        most = square(farthest)
        if is_matern and not len(share):
            for b in range(count):
                s = abs(own - others[b])
                out[b] *= p0 + s * (p1 + s * (p2 + s * p3))
                sums[b] += s
        elif is_matern and farthest <= SMALL_ARGUMENT:
            for b in range(count):
                s = abs(own - others[b])
                out[b] *= 1 - w + w * (p0 + s * (p1 + s * (p2 + s * p3))) * small_decay(s)
        elif is_matern:
            for b in range(count):
                s = abs(own - others[b])
                out[b] *= 1 - w + w * (p0 + s * (p1 + s * (p2 + s * p3))) * exp(-s)
        elif not len(share):
            for b in range(count):
                sums[b] += square(own - others[b])
        elif most * square(most) * w <= 6 * EPSILON:
            for b in range(count):
                z = square(own - others[b])
                out[b] *= 1 + z * (z * (w / 2) - w)
        elif most * square(square(most)) * w <= 120 * EPSILON:
            for b in range(count):
                z = square(own - others[b])
                out[b] *= 1 + z * (z * (w / 2 + z * (z * (w / 24) - w / 6)) - w)
        elif most <= SMALL_ARGUMENT:
            for b in range(count):
                out[b] *= 1 - w + w * small_decay(square(own - others[b]))
        else:
            for b in range(count):
                out[b] *= 1 - w + w * exp(-square(own - others[b]))
    if len(form) == 1:
        second = form[0]
        for b in range(count):
            r = min(np.sqrt(sums[b]), 1e3)
            out[b] = (1 + r * (1 + r * second)) * exp(-r)
    elif not len(share):
        for b in range(count):
            # Far away the polynomials can overflow where the exponential is already zero.
            out[b] = (1e300 if out[b] > 1e300 else out[b]) * exp(-sums[b])


@compiled
def cross(start: int, stop: int, form: ndarray, share: ndarray, left: ndarray, right: ndarray, out: ndarray) -> None:
    """A task is one row of one matrix."""
    n = left.shape[2]
    sums = np.empty(_STRIP)
    for k in range(start // n, (stop - 1) // n + 1):
        ranges = ranges_of(right[k])
        for first in range(0, right.shape[2], _STRIP):
            for a in range(max(start - k * n, 0), min(stop - k * n, n)):
                correlate(form, share[k], left[k], a, right[k], ranges, first, out[k, a, first : first + _STRIP], sums)


@compiled
def gram(start: int, stop: int, form: ndarray, share: ndarray, u: ndarray, out: ndarray) -> None:
    """A task is one row of one lower triangle, and its mirror image. Long and short rows take turns."""
    n = u.shape[2]
    row = np.empty(n)
    sums = np.empty(n)
    for k in range(start // n, (stop - 1) // n + 1):
        ranges = ranges_of(u[k])
        for task in range(max(start - k * n, 0), min(stop - k * n, n)):
            a = task // 2 if task % 2 else n - 1 - task // 2
            # A few pairs too many are quicker than an end that fills no vector.
            correlate(form, share[k], u[k], a, u[k], ranges, 0, row[: padded_length(a)], sums)
            for b in range(a):
                out[k, a, b] = out[k, b, a] = row[b]
            out[k, a, a] = 1.0


@in_place
def slopes(form: ndarray, w: float, u: ndarray, a: int, row: ndarray, by_feature: ndarray, by_share: ndarray) -> None:
    """The derivatives of `row`, the start of R[a], by one feature of point a, and by its share w unless w < 0."""
    own = u[a]
    if len(form) <= 1:
        if w < 0:
            for b in range(len(row)):
                by_feature[b] = 2 * (u[b] - own) * row[b]
            return
        for b in range(len(row)):
            delta = u[b] - own
            factor = exp(-delta * delta)
            rest = row[b] / (1 - w + w * factor)
            by_feature[b] = 2 * w * delta * factor * rest
            by_share[b] = (factor - 1) * rest
        return
    p0, p1, p2, p3 = form[0], form[1], form[2], form[3]
    q0, q1, q2, q3 = form[4], form[5], form[6], form[7]
    for b in range(len(row)):
        delta = u[b] - own
        s = abs(delta)
        front = p0 + s * (p1 + s * (p2 + s * p3))
        fall = (q0 if delta > 0 else -q0 if delta < 0 else 0.0) + delta * (q1 + s * (q2 + s * q3))
        if w < 0:
            by_feature[b] = fall / front * row[b]
        else:
            decay = exp(-s)
            rest = row[b] / (1 - w + w * front * decay)
            by_feature[b] = w * fall * decay * rest
            by_share[b] = (front * decay - 1) * rest


@in_place
def _multiply_row(row: ndarray, sign: float, vector: ndarray, out: ndarray) -> None:
    """Add to a product with `vector` what comes from one row of a lower triangle, and `sign` times its mirror image."""
    a = len(row)
    own = sign * vector[a]
    total = 0.0
    for b in range(a):
        total += row[b] * vector[b]
        out[b] += row[b] * own
    out[a] += total


@compiled
def derivatives(
    start: int,
    stop: int,
    form: ndarray,
    share: ndarray,
    u: ndarray,
    matrix: ndarray,
    weights: ndarray,
    vectors: ndarray,
    by_features: ndarray,
    by_shares: ndarray,
    moved: ndarray,
    moved_by_shares: ndarray,
) -> None:
    """A task is one feature of one matrix. `weights` is symmetric, and the four results start as zeros."""
    features, n = u.shape[1:]
    by_feature = np.empty(n)
    by_share = np.empty(n)
    for task in range(start, stop):
        k, j = divmod(task, features)
        w = share[k, j] if share.shape[1] else -1.0
        pulls = by_features[k, j]
        for a in range(1, n):
            slopes(form, w, u[k, j], a, matrix[k, a, :a], by_feature, by_share)
            row = weights[k, a]
            total = 0.0
            for b in range(a):
                pull = 2 * row[b] * by_feature[b]
                total += pull
                pulls[b] -= pull
            pulls[a] += total
            for t in range(vectors.shape[2]):
                _multiply_row(by_feature[:a], -1.0, vectors[k, j, t], moved[k, j, t])
            if w >= 0:
                by_shares[k, j] += 2 * dot(by_share[:a], row)
                if vectors.shape[2]:
                    _multiply_row(by_share[:a], 1.0, vectors[k, j, 0], moved_by_shares[k, j])


@in_place
def warp_input(rule: ndarray, reach: float, a: float, b: float, x: ndarray, out: ndarray) -> None:
    """One input's warp, in the first row of `out`. If that has three, the others start as zeros, for the derivatives.

    `rule` holds the quadrature's nodes and weights. The last node, at 1, carries the straight line beyond the reach.
    """
    is_beyond = False
    for i in range(len(x)):
        out[0, i] = 0.5
        is_beyond |= abs(2 * x[i] - 1) > reach
    for node in range(rule.shape[1] - (not is_beyond)):
        place, weight = rule[0, node], rule[1, node]
        outer = 0.5 if place == 1 else 0.0
        for i in range(len(x)):
            t = 2 * x[i] - 1
            near = -reach if t < -reach else reach if t > reach else t
            first = near * place
            second = 1.5 * first * first - 0.5
            term = (near * weight + (t - near) * outer) * exp(a * first + b * second)
            out[0, i] += term
            if len(out) > 1:
                out[1, i] += term * first
                out[2, i] += term * second


@in_place
def warp_slope(rule: ndarray, reach: float, a: float, b: float, x: float) -> float:
    """The derivative of `warp_input` by x."""
    t = 2 * x - 1
    if abs(t) > reach:
        return exp(a * np.sign(t) * reach + b * (1.5 * reach * reach - 0.5))
    total = 0.0
    for node in range(rule.shape[1] - 1):
        first = t * rule[0, node]
        total += rule[1, node] * exp(a * first + b * (1.5 * first * first - 0.5)) * (1 + first * (a + 3 * b * first))
    return 2 * total


@compiled
def warp(start: int, stop: int, rule: ndarray, reach: float, slope: ndarray, x: ndarray, out: ndarray) -> None:
    """A task is one input of one set of points, [K, d, m]."""
    for task in range(start, stop):
        k, j = divmod(task, x.shape[1])
        warp_input(rule, reach, slope[k, 0, j], slope[k, 1, j], x[k, j], out[k, j])
