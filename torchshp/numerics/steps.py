"""Two ways for a batch of minimisations to choose their steps, and to learn from how each step went."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows, choose

FIRST_DAMPING = 3.0
FIRST_GROWTH = 3.0


class Trial(NamedTuple):
    """A step, and what it did."""

    step: Tensor  # [K, P]
    slope: Tensor  # [K]: the change in value that the gradient predicted
    change: Tensor  # [K], in value
    gradient_change: Tensor  # [K, P]
    curvature: Tensor | None  # [K, P, P], at the new point
    accept: Tensor  # [K]


@dataclass
class StepRule(Rows):
    def direction(self, gradient: Tensor) -> Tensor:
        """The step to the minimum of its quadratic model."""
        raise NotImplementedError

    def shorten(self, direction: Tensor, longest_step: Tensor) -> Tensor:
        """The step to try."""
        raise NotImplementedError

    def learn(self, trial: Trial, direction: Tensor) -> Self:
        raise NotImplementedError

    def inverse_hessian(self) -> Tensor:
        raise NotImplementedError


@dataclass
class LineSearch(StepRule):
    """BFGS, which learns all the curvature from the gradients."""

    inverse: Tensor  # [K, P, P]
    length: Tensor  # [K], of the next step over the direction's

    def direction(self, gradient: Tensor) -> Tensor:
        return -_times(self.inverse, gradient)

    def shorten(self, direction: Tensor, longest_step: Tensor) -> Tensor:
        return torch.minimum(self.length[:, None], _room(direction, longest_step)) * direction

    def learn(self, trial: Trial, direction: Tensor) -> Self:
        bend = (trial.gradient_change * trial.step).sum(-1)
        is_curved = trial.accept & (bend > -1e-3 * trial.slope)
        # The update of the inverse Hessian, written as H + s wᵀ + w sᵀ.
        mapped = _times(self.inverse, trial.gradient_change) / bend[:, None]
        w = (((mapped * trial.gradient_change).sum(-1) + 1) / (2 * bend))[:, None] * trial.step - mapped
        half = trial.step[:, :, None] * w[:, None]
        # After a rejection go to the minimum of the parabola; where no curvature showed, stride further.
        parabola = (trial.slope / (2 * (trial.slope - trial.change))).nan_to_num(0.0).clamp(0.1, 0.5)
        length = (trial.step.abs().amax(-1) / direction.abs().amax(-1)).nan_to_num(1.0)
        length = torch.where(is_curved, 1.0, length * torch.where(trial.accept, 3.0, parabola))
        return type(self)(choose(is_curved, self.inverse + half + half.mT, self.inverse), length)

    def inverse_hessian(self) -> Tensor:
        return self.inverse


@dataclass
class Marquardt(StepRule):
    """For an objective that offers a curvature. Damping shortens a step where that is flat, and not where it is stiff.

    So it follows a narrow, bent valley, where a line search would shorten the step back to the valley's floor too.
    The curvature on offer is averaged with the running estimate, and then made to agree with the last two gradients.
    """

    curvature: Tensor  # [K, P, P]
    metric: Tensor  # [K, P, P], in which a step's length is measured
    damping: Tensor  # [K]
    growth: Tensor  # [K], of the damping at the next rejection

    @classmethod
    def of(cls, curvature: Tensor, metric: Tensor) -> Self:
        ones = curvature.new_ones(len(curvature))
        return cls(curvature, metric.expand_as(curvature), FIRST_DAMPING * ones, FIRST_GROWTH * ones)

    def direction(self, gradient: Tensor) -> Tensor:
        damped = torch.addcmul(self.curvature, self.metric, self.damping[:, None, None])
        lower, info = torch.linalg.cholesky_ex(damped)
        step = torch.cholesky_solve(-gradient[..., None], lower)[..., 0]
        return step.masked_fill(info[:, None] > 0, torch.nan)  # It will be rejected, which raises the damping.

    def shorten(self, direction: Tensor, longest_step: Tensor) -> Tensor:
        return _room(direction, longest_step).clamp_max(1) * direction

    def learn(self, trial: Trial, direction: Tensor) -> Self:
        assert trial.curvature is not None
        step = trial.step
        predicted = torch.add(trial.slope, (_times(self.curvature, step) * step).sum(-1), alpha=0.5)
        # Nielsen's (1999) rule: the better the model predicted the change, the less damping.
        relief = (1 - (2 * trial.change / predicted - 1) ** 3).clamp_min(1 / 3)
        damping = torch.where(trial.accept, self.damping * relief, (self.damping + 1) * self.growth)
        growth = (2 * self.growth).masked_fill(trial.accept, FIRST_GROWTH)

        blend = torch.lerp(self.curvature, trial.curvature, 0.5)
        mapped = _times(blend, step)
        expected = (mapped * step).sum(-1, keepdim=True)
        seen = (trial.gradient_change * step).sum(-1, keepdim=True)
        # Powell's (1978) rule keeps the BFGS update positive definite where little or no curvature showed.
        secant = torch.lerp(mapped, trial.gradient_change, 0.8 / (1 - seen / expected).clamp_min(0.8))
        vectors = torch.stack([mapped, secant], -1)
        scales = torch.stack([-expected, (secant * step).sum(-1, keepdim=True)], -1)
        updated = torch.baddbmm(blend, vectors / scales, vectors.mT)
        return type(self)(choose(trial.accept, updated, self.curvature), self.metric, damping, growth)

    def inverse_hessian(self) -> Tensor:
        return inverse_of(self.curvature)


def inverse_of(curvature: Tensor) -> Tensor:
    root = linalg.invert_lower(linalg.repaired_cholesky(curvature, 1e-2))
    return root.mT @ root


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(-1)


def _room(direction: Tensor, longest_step: Tensor) -> Tensor:
    """[K, 1]: the greatest multiple of each direction that moves no coordinate too far."""
    return (longest_step / direction.abs()).amin(-1, keepdim=True)
