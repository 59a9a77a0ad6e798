"""The curvature of the objective in θ, and the normal approximation that it gives."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.fit.fitting import Fit
from torchshp.inference.fit.search import loss
from torchshp.inference.likelihood.laplace import QUICK_NEWTON_STEPS
from torchshp.inference.problem.problem import Problem
from torchshp.numerics import linalg
from torchshp.numerics.batch import indices

LEAST_CURVATURE = 0.5
"""Flat directions are given this curvature, or their draws would land where the posterior is negligible."""


class Spread(NamedTuple):
    """θ's approximate posterior covariance, in its F free entries."""

    root: Tensor  # [B, F, F]: the symmetric root, which rounding cannot rotate
    log_volume: Tensor  # [B]: the log of the root's determinant

    @classmethod
    def of(cls, curvature: Tensor) -> "Spread":
        values, vectors = linalg.eigh(curvature)
        values = values.nan_to_num(1e12).clamp_min(LEAST_CURVATURE)
        return cls((vectors * values.rsqrt()[:, None]) @ vectors.mT, values.log().sum(-1) / -2)


def spread_of(fit: Fit) -> Spread:
    """With many runs the differences are too dear, and the search's own estimate will do."""
    if not fit.problem.has_many_runs:
        return Spread.of(curvature(fit.problem, fit.theta, fit.mode))
    free = fit.problem.structure.layout.free
    return Spread.of(torch.linalg.inv_ex(fit.inverse_hessian[:, free][:, :, free])[0])


def curvature(problem: Problem, theta: Tensor, mode: Tensor, step: float = 0.02) -> Tensor:
    """Minus the Hessian [B, F, F] of the objective in the free entries of θ, from differences of its gradient."""
    pieces = problem.pieces(len(theta), problem.structure.layout.size + 1)
    return torch.cat([_differences(problem.take(rows), theta[rows], mode[rows], step) for rows in pieces])


def _differences(problem: Problem, theta: Tensor, mode: Tensor, step: float) -> Tensor:
    free = indices(problem.structure.layout.free)
    shifts = torch.cat([theta.new_zeros(1, theta.shape[1]), step * linalg.identity(theta)[free]])
    points = (theta[:, None] + shifts).flatten(0, 1)
    rows = torch.arange(len(points), device=theta.device)
    owner = rows // len(shifts)
    gradient = loss(problem, owner, QUICK_NEWTON_STEPS, rows, points, mode[owner])[1]
    gradient = gradient[:, free].unflatten(0, (len(theta), -1))
    rough = (gradient[:, 1:] - gradient[:, :1]) / step
    return (rough + rough.mT) / 2
