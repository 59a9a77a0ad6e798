"""Whether the folds are like the fit that the user holds. If they are not, their success does not vouch for it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchshp.findings.finding import Finding
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY

CODES = ("surer_than_folds", "unlike_folds")
_PROBES = 32
_GOLDEN_SECTION = 0.382  # No grid has a level at that share of the way between two others.
_MOST_WIDTH_RATIO = 3.0
_LEAST_SHARED_WEIGHT = 0.3
_NEGLIGIBLE = 0.01  # of the outputs' standard deviation
_ROUNDING = 1e-14  # of their mean


@torch.no_grad()
def of_folds(model: Any, folds: Sequence[Any]) -> list[list[Finding]]:
    """Each member's findings. `folds` are fitted, in batches [f, ...]."""
    if not getattr(model, "is_fitted", False):
        return [[] for _ in range(model.batch_shape.numel())]
    each = []
    for ratio, share in zip(width_ratio(model, folds).flatten(), shared_weight(model, folds).flatten(), strict=True):
        if ratio > _MOST_WIDTH_RATIO:
            each.append([Finding("surer_than_folds", {"ratio": float(ratio)})])
        else:
            each.append([Finding("unlike_folds", {"share": float(share)})] * bool(share < _LEAST_SHARED_WEIGHT))
    return each


def width_ratio(model: Any, folds: Sequence[Any]) -> Tensor:
    """[...]: the median, over the folds and some points among the runs, of a fold's spread over the model's."""
    x = _probes(Traits(model))
    mean = model.y.masked_fill(~model.mask, torch.nan).nanmean(-1, keepdim=True)
    floor = _NEGLIGIBLE * (model.y - mean).masked_fill(~model.mask, torch.nan).square().nanmean(-1, keepdim=True).sqrt()
    floor = floor.masked_fill(floor <= _ROUNDING * mean.abs(), 1 / TINY)  # A constant output has no spread to compare.
    theirs = torch.cat([each.predict(x, noisy=True).std for each in folds])
    ratios = (theirs + floor) / (model.predict(x, noisy=True).std + floor)
    return ratios.nanmedian(-1).values.nanmedian(0).values


def shared_weight(model: Any, folds: Sequence[Any]) -> Tensor:
    """[...]: the overlap of the model's weights with the mean of the folds'."""
    own, *theirs = (Traits(each).weights for each in (model, *folds))
    # Folds with too few wanted runs lack the last candidates, which are of those runs alone.
    theirs = [torch.nn.functional.pad(each, (0, own.shape[-1] - each.shape[-1])) for each in theirs]
    return torch.cat(theirs).mean(0).minimum(own).sum(-1)


def _probes(traits: Traits) -> Tensor:
    """[..., m, d]. Each lies between two runs, and has the first one's value of any input that goes in steps."""
    x, mask = traits.given.x, traits.wanted
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(2 * _PROBES, generator=generator, dtype=x.dtype).to(x.device)
    counted = (~mask).byte().argsort(dim=-1, stable=True).gather(-1, (shares * mask.sum(-1, keepdim=True)).long())
    first, second = traits.domain.filled(x).take_along_dim(counted[..., None], -2).chunk(2, -2)
    between = first.lerp(second, _GOLDEN_SECTION)
    stepped = list(traits.domain.stepped)
    between[..., stepped] = first[..., stepped]
    return between
