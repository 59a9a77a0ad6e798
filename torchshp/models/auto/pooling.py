"""The weight and the width of the models that pool all the sources, beside those of the wanted runs alone.

The evidence cannot compare them, since they are of different runs, and the pooled fit owes nearly all to the plentiful
source. So both are judged on the wanted runs, held out.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchshp.inference.predict.mixture import Mixture
from torchshp.models.auto import weights
from torchshp.models.auto.policy import Policy
from torchshp.models.prepare.alignment import mean_of
from torchshp.numerics.elementary import TINY
from torchshp.numerics.scoring import normal_crps


def weigh(
    z: Tensor, is_wanted: Tensor, policy: Policy, pooled: Tensor, alone: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The pooled models' share and the factor on their spreads, each [B], from held-out moments [B, n, 2] of z."""
    count = is_wanted.sum(-1, keepdim=True).to(z.dtype)
    mean, variance = pooled.unbind(-1)
    squares = mean_of((z - mean).square() / variance.clamp_min(TINY), is_wanted)
    prior = policy.pooling_prior_runs
    widening = ((count * squares + prior) / (count + prior)).nan_to_num(1.0, 1.0).clamp_min(1).sqrt()
    if alone is None:
        return torch.ones_like(count[:, 0]), widening[:, 0]
    predictions = (mean, widening.square() * variance), alone.unbind(-1)
    errors = torch.cat([mean_of(normal_crps(z, *each), is_wanted) for each in predictions], -1)
    share = weights.normalised(-policy.pooling_sharpness * count.sqrt() * errors.clamp_min(TINY).log())[:, 0]
    return share.where(errors[:, 1].isfinite() & (count[:, 0] > 0), 1), widening[:, 0]


def joined(parts: Sequence[Mixture], shares: Sequence[Tensor]) -> Mixture:
    """Their mixture, with shares [B, 1, n]. A part that has none may hold NaN."""
    weighted = []
    for part, share in zip(parts, shares, strict=False):
        weight, location, square_scale = (each.where(share > 0, 1) for each in part[:3])
        weighted.append(Mixture(share * weight, location, square_scale, part.df))
    return Mixture(*(torch.cat(field, 1) for field in zip(*weighted, strict=True)))


def with_masked(mixture: Mixture, moments: Tensor, mask: Tensor) -> Mixture:
    """With the `moments`, [B, n, 2], of a usual prediction for each run that is masked, and so in neither part."""
    mean, variance = moments[:, None].unbind(-1)
    location = mixture.location.where(mask[:, None], mean)
    square_scale = mixture.square_scale.where(mask[:, None], variance * (1 - 2 / mixture.df))
    return mixture._replace(location=location, square_scale=square_scale)
