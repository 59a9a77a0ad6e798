"""The run that would tell most about which side of a threshold the output is on."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshp.design.pool import Pool
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random

_UNCERTAIN_POINTS = 192
_NODES = 8
_STREAM = 65
_NEAREST = 1e-4  # A point this near a run, as a share of the bounds, has nothing new to tell.

Screen = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From candidates [..., m, d] to the nearest that could be run, and marks of those that can."""


def next_run(
    model: Surrogate,
    points: Tensor,
    log_weights: Tensor | float,
    margin: Tensor,
    others: Tensor,
    seed: int,
    screen: Screen | None = None,
) -> Tensor:
    """Stepwise uncertainty reduction, with the prediction taken to be normal.

    A point `margin` standard deviations from the threshold is above it with probability p, with variance p(1 − p).
    A run whose output has correlation ρ with it is expected to lower that by (1/2π) ∫ exp(−margin² / (1 + sin t)) dt,
    from 0 to asin ρ². The sum over the points is estimated from a priority sample of the uncertain ones. Those
    and the `others` are the candidates.
    """
    log_uncertainty = log_weights + torch.special.log_ndtr(margin) + torch.special.log_ndtr(-margin)
    log_uncertainty = log_uncertainty.masked_fill(_has_been_run(model, points), -math.inf)
    priority = log_uncertainty - Random(seed, _STREAM, points.device).uniform(points.shape[-2]).log()
    priority, chosen = priority.topk(_UNCERTAIN_POINTS + 1)
    log_weight = (priority[..., -1:] - log_uncertainty.gather(-1, chosen[..., :-1])).clamp_min(0)
    log_weight = log_weight + (log_weights + torch.zeros_like(margin)).gather(-1, chosen[..., :-1])
    margin = margin.gather(-1, chosen[..., :-1])
    uncertain = points.take_along_dim(chosen[..., :-1, None], -2)
    candidates = torch.cat([uncertain, others], -2)
    is_allowed = torch.ones_like(candidates[..., 0], dtype=torch.bool)
    if screen is not None:
        nearest, is_allowed = screen(candidates)
        candidates = torch.cat([uncertain, nearest], -2)
        is_allowed = torch.nn.functional.pad(is_allowed, (_UNCERTAIN_POINTS, 0))
        if not is_allowed.any(-1).all():
            raise ValueError("None of the runs that would narrow the answer can be made. Widen bounds or `feasible`.")

    covariance = model.predict(candidates).covariance()
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(TINY**0.5)
    shared = (covariance.square() / variance[..., None] / variance[..., None, :])[..., :_UNCERTAIN_POINTS]
    end = shared.clamp(TINY, 1).asin()
    log_gain = torch.full_like(end[..., 0], -math.inf)
    for node in range(_NODES):
        log_height = -margin.square()[..., None, :] / (1 + (end * (node + 0.5) / _NODES).sin())
        log_gain = log_gain.logaddexp((log_weight[..., None, :] + end.log() + log_height).logsumexp(-1))
    log_gain = log_gain.nan_to_num(-1e299, neginf=-1e299).masked_fill(_has_been_run(model, candidates), -1e300)
    log_gain = log_gain.masked_fill(~is_allowed, -math.inf)
    return candidates.take_along_dim(log_gain.argmax(-1)[..., None, None], -2)


def _has_been_run(model: Surrogate, points: Tensor) -> Tensor:
    pool = Pool(points, Traits(model).domain)
    pool.occupy(model.x, model.mask)
    return pool.distance < _NEAREST
