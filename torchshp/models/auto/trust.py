"""How much the runs can prove, to judge by where they lie and by nothing else.

Runs are x, [B, n, d], in any units, with a `mask`, [B, n]. docs/method.md says how the constants were set.
"""

import torch
from scipy.stats import qmc
from torch import Tensor

from torchshp.inference.predict.discrepancy import Discrepancy
from torchshp.space.encoding import span

_ENOUGH_LEVELS = 5.0  # for each input that varies
_MOST_INPUTS = 8  # Of many inputs, few matter.
_STEEPNESS = 3.5
_FOLD_POWER = 3.3
_PROBES = 256
_SEEN, _UNSEEN = 0.0018, 0.003  # The discrepancy's mean variance for each effective run, where it begins and is whole
_NOVELTY = 3.0
_BETWEEN_LEVELS = 0.11  # of the outputs' variance, shared by the inputs, with three levels or fewer
_MANY_LEVELS = 5.5  # From here on the doubt between levels is too small to be worth working out.


def levels(x: Tensor, mask: Tensor) -> Tensor:
    """[B, d]: each input's effective number of gaps between levels, or NaN if it never varies.

    It is 1/Σ gap², with the gaps as shares of the range. So values that are shared or clustered count once.
    """
    lower, upper = span(x, mask).split(1, 1)
    gaps = torch.where(mask[..., None], x, lower).sort(1).values.diff(dim=1) / (upper - lower)
    return 1 / gaps.square().sum(1)


def _typical(levels: Tensor) -> Tensor:
    return levels.log().nanmean(-1).exp().nan_to_num(1.0)


def _varying(levels: Tensor) -> Tensor:
    return levels.isfinite().sum(-1).clamp_min(1)


def _over_the_range(x: Tensor, mask: Tensor) -> tuple[Discrepancy, Tensor]:
    """The term of all the inputs, with unit variance, and its mean variance over the runs' range."""
    term = Discrepancy.of(x, mask, x.new_ones(len(x)))
    probes = term.from_unit(x.new_tensor(qmc.Sobol(x.shape[-1], rng=0).random(_PROBES)))
    return term, term.variances(probes).mean(-1)


def unseen(x: Tensor, mask: Tensor) -> Tensor:
    """[B], from 0 to 1: how much of the runs' range is far from all of them, for their number."""
    term, variance = _over_the_range(x, mask)
    per_run = variance / term.effective_runs().clamp_min(1)
    return ((per_run - _SEEN) / (_UNSEEN - _SEEN)).clamp(0, 1)


def is_beyond_checking(x: Tensor, mask: Tensor) -> Tensor:
    """[B]: whether much is unseen, and new points are much further from the runs than those are from one another."""
    term, variance = _over_the_range(x, mask)
    held_out = term.held_out_variances(x.nan_to_num(0.0, 0.0, 0.0)).masked_fill(~mask, torch.nan).nanmean(-1)
    return (unseen(x, mask) > 0.25) & (variance > _NOVELTY * held_out)


def discrepancy_shares(x: Tensor, mask: Tensor) -> Tensor:
    """[B, 1 + d]: the variance of the term of all the inputs, and then of each one's own, over the outputs'."""
    each = levels(x, mask)
    between = _BETWEEN_LEVELS * (2 / each).pow(4).clamp_max(1) / _varying(each)[:, None]
    return torch.cat([unseen(x, mask)[:, None], torch.where(each < _MANY_LEVELS, between, 0)], -1)


def output_variance(y: Tensor, mask: Tensor) -> Tensor:
    """[B]."""
    y = y.masked_fill(~mask, torch.nan)
    return (y - y.nanmean(-1, keepdim=True)).square().nanmean(-1).nan_to_num(0.0)


def discrepancy(x: Tensor, y: Tensor, mask: Tensor, shares: Tensor) -> list[Discrepancy]:
    """The terms that any member has a share in."""
    variance = output_variance(y, mask)
    columns = zip([None, *range(x.shape[2])], shares.unbind(-1), strict=True)
    return [Discrepancy.of(x, mask, variance * share, column) for column, share in columns if share.any()]


def trust(levels: Tensor, unseen: Tensor, contrasts: int = 0) -> Tensor:
    """[B], from 0 to 1: how far the evidence can be believed. With few levels a flexible structure fits anything.

    Each of the `contrasts` among the levels of categories counts as one more input.
    """
    per_input = _typical(levels) / (_varying(levels) + contrasts).clamp_max(_MOST_INPUTS)
    return (per_input / _ENOUGH_LEVELS).pow(_STEEPNESS).clamp_max(1) * (1 - unseen)


def log_weights(trust: Tensor, scores: Tensor, fold_crps: Tensor, odds: Tensor) -> Tensor:
    """[B, structures]. What the evidence's `scores` cannot be trusted for goes by the folds and the prior `odds`."""
    trust = trust[:, None]
    return trust * scores + (1 - trust) * (odds.log() - _FOLD_POWER * fold_crps.log())


def widening(trust: Tensor, usual: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """[B]: the factor on every spread, which is the `usual` one where the evidence is trusted.

    Elsewhere it depends more on how alone the winner is. With few levels the draws of θ already spread widely.
    """
    untrusted = (0.9 * weights.square().sum(-1) - 0.44).exp() * (_typical(levels) / 8) ** 0.18
    return usual**trust * untrusted ** (1 - trust)
