"""How much the runs can show, to judge by where they lie and by nothing else."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.predict.discrepancy import Discrepancy
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import ordered_mask, ordered_x
from torchshp.numerics.elementary import TINY
from torchshp.numerics.probes import probes
from torchshp.space.encoding import span

_PROBES = 256
_SPARSE = 0.0021  # These two are thresholds of the verdict, and change no prediction.
_FURTHER = 3.0


class Design(NamedTuple):
    """That of each member, [B]."""

    size: Tensor  # the number of distinct runs
    levels: Tensor  # [B, d], as `levels` gives them
    inputs: Tensor  # the number of inputs that vary, and of further contrasts in categories
    gaps: Tensor  # as `gaps` gives them
    joint_variation: Tensor  # as `joint_variation` gives it

    @classmethod
    def of(cls, runs: Runs) -> Self:
        if "design" not in runs.cache:
            x, mask = ordered_x(runs), ordered_mask(runs)
            each = levels(x, mask)
            contrasts = sum(count - 1 for _, count in runs.domain.topology.categories)
            inputs = (each.isfinite().sum(-1) + contrasts).clamp_min(1)
            size = runs.flat(runs.merged.mask).sum(-1).to(x.dtype)
            runs.cache["design"] = cls(size, each, inputs.to(x.dtype), gaps(x, mask), joint_variation(x, mask))
        return runs.cache["design"]

    @property
    def levels_per_input(self) -> Tensor:
        """The geometric mean of the inputs' levels, over their number."""
        return self.levels.log().nanmean(-1).exp().nan_to_num(1.0) / self.inputs

    @property
    def scarcity(self) -> Tensor:
        """The parameters of a plain GP for each run, up to 1: the lengthscales, the mean and the variance."""
        return ((self.inputs + 2) / self.size.clamp_min(1)).clamp_max(1)


def step(ratio: Tensor) -> Tensor:
    """ratio³ / (1 + ratio³), which passes smoothly from 0 to 1 where a threshold would be a cliff."""
    return (3 * ratio.log()).sigmoid()


def levels(x: Tensor, mask: Tensor) -> Tensor:
    """[B, d]: each input's effective number of gaps between levels, or NaN if it never varies.

    It is 1/Σ gap², with the gaps as shares of the range. So values that are shared or clustered count once.
    """
    lower, upper = span(x, mask).split(1, 1)
    steps = torch.where(mask[..., None], x, lower).sort(1).values.diff(dim=1) / (upper - lower)
    return 1 / steps.square().sum(1)


def gaps(x: Tensor, mask: Tensor) -> Tensor:
    """[B]: how much of the runs' range is unknown, for their number, and is also beyond what held-out runs can show.

    Under a fixed smooth process, it is the variance at a new point for each effective run, times the ratio of that
    variance to a held-out run's.
    """
    process, variance = _over_the_range(x, mask)
    held_out = process.held_out_variances(x.nan_to_num(0.0, 0.0, 0.0)).masked_fill(~mask, 0)
    typical = held_out.square().sum(-1) / held_out.sum(-1).clamp_min(TINY)  # A cluster of runs hardly lowers it.
    return variance / process.effective_runs().clamp_min(1) * variance / typical.clamp_min(1e-12)


def joint_variation(x: Tensor, mask: Tensor) -> Tensor:
    """[B]: how far pairs of inputs leave their medians together, without which no interaction can show.

    It is about 1 if the inputs vary independently, and 0 if they vary one at a time.
    """
    x = x.masked_fill(~mask[..., None], torch.nan)
    squares = (x - x.nanmedian(1, keepdim=True).values).square()
    squares = (squares / squares.nanmean(1, keepdim=True)).nan_to_num(0.0)
    varying = squares.any(1).sum(-1)
    pairs = (squares.sum(-1).square() - squares.square().sum(-1)).sum(-1) / mask.sum(-1)
    return (pairs / (varying * (varying - 1))).nan_to_num(1.0, 1.0, 1.0)


def is_beyond_checking(x: Tensor, mask: Tensor) -> Tensor:
    """[B]: whether much of the range is far from the runs, and far further than they are from one another."""
    process, variance = _over_the_range(x, mask)
    held_out = process.held_out_variances(x.nan_to_num(0.0, 0.0, 0.0)).masked_fill(~mask, torch.nan).nanmean(-1)
    return (variance > _SPARSE * process.effective_runs().clamp_min(1)) & (variance > _FURTHER * held_out)


def _over_the_range(x: Tensor, mask: Tensor) -> tuple[Discrepancy, Tensor]:
    """A fixed smooth process of unit variance, given the runs, and its mean variance over their range."""
    process = Discrepancy.of(x, mask, x.new_ones(len(x)))
    points = process.from_unit(x.new_tensor(probes(_PROBES, x.shape[-1])))
    return process, process.variances(points).mean(-1)
