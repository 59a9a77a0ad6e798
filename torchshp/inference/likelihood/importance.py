"""Importance sampling of the latent about its mode, and the likelihood that it gives."""

import math

import torch
from torch import Tensor

from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.density import Density
from torchshp.numerics import linalg, newton
from torchshp.numerics.elementary import Random

STREAM = 1


def propose(density: Density, mode: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draws v* + C u with CCᵀ the inverse curvature, their log weights, and the curvature's factor."""
    lower = linalg.repaired_cholesky(density.curvature(mode)[2], floor=1.0)
    latent = mode[:, None] + normal @ linalg.invert_lower(lower)
    log_weight = density.regress(latent).value + (normal.square().sum(-1) - linalg.log_determinant(lower)[:, None]) / 2
    return latent, log_weight, lower


def log_likelihood(density: Density, guess: Tensor, count: int, seed: int) -> Tensor:
    """log ∫ exp f(v) dv / (2π)^(J/2), [K], by importance sampling with common random numbers. It is differentiable."""
    if density.num_knots == 0:
        return density.regress(guess[:, None]).value[:, 0]
    mode = tracked_mode(density, guess)
    normal = Random(seed, STREAM, mode.device).antithetic(count, density.num_knots)
    return tracked_proposal(density, mode, normal)[1].logsumexp(-1) - math.log(count)


def tracked_mode(density: Density, guess: Tensor) -> Tensor:
    """v*, with its derivative. At the mode a Newton step has length zero, and its derivative is the mode's own."""
    mode = laplace.find_mode(density, guess, tolerance=1e-9)
    _, gradient, curvature = density.leading().curvature(mode[:, : density.mode_size])
    step = newton.newton_step(gradient, curvature.detach())
    return mode + torch.nn.functional.pad(step, (0, density.num_knots - step.shape[1]))


def tracked_proposal(density: Density, mode: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`propose`. A draw that overflows has no weight, but would put NaN in a gradient, so the mode stands in for it."""
    with torch.no_grad():
        lost = ~propose(density, mode, normal)[1].isfinite()
    latent, log_weight, lower = propose(density, mode, normal.masked_fill(lost[..., None], 0))
    return latent, log_weight.masked_fill(lost, -torch.inf), lower
