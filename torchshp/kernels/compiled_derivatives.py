"""`LinearisedMatrix` for compiled loops, at one θ. The runs are padded to whole lanes."""

import numpy as np
from numpy import ndarray

from torchshp.kernels import loops
from torchshp.kernels.compiled import ABSENT, CompiledKernel, rate_of, shares
from torchshp.kernels.embedding import PLANE
from torchshp.kernels.warps import REACH
from torchshp.numerics.jit import in_place, inner
from torchshp.numerics.loops import add_multiple, dot, scale
from torchshp.numerics.matrices import LEFT_LOWER, LEFT_TRANSPOSED, LEFT_UPPER, padded_length, product
from torchshp.numerics.tile import WIDTH
from torchshp.space.topology import CORNER


@inner
def lower_triangle(form: ndarray, share: ndarray, u: ndarray, active: ndarray) -> ndarray:
    """The correlations among the runs that count, below the diagonal. The rest is zeros."""
    n = u.shape[1]
    result = np.zeros((n, n))
    ranges = loops.ranges_of(u)
    sums = np.empty(n)
    for a in range(1, n):
        row = result[a, : padded_length(a)]
        if active[a]:
            loops.correlate(form, share, u, a, u, ranges, 0, row, sums)
            for b in range(len(row)):
                row[b] = row[b] * active[b] if b < a else 0.0
    return result


@inner
def factor_of_slopes(form: ndarray, u: ndarray, active: ndarray, lower: ndarray) -> ndarray:
    """`products.factor_of_slopes`, given the `lower_triangle`."""
    if len(form) != 1:
        return lower
    result = lower_triangle(np.zeros(1), np.zeros(0), u, active)
    for a in range(len(result)):
        scale(result[a], 1 / 6)
    return result


@inner
def _tangents(kernel: CompiledKernel, theta: ndarray, points: ndarray, u: ndarray, j: int) -> tuple[ndarray, ndarray]:
    """The entries of θ that move feature j, and its derivative by each, as rows."""
    own = kernel.features[j]
    rate = rate_of(kernel, theta, j)
    most = 4 if j < len(points) else 1 + 4 * len(points)
    entries = np.empty(most, np.int64)
    rows = np.zeros((most, u.shape[1]))
    count = _note(entries, rows, 0, own.lengthscale, -1.0, u[j])
    if j < len(points):
        count = _note(entries, rows, count, own.apart, 1.0, u[j])
        for layer, entry in enumerate((own.slope, own.curve)):
            count = _note(entries, rows, count, entry, rate, points[j, 1 + layer])
        return entries[:count], rows
    is_projection = j == len(u) - 1 and kernel.features[0].direction != ABSENT
    terms = np.empty((4, u.shape[1]))
    for other in range(len(points)):
        feature = kernel.features[other]
        if is_projection:
            for i in range(u.shape[1]):
                t = 2 * points[other, 0, i] - 1
                near = min(max(t, -REACH), REACH)
                slope = 2 * (theta[feature.direction] + 2 * theta[feature.bend] * near)
                terms[0, i], terms[1, i] = t, near * (2 * t - near)
                terms[2, i], terms[3, i] = slope * points[other, 1, i], slope * points[other, 2, i]
            for term, entry in enumerate((feature.direction, feature.bend, feature.slope, feature.curve)):
                count = _note(entries, rows, count, entry, rate, terms[term])
        elif feature.plane != ABSENT and 0 <= j - feature.plane < PLANE:
            entry = feature.place + (j - feature.plane) * feature.levels
            count = _note(entries, rows, count, entry, rate / CORNER, points[other, 0])
    return entries[:count], rows


@in_place
def _note(entries: ndarray, rows: ndarray, count: int, entry: int, factor: float, tangent: ndarray) -> int:
    """Add a tangent to the `count` that are known, unless its parameter is absent."""
    if entry == ABSENT:
        return count
    entries[count] = entry
    add_multiple(rows[count], factor, tangent)
    return count + 1


@inner
def _pulls(slopes: ndarray, weights: ndarray) -> ndarray:
    """The derivatives of Σ W ⊙ R by one feature of each run, given the lower triangle of R's own."""
    result = np.zeros(len(slopes))
    for a in range(1, len(slopes)):
        total = 0.0
        for b in range(padded_length(a)):
            pull = 2 * weights[a, b] * slopes[a, b]
            total += pull
            result[b] -= pull
        result[a] += total
    return result


@inner
def add_sensitivities(
    kernel: CompiledKernel,
    theta: ndarray,
    points: ndarray,
    u: ndarray,
    lower: ndarray,
    weights: ndarray,
    vector: ndarray,
    gradient: ndarray,
    moved: ndarray,
) -> None:
    """`LinearisedMatrix.sensitivities`, by entry of θ. `lower` is the `factor_of_slopes`."""
    n = u.shape[1]
    share = shares(kernel, theta)
    slopes = np.zeros((n, n))
    by_share = np.zeros(n)
    for j in range(len(u)):
        w = share[j] if len(share) else -1.0
        entry = kernel.features[j].share
        for a in range(1, n):
            length = padded_length(a)
            loops.slopes(kernel.form, w, u[j], a, lower[a, :length], slopes[a], by_share)
            if entry != ABSENT:
                total = along = 0.0
                for b in range(length):
                    change = by_share[b] * w * (1 - w)
                    total += change * weights[a, b]
                    along += change * vector[b]
                    moved[entry, b] += change * vector[a]
                gradient[entry] += 2 * total
                moved[entry, a] += along

        entries, tangents = _tangents(kernel, theta, points, u, j)
        vectors = np.zeros((n, max(1 + len(entries), WIDTH)))
        for i in range(n):
            vectors[i, 0] = vector[i]
            for t in range(len(entries)):
                vectors[i, 1 + t] = tangents[t, i] * vector[i]
        below = product(slopes, vectors, LEFT_LOWER)
        above = product(slopes, vectors, LEFT_TRANSPOSED | LEFT_UPPER)
        pulls = _pulls(slopes, weights)
        for t in range(len(entries)):
            gradient[entries[t]] += dot(tangents[t], pulls)
            for i in range(n):
                whole = tangents[t, i] * (below[i, 0] - above[i, 0])
                moved[entries[t], i] += whole - below[i, 1 + t] + above[i, 1 + t]
