"""Quasi-Newton methods for a batch of minimisations, each with its own curvature, step length and stopping point."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp.numerics import progress
from torchshp.numerics.batch import Rows, choose, indices
from torchshp.numerics.steps import LineSearch, Marquardt, StepRule, Trial


class Evaluation(NamedTuple):
    value: Tensor  # [k]
    gradient: Tensor  # [k, P]
    memo: Tensor  # [k, ...]: whatever the objective wants back from its row's last accepted point, such as a warm start
    curvature: Tensor | None = None  # [k, P, P]: a positive definite stand-in for the Hessian, if there is one


Objective = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor] | Evaluation]
"""From rows [k], points [k, P] and memos."""

MAX_REJECTIONS = 6
GRACE = 4  # steps before a start can be judged hopeless
OPTIMISM = 2.0  # It is then credited with this multiple of its recent and expected gains.
PATIENCE = 20  # steps
NOISE_LIMIT = 0.5  # A search that rounding noise stops has converged if it expects no more decrease than this.


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3
    FAILED = 4
    ABANDONED = 5
    PRUNED = 6


@dataclass
class Search(Rows):
    """Where each minimisation ended."""

    point: Tensor
    value: Tensor
    inverse_hessian: Tensor
    memo: Tensor
    steps: Tensor
    status: Tensor


class Rules(NamedTuple):
    """The arguments of `minimize` that a compiled search also takes, with arrays in place of the tensors."""

    longest_step: Any
    cutoff: Any
    tolerance: float
    max_steps: int
    starts_each: int
    basin: float


@dataclass
class _State(Rows):
    """Of the minimisations that are still running."""

    rows: Tensor
    point: Tensor
    value: Tensor
    gradient: Tensor
    memo: Tensor
    rule: StepRule
    direction: Tensor
    expected: Tensor  # the decrease that the quadratic model predicted when the point was accepted
    decrease: Tensor  # of the last step that was accepted
    rejections: Tensor  # since then


def minimize(
    objective: Objective,
    start: Tensor,
    memo: Tensor,
    inverse_hessian: Tensor,
    *,
    longest_step: Tensor,
    tolerance: float,
    max_steps: int,
    metric: Tensor | None = None,
    cutoff: Tensor | None = None,
    starts_each: int = 1,
    basin: float = 0.0,
) -> Search:
    """Minimise from each row of `start`, [K, P], by Marquardt's method if the objective has a curvature, or by BFGS.

    Each pass evaluates every unfinished row once, at its own trial point: a rejected step shortens that row's next
    trial and holds up no other. Finished rows leave the batch. A row has converged when both its last decrease and
    the one that its quadratic model still expects are under `tolerance`. No step moves a coordinate further than
    `longest_step`, [P]. BFGS starts from `inverse_hessian`, and Marquardt's method damps by `metric`, [P, P].

    A row is pruned, and ends, if at its present pace it would need many steps to get below its `cutoff`, [K].

    Each run of `starts_each` rows is several starts on one problem. A start is abandoned if it cannot catch the best of
    them, or follows it within `basin` longest steps.
    """
    rows = torch.arange(len(start), device=start.device)
    value, gradient, memo, curvature = Evaluation(*objective(rows, start, memo))
    ones = torch.ones_like(value)
    rule: StepRule = LineSearch(inverse_hessian, ones)
    if curvature is not None and metric is not None:
        rule = Marquardt.of(curvature, metric)
    value = value.masked_fill(~_finite(value, gradient), torch.inf)
    direction = rule.direction(gradient)
    expected = _expected(direction, gradient)
    state = _State(rows, start, value, gradient, memo, rule, direction, expected, torch.inf * ones, 0 * rows)
    result = Search(start, value, inverse_hessian, memo, rows, rows).take(rows)
    for steps in range(max_steps + 1):
        status = _judge(state, tolerance, Status.RUNNING if steps < max_steps else Status.MAX_STEPS)
        if cutoff is not None and steps >= GRACE:
            is_slow = state.value - PATIENCE * torch.maximum(state.expected, state.decrease) > cutoff[state.rows]
            status = status.masked_fill(is_slow & (status == Status.RUNNING), Status.PRUNED)
        if starts_each > 1:
            behind = _is_behind(state, result, starts_each, basin * longest_step, tolerance, steps >= GRACE)
            status = status.masked_fill(behind & (status == Status.RUNNING), Status.ABANDONED)
        if len(ended := indices(status)):
            _record(state.take(ended), steps, status[ended], result)
            if len(ended) == len(status):
                break
            state = state.take(indices(status == Status.RUNNING))
        progress.advance(1 - len(state.rows) / len(start))
        state = _step(objective, state, longest_step)
    return result


def _step(objective: Objective, state: _State, longest_step: Tensor) -> _State:
    step = state.rule.shorten(state.direction, longest_step)
    slope = (step * state.gradient).sum(-1)
    point = state.point + step
    value, gradient, memo, curvature = Evaluation(*objective(state.rows, point, state.memo))
    change = value - state.value
    accept = _finite(value, gradient) & (change <= 1e-4 * slope)
    rule = state.rule.learn(Trial(step, slope, change, gradient - state.gradient, curvature, accept), state.direction)
    gradient = choose(accept, gradient, state.gradient)
    direction = rule.direction(gradient)
    return _State(
        rows=state.rows,
        point=choose(accept, point, state.point),
        value=choose(accept, value, state.value),
        gradient=gradient,
        memo=choose(accept, memo, state.memo),
        rule=rule,
        direction=direction,
        expected=choose(accept, _expected(direction, gradient), state.expected),
        decrease=choose(accept, -change, state.decrease),
        rejections=(state.rejections + 1).masked_fill(accept, 0),
    )


def _expected(direction: Tensor, gradient: Tensor) -> Tensor:
    return (direction * gradient).sum(-1) / -2


def _finite(value: Tensor, gradient: Tensor) -> Tensor:
    return (value + gradient.sum(-1)).isfinite()


def _judge(state: _State, tolerance: float, otherwise: Status) -> Tensor:
    settled = (state.expected < tolerance) & ((state.decrease < tolerance) | (state.rejections > 0))
    converged = settled | ((state.rejections >= 3) & (state.expected < NOISE_LIMIT))
    status = torch.where(state.rejections >= MAX_REJECTIONS, Status.STALLED, otherwise)
    return status.masked_fill(converged, Status.CONVERGED).masked_fill(state.value == torch.inf, Status.FAILED)


def _is_behind(
    state: _State, result: Search, starts_each: int, basin: Tensor, tolerance: float, may_judge: bool
) -> Tensor:
    """It notes each row's present place in `result`, where those that have ended already have theirs."""
    rows = state.rows
    result.value[rows] = state.value
    result.point[rows] = state.point
    leader = rows - rows % starts_each + result.value.view(-1, starts_each).argmin(-1)[rows // starts_each]
    lag = state.value - result.value[leader]
    follows = ((state.point - result.point[leader]).abs() < basin).all(-1) & (lag > tolerance)
    return follows | (lag > OPTIMISM * (2 * state.expected + state.decrease)) if may_judge else follows


def _record(state: _State, steps: int, status: Tensor, result: Search) -> None:
    ends = state.point, state.value, state.rule.inverse_hessian(), state.memo, steps, status
    for column, end in zip(vars(result).values(), ends, strict=True):
        column[state.rows] = end
