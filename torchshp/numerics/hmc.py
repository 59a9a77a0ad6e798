"""Hamiltonian Monte Carlo: many short chains for each density of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchshp.numerics.batch import choose
from torchshp.numerics.elementary import Random

_TARGET_ACCEPTANCE = 0.75


def sample(
    log_density: Callable[[Tensor], tuple[Tensor, Tensor]],
    centre: Tensor,
    root: Tensor,
    random: Random,
    *,
    chains: int,
    transitions: int,
    leaps: int,
) -> Tensor:
    """The last state, [K, chains, J], of chains that start at `centre`, [K, J].

    `log_density` maps such states to values and gradients. `root`, [K, J, J], has rootᵀ root near the covariance.
    Every density sees the same random numbers and tunes a step size of its own, so none depends on another.
    """
    point = centre[:, None].repeat(1, chains, 1)
    value, gradient = log_density(point)
    force = gradient @ root.mT
    size = centre.new_full((len(centre), 1, 1), 0.35)
    for _ in range(transitions):
        initial = random.normal(chains, centre.shape[-1])
        # Chains differ in step size, so that some always move and none is caught in a periodic orbit.
        step = size * (0.5 + random.uniform(chains, 1))
        trial = point
        momentum = torch.addcmul(initial, step / 2, force)
        for leap in range(leaps):
            trial = torch.addcmul(trial, step, momentum @ root)
            trial_value, gradient = log_density(trial)
            trial_force = gradient @ root.mT
            momentum = torch.addcmul(momentum, step, trial_force, value=1 if leap + 1 < leaps else 0.5)
        gain = trial_value - value + (initial.square().sum(-1) - momentum.square().sum(-1)) / 2
        probability = gain.clamp_max(0).exp().nan_to_num(0.0)
        accept = random.uniform(chains) < probability
        point = choose(accept, trial, point)
        value = choose(accept, trial_value, value)
        force = choose(accept, trial_force, force)
        # Rounding the rate keeps the feedback from amplifying rounding errors.
        rate = (16 * probability.mean(-1)).round() / 16
        size = size * (1.5 * (rate - _TARGET_ACCEPTANCE)).exp()[:, None, None]
    return point
