"""Keeping away from where a simulator fails."""

from torch import Tensor

from torchshp.design import region
from torchshp.models.traits import Traits

SAFE = 0.85
"""A run is worth making if it is this likely to succeed, as a share of the chance at the safest places."""


def safest(candidates: Tensor, traits: Traits, fewest: int) -> Tensor:
    """[..., k, d]: the candidates that are safe, or the `fewest` that are most nearly so."""
    if not traits.success.failures.any():
        return candidates
    chance = traits.success.relative(candidates)
    least = chance.topk(min(fewest, chance.shape[-1])).values[..., -1:].clamp_max(SAFE)
    return region.keep(candidates, chance >= least)
