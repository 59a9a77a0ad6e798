"""BFGS for a batch of minimisations, each with its own curvature, step length and stopping point."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchshp.numerics import progress
from torchshp.numerics.batch import Rows, choose, indices

Objective = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""(rows [k], points [k, P], memos [k, ...]) to (values, gradients, memos).

A memo is whatever the objective wants back from its row's last accepted point, such as a warm start.
"""

_MAX_REJECTIONS = 6
_GRACE = 4  # steps before a start can be judged hopeless
_OPTIMISM = 2.0  # It is then credited with this multiple of its recent and expected gains.
_NOISE_LIMIT = 0.5  # A search that rounding noise stops has converged if it expects no more decrease than this.


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3
    FAILED = 4
    ABANDONED = 5


@dataclass
class Search(Rows):
    """The state of each minimisation."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    inverse_hessian: Tensor
    memo: Tensor
    steps: Tensor
    status: Tensor

    def write(self, rows: Tensor, other: "Search") -> None:
        """Overwrite `rows` with the rows of `other`."""
        for name, tensor in vars(self).items():
            tensor[rows] = getattr(other, name)


def minimize(
    objective: Objective,
    start: Tensor,
    memo: Tensor,
    inverse_hessian: Tensor,
    *,
    longest_step: Tensor,
    tolerance: float,
    max_steps: int,
    rivals: int = 1,
    basin: float = 0.0,
) -> Search:
    """Minimise from each row of `start`, [K, P].

    Each pass evaluates every unfinished row once, at its own trial point: a rejected step shortens that row's next
    trial and holds up no other. Finished rows leave the batch. A row has converged when both its last decrease and
    the one that its quadratic model still expects are under `tolerance`. No step moves a coordinate further than
    `longest_step`, [P], and a coordinate whose row and column of `inverse_hessian` are zero never moves.

    Each run of `rivals` rows is several starts on one problem. A start is abandoned if it cannot catch the best of
    them, or follows it within `basin` longest steps.
    """
    rows = torch.arange(len(start), device=start.device)
    value, gradient, memo = objective(rows, start, memo)
    status = torch.where(_finite(value, gradient), Status.RUNNING, Status.FAILED)
    value = value.masked_fill(status == Status.FAILED, torch.inf)
    state = Search(start, value, gradient, inverse_hessian, memo, torch.zeros_like(rows), status)
    result = state.take(rows)
    damping = torch.ones_like(value)
    decrease = torch.full_like(value, torch.inf)
    rejections = torch.zeros_like(rows)
    while True:
        direction = -(state.inverse_hessian * state.gradient[:, None]).sum(-1)
        slope = (direction * state.gradient).sum(-1)
        state.status = _judge(state, -slope / 2, decrease, rejections, tolerance, max_steps)
        if rivals > 1:
            result.value[rows] = state.value
            result.point[rows] = state.point
            leader = rows - rows % rivals + result.value.view(-1, rivals).argmin(-1)[rows // rivals]
            best = result.value[leader]
            gap = ((state.point - result.point[leader]).abs() / longest_step).amax(-1)
            behind = (state.value + _OPTIMISM * (slope - decrease) > best) & (state.steps >= _GRACE)
            behind |= (gap < basin) & (state.value > best + tolerance)
            state.status = state.status.masked_fill(behind & (state.status == Status.RUNNING), Status.ABANDONED)
        keep = indices(state.status == Status.RUNNING)
        if len(keep) < len(rows):
            result.write(rows, state)
            state = state.take(keep)
            rows, direction, slope, damping, decrease, rejections = (
                t[keep] for t in (rows, direction, slope, damping, decrease, rejections)
            )
        progress.advance(1 - len(rows) / len(start))
        if len(rows) == 0:
            return result

        length = torch.minimum(damping, 1 / (direction.abs() / longest_step).amax(-1))
        step = length[:, None] * direction
        slope = length * slope
        value, gradient, memo = objective(rows, state.point + step, state.memo)
        finite = _finite(value, gradient)
        change = value - state.value
        accept = finite & (change <= 1e-4 * slope)
        bend = ((gradient - state.gradient) * step).sum(-1)
        update = accept & (bend > -1e-3 * slope)
        updated = _bfgs(state.inverse_hessian, step, gradient - state.gradient, bend)
        state = Search(
            choose(accept, state.point + step, state.point),
            choose(accept, value, state.value),
            choose(accept, gradient, state.gradient),
            choose(update, updated, state.inverse_hessian),
            choose(accept, memo, state.memo),
            state.steps + 1,
            state.status,
        )
        # After a rejection go to the minimum of the parabola; where no curvature showed, stride further.
        parabola = (slope / (2 * (slope - change))).nan_to_num(0.0).clamp(0.1, 0.5)
        damping = torch.where(accept, torch.where(update, 1.0, 3 * length), length * parabola)
        decrease = torch.where(accept, -change, decrease)
        rejections = (rejections + 1) * ~accept


def _finite(value: Tensor, gradient: Tensor) -> Tensor:
    return (value + gradient.sum(-1)).isfinite()


def _judge(
    state: Search, expected: Tensor, decrease: Tensor, rejections: Tensor, tolerance: float, max_steps: int
) -> Tensor:
    stuck = rejections >= _MAX_REJECTIONS
    settled = (expected < tolerance) & ((decrease < tolerance) | (rejections > 0))
    converged = settled | ((rejections >= 3) & (expected < _NOISE_LIMIT))
    status = torch.where(state.steps >= max_steps, Status.MAX_STEPS, state.status)
    status = status.masked_fill(stuck, Status.STALLED).masked_fill(converged, Status.CONVERGED)
    return status.masked_fill(state.status == Status.FAILED, Status.FAILED)


def _bfgs(inverse: Tensor, step: Tensor, change: Tensor, bend: Tensor) -> Tensor:
    """The BFGS update of an inverse Hessian, written as H + s wᵀ + w sᵀ."""
    mapped = (inverse * change[:, None]).sum(-1) / bend[:, None]
    w = (((mapped * change).sum(-1) + 1) / (2 * bend))[:, None] * step - mapped
    half = step[:, :, None] * w[:, None]
    return inverse + half + half.mT
