"""An answer together with the emulator's uncertainty about it."""

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from torchshp import data

FEW = 32
"""An event that fewer points than this show is rare."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """A quantity worked out once for each function that the simulator might be.

    Attributes:
        value: The mean over those functions, [...].
        lower: The lower end of the central interval, [...].
        upper: Its upper end.
        draws: The quantity for each function, [S, ...].
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    draws: Tensor

    @classmethod
    def of(cls, draws: Tensor, level: float) -> "Estimate":
        """From equally weighted draws, [S, ...]. Where any is NaN, so are the value and both ends."""
        level = data.require_probability(level, "level")
        return cls(draws.mean(0), quantile(draws, (1 - level) / 2, 0), quantile(draws, (1 + level) / 2, 0), draws)

    @property
    def std(self) -> Tensor:
        """The standard deviation over the functions, [...]."""
        return self.draws.std(0)

    def __repr__(self) -> str:
        if self.value.numel() == 1:
            return f"Estimate({self.value.item():.5g}, from {self.lower.item():.5g} to {self.upper.item():.5g})"
        return f"Estimate(value={self.value}, lower={self.lower}, upper={self.upper})"


def counted_bound(share: Tensor, count: float, level: float) -> Tensor:
    """The upper end of the interval of a small probability, of which `count` points showed that `share`.

    It is Clopper and Pearson's bound, in Poisson's limit.
    """
    hits = share.nan_to_num().cpu().numpy() * count
    return share.new_tensor(stats.gamma.ppf((1 + level) / 2, hits + 1) / count).clamp_max(1)


def quantile(values: Tensor, probability: float, dim: int) -> Tensor:
    """The quantile of values that each stand for the middle of an equal share of the probability."""
    return sorted_quantile(values.movedim(dim, -1).sort().values, probability)


def sorted_quantile(ordered: Tensor, probability: float) -> Tensor:
    """`quantile` along a last dimension that is already sorted."""
    last = ordered.shape[-1] - 1
    position = min(max(probability * (last + 1) - 0.5, 0), last)
    below = int(position)
    found = ordered[..., below].lerp(ordered[..., min(below + 1, last)], position - below)
    return found.masked_fill(ordered[..., last].isnan(), torch.nan)  # A NaN is sorted last.
