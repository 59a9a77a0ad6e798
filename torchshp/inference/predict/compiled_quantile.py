"""`Mixture.quantile` as a compiled loop.

A logarithm for each draw would take most of the time. So it has its own table of Student's tail, in the variable
|t|/(2 + |t|), which is accurate to about 1e-12 but loses its relative accuracy in the far tail.
"""

from functools import lru_cache

import numpy as np
from numpy import ndarray
from scipy import stats
from torch import Tensor

from torchshp.numerics import jit
from torchshp.numerics.elementary import EPSILON, TINY
from torchshp.numerics.jit import compiled, in_place
from torchshp.numerics.loops import is_finite
from torchshp.numerics.student import hermite_cubics

LEAST_PROBABILITY = 1e-4
_CELLS = 2048
_STRIP = 64


@lru_cache(maxsize=256)
def _table(df: float) -> ndarray:
    u = np.arange(_CELLS) / _CELLS
    t = 2 * u / (1 - u)
    slope = -stats.t.pdf(t, df) * 2 / (1 - u) ** 2 / _CELLS
    return hermite_cubics(np.r_[stats.t.sf(t, df), 0, 0], np.r_[slope, 0, 0])


@lru_cache(maxsize=256)
def _standard_quantile(probability: float, df: float) -> float:
    return float(stats.t.ppf(probability, df))


def quantile(weight: Tensor, location: Tensor, square_scale: Tensor, df: Tensor, probability: float) -> Tensor:
    """[B, m], of the mixture with those fields."""
    members, draws, m = location.shape
    distinct, which = np.unique(jit.as_array(df.expand(members, draws, 1)), return_inverse=True)
    tail = min(probability, 1 - probability)
    tables = np.stack([_table(each) for each in distinct])
    standard = np.array([_standard_quantile(tail, each) for each in distinct])
    result = location.new_empty(members, m)
    mixture = (
        weight.expand(members, draws, -1),
        location,
        square_scale.expand_as(location),
        which.reshape(members, draws),
    )
    sign = 1.0 if probability <= 0.5 else -1.0
    if m:
        jit.run(
            _quantiles,
            members * -(-m // _STRIP),
            20 * draws * min(m, _STRIP),
            *mixture,
            tables,
            standard,
            sign,
            tail,
            result,
        )
    return result


@in_place
def _solve(draws: ndarray, count: int, which: ndarray, tables: ndarray, standard: ndarray, probability: float) -> float:
    """Halley's method on log cdf, held between the draws' own quantiles. Rows are weight, location and precision."""
    weight, location, precision, position, inverse = draws[0], draws[1], draws[2], draws[3], draws[4]
    low, high, point = np.inf, -np.inf, 0.0
    for d in range(count):
        own = location[d] + standard[which[d]] / precision[d]
        low, high, point = min(low, own), max(high, own), point + weight[d] * own
    if not (count and is_finite(point)):
        return np.nan
    point = min(max(point, low), high)
    for _ in range(200):
        if high - low <= 4 * EPSILON * abs(point):
            break
        for d in range(count):
            inverse[d] = 1 / (2 + min(abs(point - location[d]) * precision[d], 1e12))
            position[d] = _CELLS - 2 * _CELLS * inverse[d]
        mass = density = bend = 0.0
        for d in range(count):
            cell = np.uint64(position[d])
            within = position[d] - cell
            cubic = tables[np.uint64(which[d]), cell]
            tail = cubic[0] + within * (cubic[1] + within * (cubic[2] + within * cubic[3]))
            first = cubic[1] + within * (2 * cubic[2] + 3 * within * cubic[3])
            second = 2 * cubic[2] + 6 * within * cubic[3]
            speed = 2 * _CELLS * inverse[d] * inverse[d] * precision[d]
            side = 1.0 if point < location[d] else -1.0
            mass += weight[d] * ((1 - side) / 2 + side * tail)
            density -= weight[d] * first * speed
            bend += weight[d] * side * speed * (second * speed - 2 * first * inverse[d] * precision[d])
        excess = np.log(max(mass, TINY) / probability)
        low, high = (point, high) if excess < 0 else (low, point)
        correction = excess / 2 * (bend * mass / (density * density) - 1)
        step = point - excess * mass / density / (1 - correction if abs(correction) < 0.5 else 1.0)
        is_inside = low <= step <= high
        point = step if is_inside else (low + high) / 2
        if is_inside and abs(excess) < 1e-4 and abs(correction) < 1e-3:
            break
    return point


@compiled
def _quantiles(
    start: int,
    stop: int,
    weight: ndarray,
    location: ndarray,
    square_scale: ndarray,
    which: ndarray,
    tables: ndarray,
    standard: ndarray,
    sign: float,
    probability: float,
    out: ndarray,
) -> None:
    """A task is one strip of one member's points. An upper quantile is a lower one of the mirror image."""
    _, slots, m = location.shape
    strips = -(-m // _STRIP)
    draws = np.empty((5, slots))
    kinds = np.empty(slots, np.int64)
    for task in range(start, stop):
        b, strip = divmod(task, strips)
        for i in range(strip * _STRIP, min((strip + 1) * _STRIP, m)):
            count = 0
            for d in range(slots):
                draws[0, count] = weight[b, d, i if weight.shape[2] > 1 else 0]
                draws[1, count] = sign * location[b, d, i]
                draws[2, count] = square_scale[b, d, i]
                kinds[count] = which[b, d]
                count += draws[0, count] != 0
            for d in range(count):
                draws[2, d] = 1 / np.sqrt(TINY if draws[2, d] < TINY else draws[2, d])
            out[b, i] = sign * _solve(draws, count, kinds, tables, standard, probability)
