"""Which inputs matter when they depend on one another: Shapley effects (Owen, 2014)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.distributions import Distributions
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.inputs import Inputs
from torchshp.analysis.integration import Function, Integrator, scale_of, shares_of
from torchshp.analysis.noise import outcomes
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar

_ENOUGH_ROWS = 500


@dataclass(frozen=True)
class ShapleyEffects:
    """Shares of the output's variance. Intervals hold the emulator's uncertainty and the error of integration.

    Attributes:
        effects: [..., d]. They sum to 1. What inputs explain together, by interaction or dependence, is shared equally.
        input_names: The model's, or None.
        output_names: The model's, or None.
        noise_share: [...], if the effects are those of one run: the part of that sum which is scatter between runs.
        log: Whether they are of the logarithm of the output.
    """

    effects: Estimate
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    noise_share: Estimate | None
    log: bool


@torch.no_grad()
def shapley(
    model: Surrogate,
    bounds: ArrayLike | None = None,
    *,
    distributions: Distributions | None = None,
    log: bool = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 256,
    num_draws: int = 256,
    seed: int = 0,
) -> ShapleyEffects:
    """The Shapley effect of each input. The cost grows in proportion to their number.

    The arguments are those of `sobol`, and the inputs may be dependent: a `Joint`, or a frame or an array of samples.
    """
    domain = require_scalar(model).domain
    inputs = Inputs(model, bounds, distributions)
    level = data.require_probability(level, "level")
    num_points = data.require_count(num_points, "num_points", 16)
    seed = data.require_count(seed, "seed", 0)
    (outcome,) = outcomes([model], noisy)
    inputs.warn_if_outside(model)
    rows = min((each.count for each in inputs.copulas if len(each.columns) > 1), default=math.inf)
    if rows < _ENOUGH_ROWS:
        warn(
            f"A sample of {rows} rows shows only roughly how its inputs depend on one another. An effect can be off by "
            f"about {rows**-0.5:.1g}, which the intervals leave out. Give more rows, or describe the inputs by a Joint."
        )
    integrator = Integrator(outcome, inputs, scale_of(model, log), num_draws, seed)
    moments = integrator(partial(_contributions, inputs), num_points, 8 * num_points)[..., 0, :]
    shares = shares_of(moments[..., :-2], moments)
    shares = shares / shares.sum(-1, keepdim=True).clamp_min(1)
    effects = Estimate.of(shares[..., : inputs.size], level)
    noise = Estimate.of(shares[..., -1], level) if outcome.noisy else None
    return blank(ShapleyEffects(effects, domain.names, model.output_names, noise, log), effects.value.isnan().any(-1))


def _contributions(inputs: Inputs, function: Function, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """[..., r, d + 2]: each input's part of the variance, the whole, and the mean square.

    A walk from a to b redraws the inputs one by one, in a random order, given those that are left. Half the squared
    change from a estimates the variance that the inputs redrawn so far account for, and each input is credited with
    its step's increase. That is Goda's (2021) estimator, with conditional draws.
    """
    turns = _turns(a)
    steps = torch.arange(a.shape[-1] + 1, device=a.device)
    walk = inputs.conditional(a, b, turns >= steps[:, None, None])
    values = function(walk.flatten(0, 1)).unflatten(-1, walk.shape[:2])
    halves = (values - values[..., :1, :]).square() / 2
    increases = halves.diff(dim=-2)
    credits = increases.gather(-2, turns.T.expand_as(increases))
    return (torch.cat([credits, halves[..., -1:, :], values[..., :1, :].square()], -2) * weights).mean(-1)


def _turns(points: Tensor) -> Tensor:
    """[N, d], the place of each input in a random order. The same points always get the same orders."""
    seed = int(points[0].sum() * 2**40)
    return torch.as_tensor(np.random.default_rng(seed).random(points.shape).argsort(-1), device=points.device)
