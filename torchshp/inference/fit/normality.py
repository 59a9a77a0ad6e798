"""What the shape of the objective at its maximum says of θ's uncertainty (Nagy, 2008, chapters 2 and 3)."""

import torch
from torch import Tensor

from torchshp.inference.fit.curvature import curvature as one_sided_curvature
from torchshp.inference.fit.estimates import estimates
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics import linalg

_STEP = 0.01
FLAT = 0.01
"""Below this curvature on the log scale, a standard error of 10, a direction counts as flat."""


def hessian(problem: Problem, theta: Tensor, mode: Tensor) -> Tensor:
    """Minus the Hessian [B, F, F] of the objective in the free entries, by central differences of its gradient."""
    forward, backward = (one_sided_curvature(problem, theta, mode, step) for step in (_STEP, -_STEP))
    return (forward + backward) / 2


def invert(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse over the directions that are not flat, and marks of the entries that move along one that is."""
    values, vectors = linalg.eigh(curvature)
    curved = values > FLAT
    inverse = (vectors * torch.where(curved, 1 / values, 0.0)[:, None]) @ vectors.mT
    return inverse, (vectors.square() * ~curved[:, None]).sum(-1) > 0.01


def log_variance_slope(problem: Problem, theta: Tensor, mode: Tensor) -> Tensor:
    """∂ log σ̂²/∂θ, [B, F]."""

    def log_variance(shift: Tensor) -> Tensor:
        return estimates(problem, theta + shift, mode)[1].log()

    shifts = _STEP * linalg.identity(theta)[problem.structure.layout.free]
    return torch.stack([log_variance(shift) - log_variance(-shift) for shift in shifts], -1) / (2 * _STEP)


def non_normality(
    problem: Problem, theta: Tensor, mode: Tensor, curvature: Tensor, used: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Kass and Slate's (1994) measure on the log scale, the power that minimises it, and its value there.

    With V the inverse curvature over the entries `used`, [B, F], and t_k = Σ V_ij l_ijk, the measure is tᵀVt/d².
    Raising every parameter to the power λ adds λ(2 + Σ_i V_ii H_ik) to t_k, so the best λ has a closed form.
    """
    pair = used[:, :, None] & used[:, None]
    count = used.sum(-1).clamp_min(1)
    curvature = curvature * pair
    inverse = invert(curvature + torch.diag_embed(~used))[0] * pair
    third = [
        hessian(problem, theta - shift, mode) - hessian(problem, theta + shift, mode)
        for shift in 3 * _STEP * linalg.identity(theta)[problem.structure.layout.free]
    ]
    skew = (torch.stack(third, 1) * inverse[:, None]).sum((-2, -1)) / (6 * _STEP) * used
    gain = (2 + (inverse.diagonal(dim1=-2, dim2=-1)[..., None] * curvature).sum(1)) * used

    def form(left: Tensor, right: Tensor) -> Tensor:
        return (left[:, :, None] * inverse * right[:, None]).sum((-2, -1)) / count.square()

    power = -form(skew, gain) / form(gain, gain).clamp_min(1e-300)
    best = skew + power[:, None] * gain
    return form(skew, skew), power, form(best, best)
