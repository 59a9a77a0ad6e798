"""Sequential quadratic programming on the unit cube, for a batch of problems whose evaluations are costly.

Each step takes one call of the function, which gives every problem's values and, by differences, its Jacobian. The step
minimises a quadratic model with Fletcher's ℓ₁ penalty in a trust region. Those small programs are solved on the host.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchshp.numerics import linalg, progress

Function = Callable[[Tensor], Tensor]
"""From points [K, m, k] to values of order 1, [K, m, 1 + c]: a loss, and constraints that hold if not positive."""

_STEP = 1e-4  # of the differences
_FIRST_RADIUS = 0.2
_LEAST_RADIUS = 1e-7
_TOLERANCE = 1e-8
_MARGIN = 1e-5  # It aims this far inside a constraint.
_GREATEST_PENALTY = 1e4


def minimize(function: Function, start: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
    """The ends [K, k] of the searches from `start`, and the values there."""
    searches = [_Search(*each) for each in zip(start.cpu().numpy(), *_linearised(function, start), strict=True)]
    for _ in progress.track(range(max_steps), "Searching"):
        trials = np.stack([each.propose() for each in searches])
        if all(each.has_ended for each in searches):
            break
        for each, *found in zip(searches, trials, *_linearised(function, start.new_tensor(trials)), strict=True):
            each.learn(*found)
    ends = np.stack([each.point for each in searches]), np.stack([each.values for each in searches])
    return start.new_tensor(ends[0]), start.new_tensor(ends[1])


def _linearised(function: Function, point: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The values [K, 1 + c] and their slopes [K, 1 + c, k]. Beside a jump, a slope is that of the smooth side."""
    size = point.shape[-1]
    above, below = ((point[:, None] + side * _STEP * linalg.identity(point)).clamp(0, 1) for side in (1, -1))
    middle, *sides = function(torch.cat([point[:, None], above, below], 1)).split([1, size, size], 1)
    reaches = [(each.diagonal(0, 1, 2) - point)[..., None] for each in (above, below)]
    forward, backward = ((values - middle) / reach for values, reach in zip(sides, reaches, strict=True))
    central = (sides[0] - sides[1]) / (reaches[0] - reaches[1])
    gentler = torch.where(forward.abs() < backward.abs(), forward, backward)
    is_jump = (forward - backward).abs() > 1 + gentler.abs()
    return middle[:, 0].cpu().numpy(), torch.where(is_jump, gentler, central).mT.cpu().numpy()


class _Search:
    def __init__(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
        self.point, self.values, self._slopes = point, values, slopes
        self.has_ended = not (np.isfinite(values).all() and np.isfinite(slopes).all())
        self._curvature = np.eye(len(point))
        self._radius = _FIRST_RADIUS
        self._penalty = 10.0

    def _merit(self, values: np.ndarray) -> float:
        return values[0] + self._penalty * _violation(values)

    def propose(self) -> np.ndarray:
        """The next point to try."""
        if self.has_ended:
            return self.point
        step = self._solve()
        while _violation(self.values + self._slopes @ step) > _MARGIN and self._penalty < _GREATEST_PENALTY:
            self._penalty *= 10
            step = self._solve()
        model = self._merit(self.values + self._slopes @ step) + step @ self._curvature @ step / 2
        self._expected = self._merit(self.values) - model
        self.has_ended = not self._expected > _TOLERANCE or self._radius < _LEAST_RADIUS
        return (self.point + step).clip(0, 1)

    def _solve(self) -> np.ndarray:
        """The variables are the step in radii, and each constraint's excess."""
        size, count, radius = len(self.point), len(self.values) - 1, self._radius
        linear = np.r_[self._slopes[0], np.full(count, self._penalty)]
        quadratic = np.pad(radius * self._curvature, (0, count))
        rows, room = np.c_[-self._slopes[1:], np.eye(count)], -(self.values[1:] + _MARGIN) / radius
        ends = np.c_[(-self.point / radius).clip(-1), ((1 - self.point) / radius).clip(None, 1)]
        found = optimize.minimize(
            lambda z: (z @ (linear + quadratic @ z / 2), linear + quadratic @ z),
            np.r_[np.zeros(size), (-room).clip(0)],
            jac=True,
            method="SLSQP",
            bounds=[*map(tuple, ends), *[(0, None)] * count],
            constraints=[{"type": "ineq", "fun": lambda z: rows @ z + room, "jac": lambda _: rows}] if count else (),
            options={"ftol": 1e-12},
        )
        return radius * found.x[:size].clip(*ends.T)

    def learn(self, point: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
        if self.has_ended:
            return
        step = point - self.point
        agreement = (self._merit(self.values) - self._merit(values)) / self._expected
        if not (np.isfinite(agreement) and np.isfinite(slopes).all()):
            self._radius = np.abs(step).max() / 4
            return
        multipliers = self._multipliers(point, self.values + self._slopes @ step, slopes)
        self._bend(step, np.r_[1, multipliers] @ (slopes - self._slopes))
        if agreement > 0:
            self.point, self.values, self._slopes = point, values, slopes
        if agreement < 0.1:
            self._radius = np.abs(step).max() / 3
        elif agreement > 0.5:
            self._radius = min(max(self._radius, 2.5 * np.abs(step).max()), 1)
        # A penalty far above the multipliers would refuse steps along a curved constraint.
        self._penalty = max(self._penalty / 10, 2 * multipliers.max(initial=0), 1e-3)

    def _multipliers(self, point: np.ndarray, predicted: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of the constraints that bound the step, by least squares over the coordinates that are off the faces."""
        is_active, is_free = predicted[1:] > -2 * _MARGIN, (point > _LEAST_RADIUS) & (point < 1 - _LEAST_RADIUS)
        found = np.zeros(len(is_active))
        if is_active.any() and is_free.any():
            found[is_active] = optimize.nnls(slopes[1:][is_active][:, is_free].T, -slopes[0, is_free])[0]
        return found.clip(None, self._penalty)

    def _bend(self, step: np.ndarray, change: np.ndarray) -> None:
        """The BFGS update, with Powell's (1978) damping."""
        mapped = self._curvature @ step
        expected, seen = mapped @ step, change @ step
        if expected > 0:
            secant = mapped + 0.8 / max(1 - seen / expected, 0.8) * (change - mapped)
            self._curvature += np.outer(secant, secant) / (secant @ step) - np.outer(mapped, mapped) / expected


def _violation(values: np.ndarray) -> float:
    return (values[1:] + _MARGIN).clip(0).sum()
