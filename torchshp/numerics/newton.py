"""Newton's method for a batch of small maximisations that need not be concave."""

from typing import Protocol, Self

import torch
from torch import Tensor

from torchshp.numerics.batch import Index, choose, indices
from torchshp.numerics.linalg import repaired_cholesky

LONGEST_STEP = 3.0


class TwiceDifferentiable(Protocol):
    def curvature(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value [K], the gradient [K, J] and minus the Hessian [K, J, J]."""

    def take(self, index: Index) -> Self: ...


def newton_step(gradient: Tensor, curvature: Tensor) -> Tensor:
    """An ascent direction: the Newton step, with the curvature repaired where it is indefinite."""
    return torch.cholesky_solve(gradient[..., None], repaired_cholesky(curvature, floor=1.0))[..., 0]


def _propose(problem: TwiceDifferentiable, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    value, gradient, curvature = problem.curvature(point)
    step = newton_step(gradient, curvature)
    slope = (gradient * step).sum(-1)
    length = torch.linalg.vector_norm(step, dim=-1)
    return value, step, torch.stack([slope, length], -1)


def maximize(problem: TwiceDifferentiable, start: Tensor, *, tolerance: float, max_steps: int = 60) -> Tensor:
    """Local maxima, [K, J], from `start`.

    Each pass evaluates every unfinished row once, at its own trial point, so no row waits for another's line
    search. A row ends when its Newton decrement and squared step are under `tolerance`, and then takes that last
    step unchecked.
    """
    result = start.clone()
    rows = torch.arange(len(start), device=start.device)
    point = start
    value, step, sizes = _propose(problem, point)
    damping = torch.ones_like(value)
    for passes in range(max_steps + 1):
        slope, length = sizes.unbind(-1)
        remaining = torch.maximum(slope, length.square())
        active = remaining * damping > tolerance
        count = int(active.sum()) if passes < max_steps else 0
        if 2 * count <= len(rows):  # Dropping rows copies the problem, so it waits until half have ended.
            result[rows] = choose(remaining <= tolerance, point + step, point)
            if count == 0:
                break
            keep = indices(active)
            problem = problem.take(keep)
            rows, point, value, step, sizes, damping, active, slope, length = (
                t[keep] for t in (rows, point, value, step, sizes, damping, active, slope, length)
            )
        fraction = damping * (LONGEST_STEP / length).clamp_max(1)
        trial = torch.addcmul(point, fraction[:, None], step)
        trial_value, trial_step, trial_sizes = _propose(problem, trial)
        accept = active & (trial_value > value + 1e-4 * fraction * slope - 1e-9) & trial_sizes[:, 0].isfinite()
        point = choose(accept, trial, point)
        value = choose(accept, trial_value, value)
        step = choose(accept, trial_step, step)
        sizes = choose(accept, trial_sizes, sizes)
        damping = torch.where(accept, 1.0, torch.where(active, 0.3 * damping, damping))
    return result
