"""The width of `emulate`'s intervals: a factor on every spread, and variance for what the design cannot show."""

from typing import Any

import torch
from torch import Tensor

from torchshp.inference.predict.discrepancy import Discrepancy
from torchshp.models.auto.design import Design, step
from torchshp.models.auto.policy import Policy
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import ordered_mask, ordered_x, output_variance

_NEGLIGIBLE = 1e-3  # A share of the outputs' variance that is not worth the time that its term takes


def inflation(weights: Tensor, design: Design, policy: Policy) -> Tensor:
    """[B]. Candidates that share the weight widen the intervals by disagreeing. A lone one has no such check.

    With few runs for each input, the estimates of θ flatter every candidate.
    """
    alone = policy.inflation_alone * weights.square().sum(-1)
    return (policy.log_inflation + alone + policy.inflation_scarce * design.scarcity).exp()


def rates_beyond(inputs: Any, policy: Policy) -> tuple[Any, Any]:
    """The growth of a spread, and the rise of the volatility's ceiling. In many inputs, a spread is wide already."""
    decay = inputs**policy.growth_decay
    return policy.growth / decay, policy.rise / decay


def discrepancy_shares(design: Design, policy: Policy) -> Tensor:
    """[B, 1 + d]: the variance of the term of all the inputs, and then of each one's own, over the outputs'."""
    unexplored = policy.unexplored_share * step(design.gaps / policy.wide_gaps)
    unexplored = unexplored + (1 - design.joint_variation).clamp_min(0).pow(8)  # Interactions may be of any size.
    between = policy.between_levels_share * (2 / design.levels).pow(6).clamp_max(1).nan_to_num(0.0)
    between = between / design.levels.isfinite().sum(-1, keepdim=True).clamp_min(1).square()
    return (torch.cat([unexplored[:, None], between], -1) - _NEGLIGIBLE).clamp_min(0) * (design.size > 0)[:, None]


def discrepancy(runs: Runs, shares: Tensor) -> list[Discrepancy]:
    """The terms that any member has a share in."""
    x, mask, variance = ordered_x(runs), ordered_mask(runs), output_variance(runs)
    columns = zip([None, *range(runs.inputs)], shares.unbind(-1), strict=True)
    terms = [Discrepancy.of(x, mask, variance * share, column) for column, share in columns if share.any()]
    for term in terms:
        term.axes = runs.domain.map(runs.flat).axes
    return terms
