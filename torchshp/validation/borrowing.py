"""How much the runs of cheaper levels, or of a related output, helped to predict the held-out runs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchshp.findings.finding import Finding
from torchshp.models.traits import Traits
from torchshp.validation import scores

CODES = ("sources_helped", "sources_did_not_help")
_CLEAR_GAIN = 1.1


@torch.no_grad()
def of_folds(model: Any, folds: Sequence[Any], held_out: Tensor, prediction: Any) -> list[list[Finding]]:
    """Each member's findings. `folds` are fitted, in batches [f, ...], and `held_out` is [F, ..., n]."""
    traits = Traits(model)
    if not traits.is_pooled:
        return [[] for _ in range(model.batch_shape.numel())]
    x, y, mask = traits.domain.filled(model.x), model.y, traits.wanted
    alone = (torch.cat([_alone(each, x) for each in folds]).where(held_out, 0)).sum(0)
    before = ((alone - y).square().masked_fill(~mask, 0).sum(-1) / mask.sum(-1)).sqrt()
    after = scores.rmse(prediction, y, mask=mask)
    source = "the other outputs" if traits.domain.fidelity is None else "the cheaper levels"
    findings = []
    for without, within in zip(before.flatten().tolist(), after.flatten().tolist(), strict=True):
        values = {"source": source, "rmse": without, "factor": without / within if within else 1.0}
        findings.append(
            [Finding("sources_helped" if without > _CLEAR_GAIN * within else "sources_did_not_help", values)]
        )
    return findings


def _alone(fold: Any, x: Tensor) -> Tensor:
    """[f, ..., n]. Where the wanted runs are too few for a model, their mean stands in."""
    traits = Traits(fold)
    mean = fold.y.masked_fill(~traits.wanted, torch.nan).nanmean(-1, keepdim=True).expand_as(fold.y)
    prediction = traits.without_other_sources(x)
    return mean if prediction is None else prediction.mean.where(prediction.mean.isfinite(), mean)
