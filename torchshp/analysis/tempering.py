"""Sequential Monte Carlo from a standard normal prior to a posterior, for a batch of problems."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshp.numerics import linalg, progress
from torchshp.numerics.elementary import Random

_MOVES = 4
_MAX_STAGES = 60
_BISECTIONS = 40


def sample_posterior(log_likelihood: Callable[[Tensor], Tensor], particles: Tensor, random: Random) -> Tensor:
    """Carry `particles`, [..., N, P], from the prior to the posterior. `log_likelihood` maps them to [..., N].

    The likelihood's power rises from 0 to 1 in steps that each halve the effective sample size.
    """
    values = log_likelihood(particles)
    count = particles.shape[-2]
    power = torch.zeros_like(values[..., :1])
    for _ in progress.track(range(_MAX_STAGES), "Calibrating"):
        finished = bool((power >= 1).all())
        step = _step(values, 1 - power)
        power = torch.where(step >= 1 - power, 1, power + step)
        grid = (torch.arange(count, device=values.device) + random.uniform(*power.shape)) / count
        chosen = torch.searchsorted((step * values).softmax(-1).cumsum(-1), grid).clamp_max(count - 1)
        particles = particles.take_along_dim(chosen[..., None], -2)
        values = values.gather(-1, chosen)
        for _ in range(_MOVES + particles.shape[-1] // 2):
            particles, values = _move(log_likelihood, particles, values, power, random)
        if finished:
            return particles
    raise RuntimeError(
        "The calibration did not converge: the field data are far from anything the model gives. Check their units, "
        "raise `noise_std`, or set `discrepancy=True`."
    )


def _step(values: Tensor, most: Tensor) -> Tensor:
    def keeps_half(step: Tensor) -> Tensor:
        return (step * values).softmax(-1).square().sum(-1, keepdim=True) <= 2 / values.shape[-1]

    low = torch.full_like(most, -70.0)
    high = torch.zeros_like(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fine = keeps_half(most * middle.exp())
        low = torch.where(fine, middle, low)
        high = torch.where(fine, high, middle)
    return torch.where(keeps_half(most), most, most * low.exp())


def _move(
    log_likelihood: Callable[[Tensor], Tensor], particles: Tensor, values: Tensor, power: Tensor, random: Random
) -> tuple[Tensor, Tensor]:
    """One Metropolis step that leaves a normal fit to the particles invariant, from a nudge to a fresh draw."""
    centre = particles.mean(-2, keepdim=True)
    centred = particles - centre
    root = linalg.cholesky(1.5 * centred.mT @ centred / particles.shape[-2], 1e-14)[0]
    white = torch.linalg.solve_triangular(root.mT, centred, upper=True, left=False)
    angle = math.pi / 2 * random.uniform(*values.shape, 1) ** 1.5
    moved = angle.cos() * white + angle.sin() * random.normal(*particles.shape)
    trial = centre + moved @ root.mT
    tried = log_likelihood(trial)
    log_ratio = power * (tried - values) + (particles**2 - trial**2 + moved**2 - white**2).sum(-1) / 2
    accept = random.uniform(*values.shape).log() < log_ratio
    return torch.where(accept[..., None], trial, particles), torch.where(accept, tried, values)
