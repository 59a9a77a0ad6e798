"""The curvature of the objective in θ, and the normal approximation that it gives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.inference.fit import small_sample
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.fit.search import loss
from torchshp.inference.likelihood.laplace import QUICK_NEWTON_STEPS
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows, indices

LEAST_CURVATURE = 0.5
"""Flat directions are given this curvature, or their draws would land where the posterior is negligible."""
_FEW_ENTRIES = 4
_NARROWEST = 0.01  # A narrower valley bends, and so holds more of the posterior than its curvature at one point says.


@dataclass
class Spread(Rows):
    """θ's approximate posterior covariance, in its F free entries."""

    root: Tensor  # [B, F, F]: the symmetric root, which rounding cannot rotate
    log_volume: Tensor  # [B]: the log of the root's determinant, with no direction narrower than `_NARROWEST`

    @classmethod
    def of(cls, curvature: Tensor) -> "Spread":
        values, vectors = linalg.eigh(curvature)
        values = values.nan_to_num(1e12).clamp_min(LEAST_CURVATURE)
        return cls((vectors * values.rsqrt()[:, None]) @ vectors.mT, (1 / values + _NARROWEST**2).log().sum(-1) / 2)


def spread_of(fit: Fit) -> Spread:
    """With many runs and no average information, differences cost too much, and the search's own estimate will do."""
    if fit.problem.has_many_runs and not fit.problem.objective.has_curvature(fit.problem):
        free = fit.problem.structure.layout.free
        return Spread.of(torch.linalg.inv_ex(fit.inverse_hessian[:, free][:, :, free])[0])
    return spread_at(fit.problem, fit.theta, fit.mode)


def spread_at(problem: Problem, theta: Tensor, mode: Tensor) -> Spread:
    """By the average information, or by differences if there is none or θ is so short that they cost little."""
    return small_sample.apart(problem, lambda own, rows: _spread(own, theta[rows], mode[rows]))


def _spread(problem: Problem, theta: Tensor, mode: Tensor) -> Spread:
    free = indices(problem.structure.layout.free)
    if not problem.objective.has_curvature(problem) or (len(free) <= _FEW_ENTRIES and not problem.has_many_runs):
        return Spread.of(curvature(problem, theta, mode))
    parts = []
    for rows in problem.pieces(len(theta)):
        found = problem.objective.evaluate(problem.take(rows), theta[rows], mode[rows], QUICK_NEWTON_STEPS).curvature
        assert found is not None
        parts.append(found[:, free[:, None], free])
    return Spread.of(torch.cat(parts))


def curvature(problem: Problem, theta: Tensor, mode: Tensor, step: float = 0.02) -> Tensor:
    """Minus the Hessian [B, F, F] of the objective in the free entries of θ, from differences of its gradient."""
    free = indices(problem.structure.layout.free)
    shifts = torch.cat([theta.new_zeros(1, theta.shape[1]), step * linalg.identity(theta)[free]])
    points = (theta[:, None] + shifts).flatten(0, 1)
    rows = torch.arange(len(points), device=theta.device)
    owner = rows // len(shifts)
    gradients = [
        loss(problem, owner, QUICK_NEWTON_STEPS, rows[piece], points[piece], mode[owner[piece]]).gradient
        for piece in problem.pieces(len(points))
    ]
    gradient = torch.cat(gradients)[:, free].unflatten(0, (len(theta), -1))
    rough = (gradient[:, 1:] - gradient[:, :1]) / step
    return (rough + rough.mT) / 2
