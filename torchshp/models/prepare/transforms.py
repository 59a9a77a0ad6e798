"""Learning the output's transform, as the posterior mean of its bends over quick fits to a few candidates.

A bend is log(1 + p) or log(1 + q) of a `LearntTransform`: the log of the ratio of its slopes at the two ends.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort
from torchshp.inference.predict.posterior import plug_in
from torchshp.models.auto.policy import Policy
from torchshp.models.auto.priors import informed
from torchshp.models.auto.weights import excess_precision, useful_evidence
from torchshp.models.bridge.binding import bind
from torchshp.models.prepare.scales import Plain, has_enough, trial
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import working
from torchshp.numerics.elementary import TINY
from torchshp.space.encoding import span
from torchshp.space.learnt import LearntTransform
from torchshp.space.outputs import IDENTITY, LEARNT, Response, spans_decades

_EFFORT = Effort(starts=1, tolerance=0.3, max_steps=40)
_BENDS = ((0.0, 0.0), (1.5, 0.0), (3.0, 0.0), (5.0, 0.0), (0.0, 1.5), (0.0, 3.0))
_PENALISED_BEND = 4.0  # A transform that bends more than this is no less likely for it.
_SLIGHT_BEND = 0.3  # Below twice this a bend fades to nothing, since an output without a transform is quicker.
_LEVELS = 16
_TRIAL_MARGIN = 0.15
_WIDEST_MARGIN = 3.0


def learn(runs: Runs, plain: Plain, policy: Policy) -> Response:
    """The response of the runs, with each member's transform."""
    y, mask = runs.flat(runs.y), runs.flat(runs.mask)
    least, greatest = span(y[..., None], mask)[..., 0].unbind(1)
    is_tried = (greatest > least) & (greatest - least).isfinite()
    is_tried &= ~(runs.output_scale.side(y) * mask).any(-1)
    # Noise is in the units of y, about the mean of y.
    if runs.noise.is_present or not (is_tried := is_tried & has_enough(runs)).any():
        return replace(runs.response, code=runs.shaped(torch.full_like(least, IDENTITY).long()[:, None, None]))
    least, width = least.where(is_tried, 1), (greatest - least).where(is_tried, 1)
    candidates = _candidates(y.masked_fill(~mask, torch.nan), least, width)
    member, column = (candidates.isfinite().all(-1) & is_tried[:, None]).nonzero().unbind(-1)
    ends = least[member], width[member]
    tried = _response(*ends, candidates[member, column], ~is_tried[member], torch.full_like(ends[0], _TRIAL_MARGIN))
    given = Runs.of(**trial(runs, member), transform=tried.map(lambda each: each[:, None])).shared()
    pilots = (
        informed(plain(**given, kernel="radial_matern52", warp=True), policy),
        plain(**given, kernel="gaussian", warp=True, additive=runs.inputs > 1),
    )
    scores = torch.full_like(candidates[..., 0], -torch.inf)
    log_errors = torch.zeros_like(scores)
    each = torch.stack([_assess(pilot, policy) for pilot in pilots])
    scores[member, column] = each[:, 0].mean(0)
    log_errors[member, column] = each[:, 1].amin(0).nan_to_num(0, 0, 0)
    scores = scores - policy.bend_penalty * candidates.sum(-1).clamp_max(_PENALISED_BEND)
    weights = scores.nan_to_num(-1e300, -1e300, -1e300).softmax(-1) * scores.isfinite()
    bends = _net((weights[..., None] * candidates.nan_to_num(0, 0, 0)).sum(1), weights[:, -1])

    is_positive = (least > 0) & (bends[:, 0] > 0.9 * (width / least).log1p()) & (bends[:, 0] > 0)
    over_decades = is_tried & spans_decades(y.masked_fill(~mask, torch.nan))
    bends[:, 0] = bends[:, 0].maximum(0.01 * over_decades)  # The identity has no tail to keep it positive.
    # A straight tail would contradict a close fit, which is sure of how the curve goes on.
    margin = (policy.proven_error / (weights * log_errors).sum(1).exp()).clamp_max(_WIDEST_MARGIN)
    found = _response(least, width, bends, is_positive | over_decades, margin).map(lambda t: runs.shaped(t[:, None]))
    return replace(runs.response, code=found.code, learnt=found.learnt if bends.any() else None)


def _candidates(y: Tensor, least: Tensor, width: Tensor) -> Tensor:
    """[B, candidates, 2], with NaN for any that a member cannot have.

    The last two are the logarithm and the logit. If the least output is zero, or stands far below the next, the
    logarithm is also tried with shifts that go by the next.
    """
    above = (y - least[:, None]).nan_to_num(0.0)
    gap = above.masked_fill(above == 0, torch.inf).amin(-1)
    shifted = [
        (width / shift).log1p().where((least >= 0) & (least < shift), torch.nan) for shift in (gap / 3, gap / 15)
    ]
    log = (width / least).log1p().where(least > 0, torch.nan)
    from_above = (width / (1 - least - width)).log1p().where(least + width < 1, torch.nan)
    none = torch.zeros_like(least)
    pairs = [*((each, none) for each in shifted), (log, none), (log, from_above)]
    own = torch.stack([torch.stack(pair, -1) for pair in pairs], 1)
    own[:, -1].masked_fill_((own[:, -1].amin(-1, keepdim=True) < 1), torch.nan)
    own[:, -2].masked_fill_(log[:, None] < 2 * _SLIGHT_BEND, torch.nan)
    return torch.cat([y.new_tensor(_BENDS).expand(len(y), -1, -1), own], 1)


def _net(bends: Tensor, logit_weight: Tensor) -> Tensor:
    """Opposite bends cancel, except as far as they come from the logit."""
    bends = bends - bends.amin(-1, keepdim=True) * (1 - logit_weight[:, None])
    return bends * (bends / _SLIGHT_BEND - 1).clamp(0, 1)


def _response(least: Tensor, width: Tensor, bends: Tensor, is_positive: Tensor, margin: Tensor) -> Response:
    """Its tensors are [K, 1] and [K, 7]."""
    learnt = torch.stack(LearntTransform.of(least, width, bends, is_positive, margin), -1)
    return Response("auto", code=torch.where(bends.any(-1, keepdim=True), LEARNT, IDENTITY), learnt=learnt)


def _assess(model: Any, policy: Policy) -> Tensor:
    """[2, K]: a score, and the log of the held-out error as a share of the transformed range.

    The likelihood alone would favour any transform that squeezes nearly equal outputs apart.
    """
    binding = bind(model)
    runs, encoding = binding.runs, binding.encoded.encoding
    result = binding.search_as_candidate(_EFFORT, warm_start=False)
    size = result.problem.observations.size
    slopes = runs.output_scale.slope(runs.y).masked_fill(~runs.mask, 1)
    likelihood = encoding.decode_log_density(result.peak, size) - slopes.log().sum(-1)

    given = runs.domain.filled(runs.x), working(runs).y.nan_to_num(0, 0, 0)
    held_out = plug_in(result, encoding).by_members(lambda each, x, z: each.held_out(x, z).moments(), *given)
    mean, variance = held_out.split(1, -1)
    # The CRPS is twice the mean pinball loss of the quantiles, which a transform carries over exactly.
    levels = (torch.arange(_LEVELS, dtype=mean.dtype, device=mean.device) + 0.5) / _LEVELS
    error = runs.y[..., None] - runs.output_scale.to_output(mean + variance.sqrt() * torch.special.ndtri(levels))
    crps = (error * (levels - (error < 0).to(error.dtype))).mean(-1).masked_fill(~runs.mask, 0).sum(-1)
    on_own_scale = (variance[..., 0] * slopes.square()).masked_fill(~runs.mask, torch.nan)
    excess = excess_precision(on_own_scale, on_own_scale.nanmean(-1, keepdim=True), policy)
    likelihood = useful_evidence(likelihood, excess, policy)
    score = likelihood / policy.temperature - policy.held_out_weight * size * crps.clamp_min(TINY).log()
    rmse = ((given[1] - mean[..., 0]).masked_fill(~runs.mask, 0).square().sum(-1) / size).sqrt()
    extent = span(given[1][..., None], runs.mask).diff(dim=1).flatten()
    return torch.stack([score, (rmse / extent).clamp_min(TINY).log()])
