"""`quasi_newton.minimize` by the rule `Marquardt`, for compiled loops. The loop that evaluates calls these."""

from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from torchshp.numerics.jit import in_place, inner
from torchshp.numerics.loops import add_multiple, assign, combine, dot, is_finite, minus, scale, square
from torchshp.numerics.matrices import add, resized, solve_positive
from torchshp.numerics.quasi_newton import GRACE, MAX_REJECTIONS, NOISE_LIMIT, OPTIMISM, PATIENCE, Rules, Status
from torchshp.numerics.steps import FIRST_DAMPING, FIRST_GROWTH

_NUMBERS = np.dtype(
    [(name, np.float64) for name in ("value", "expected", "decrease", "damping", "growth")]
    + [(name, np.int64) for name in ("rejections", "steps", "status")]
)
RUNNING, _CONVERGED, _MAX_STEPS, _STALLED, _FAILED, _ABANDONED, _PRUNED = map(int, Status)


class Searches(NamedTuple):
    """A row for each, which the functions here change in place."""

    point: ndarray  # [K, P]
    gradient: ndarray  # [K, P]
    direction: ndarray  # [K, P]
    curvature: ndarray  # [K, P, P]
    memo: ndarray  # [K, ·]
    numbers: ndarray  # [K], of `_NUMBERS`

    @classmethod
    def of(cls, start: ndarray, memo: ndarray) -> Self:
        count, size = start.shape
        numbers = np.zeros(count, _NUMBERS)
        numbers["decrease"], numbers["damping"], numbers["growth"] = np.inf, FIRST_DAMPING, FIRST_GROWTH
        gradient, direction = np.zeros((2, count, size))
        return cls(start.copy(), gradient, direction, np.zeros((count, size, size)), memo.copy(), numbers)


@inner
def next_point(searches: Searches, row: int, rules: Rules) -> ndarray:
    direction = searches.direction[row]
    room = 1.0
    for i in range(len(direction)):
        room = min(room, rules.longest_step[i] / abs(direction[i]))
    point = np.zeros(len(direction))
    assign(point, searches.point[row])
    add_multiple(point, room, direction)
    return point


@inner
def learn(
    searches: Searches, row: int, point: ndarray, value: float, gradient: ndarray, curvature: ndarray, memo: ndarray
) -> None:
    """Take in the evaluation at the row's `next_point`."""
    own = searches.numbers[row]
    is_usable = is_finite(value + dot(gradient, gradient))
    if own.steps == 0:
        value = value if is_usable else np.inf
        add(searches.curvature[row], 1.0, curvature)
    else:
        step = minus(point, searches.point[row])
        slope = dot(step, searches.gradient[row])
        change = value - own.value
        if not (is_usable and change <= 1e-4 * slope):
            own.damping = (own.damping + 1) * own.growth
            own.growth *= 2
            own.rejections += 1
            return
        predicted = slope + dot(combine(step, searches.curvature[row]), step) / 2
        agreement = 2 * change / predicted - 1
        own.damping *= max(1 - agreement * square(agreement), 1 / 3)
        own.growth, own.decrease, own.rejections = FIRST_GROWTH, -change, 0
        _update(searches.curvature[row], curvature, step, minus(gradient, searches.gradient[row]))
    own.value = value
    assign(searches.point[row], point)
    assign(searches.gradient[row], gradient)
    assign(searches.memo[row], memo)


@inner
def _update(running: ndarray, offered: ndarray, step: ndarray, gradient_change: ndarray) -> None:
    """The running estimate of the curvature, as in `Marquardt.learn`."""
    add(running, 1.0, offered)
    for i in range(len(running)):
        scale(running[i], 0.5)
    mapped = combine(step, running)
    expected = dot(mapped, step)
    secant = minus(gradient_change, mapped)
    scale(secant, 0.8 / max(1 - dot(gradient_change, step) / expected, 0.8))
    add_multiple(secant, 1.0, mapped)
    seen = dot(secant, step)
    for i in range(len(running)):
        add_multiple(running[i], -mapped[i] / expected, mapped)
        add_multiple(running[i], secant[i] / seen, secant)


@inner
def aim(searches: Searches, row: int, metric: ndarray) -> None:
    """Set the direction of the row's next step."""
    own = searches.numbers[row]
    damped = resized(searches.curvature[row], len(metric), len(metric))
    add(damped, own.damping, metric)
    direction = searches.direction[row]
    assign(direction, solve_positive(damped, 0.0, searches.gradient[row]))
    scale(direction, -1.0)
    if own.rejections == 0:
        own.expected = -dot(direction, searches.gradient[row]) / 2


@in_place
def judge(searches: Searches, first: int, rules: Rules) -> bool:
    """Set the status of each start on the problem whose rows begin at `first`, and say whether any goes on."""
    rows = range(first, first + rules.starts_each)
    leader = first
    for row in rows:
        leader = row if searches.numbers[row].value < searches.numbers[leader].value else leader
    goes_on = False
    for row in rows:
        own = searches.numbers[row]
        if own.status == RUNNING:
            own.status = _status(searches, row, leader, rules)
            own.steps += own.status == RUNNING
            goes_on |= own.status == RUNNING
    return goes_on


@in_place
def _status(searches: Searches, row: int, leader: int, rules: Rules) -> int:
    own = searches.numbers[row]
    if own.value == np.inf:
        return _FAILED
    is_settled = own.expected < rules.tolerance and (own.decrease < rules.tolerance or own.rejections > 0)
    if is_settled or (own.rejections >= 3 and own.expected < NOISE_LIMIT):
        return _CONVERGED
    if own.rejections >= MAX_REJECTIONS:
        return _STALLED
    if own.steps >= rules.max_steps:
        return _MAX_STEPS
    if own.steps >= GRACE and own.value - PATIENCE * max(own.expected, own.decrease) > rules.cutoff[row]:
        return _PRUNED
    lag = own.value - searches.numbers[leader].value
    follows = lag > rules.tolerance
    for i in range(len(rules.longest_step)):
        follows &= abs(searches.point[row, i] - searches.point[leader, i]) < rules.basin * rules.longest_step[i]
    is_hopeless = own.steps >= GRACE and lag > OPTIMISM * (2 * own.expected + own.decrease)
    return _ABANDONED if row != leader and (follows or is_hopeless) else RUNNING
