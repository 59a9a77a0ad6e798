"""Nagy's (2008) fast Bayesian inference: θ drawn from the normal approximation at the posterior's mode."""

import torch
from torch import Tensor

from torchshp.inference import laplace
from torchshp.inference.observations import Observations
from torchshp.inference.search import Objective
from torchshp.inference.structure import Structure
from torchshp.numerics import linalg
from torchshp.numerics.batch import indices
from torchshp.numerics.elementary import Random

LEAST_CURVATURE = 0.5
"""Flat directions are given this curvature, or their draws would land where the posterior is negligible."""
_PARAMETER_STREAM = 3


def hessian(structure: Structure, data: Observations, theta: Tensor, mode: Tensor, step: float) -> Tensor:
    """Minus the Hessian [B, F, F] of the log posterior in the F free entries of θ, from differences of its gradient."""
    free = indices(structure.layout.free)
    shifts = torch.cat([theta.new_zeros(1, theta.shape[1]), step * linalg.identity(theta)[free]])
    owner = torch.arange(len(theta), device=theta.device).repeat_interleave(len(shifts))
    points, rows = (theta[:, None] + shifts).flatten(0, 1), torch.arange(len(owner), device=theta.device)
    gradient = Objective(structure, data, owner)(rows, points, mode[owner])[1][:, free].unflatten(0, (len(theta), -1))
    rough = (gradient[:, 1:] - gradient[:, :1]) / step
    return (rough + rough.mT) / 2


def covariance_root(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric root of the inverse curvature, which rounding cannot rotate, and the log of its determinant."""
    values, vectors = linalg.eigh(curvature)
    values = values.nan_to_num(1e12).clamp_min(LEAST_CURVATURE)
    return (vectors * values.rsqrt()[:, None]) @ vectors.mT, values.log().sum(-1) / -2


def log_posterior(structure: Structure, data: Observations, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The search's objective [K], up to a constant, and the latent's mode."""
    density = structure.density(theta, data)
    mode = laplace.find_mode(density, guess, max_steps=10)
    value = laplace.value(density, mode, data.active.sum(-1))
    return value + (structure.estimator.method == "posterior") * structure.layout.log_prior(theta)[0], mode


def draw(
    structure: Structure,
    data: Observations,
    centre: Tensor,
    mode: Tensor,
    peak: Tensor,
    root: Tensor,
    lanes: Tensor,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """One θ for each row, with its latent mode. Consecutive lanes are antithetic pairs, and lane −1 is the centre.

    A single draw from where the posterior is negligible can ruin a prediction. So one whose log posterior falls from
    `peak` much further than the quadratic says is pulled back towards the centre.
    """
    count = int(lanes.max()) // 64 + 1
    random = Random(seed, _PARAMETER_STREAM, centre.device)
    normal = (
        torch.cat([random.antithetic(64, root.shape[-1]) for _ in range(max(count, 1))])[lanes] * (lanes >= 0)[:, None]
    )
    step = torch.zeros_like(centre)
    step[:, structure.layout.free] = (root * normal[:, None]).sum(-1)
    expected = normal.square().sum(-1) / 2
    rows, modes = indices(lanes >= 0), mode.clone()
    for _ in range(6):
        if len(rows) == 0:
            break
        value, modes[rows] = log_posterior(structure, data.take(rows), centre[rows] + step[rows], mode[rows])
        fall = (peak[rows] - value).nan_to_num(torch.inf)
        far = indices(fall > 1.5 * expected[rows] + 2)
        rows = rows[far]
        step[rows] *= (expected[rows] / fall[far]).sqrt().clamp(0.3, 0.8)[:, None]
    step[rows], modes[rows] = 0, mode[rows]
    return centre + step, modes
