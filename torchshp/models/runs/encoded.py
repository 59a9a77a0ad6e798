"""The runs as the core takes them: on their working scales, with a row for each member."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations, observe, without_repeats
from torchshp.models.runs.prepared import Runs, TooFewRunsError
from torchshp.space import replicates
from torchshp.space.encoding import Encoding
from torchshp.trends import Trend


class Working(NamedTuple):
    """The outputs of the sites, after any transform and censoring."""

    y: Tensor
    grad: Tensor | None
    noise: Tensor | None  # variances, if they are known
    measurement: Tensor | None = None


class Encoded(NamedTuple):
    encoding: Encoding
    observations: Observations
    noise: Tensor | None  # [B, rows]: variances of the encoded y if they are known, and otherwise ones
    measurement: Tensor | None = None  # [B, n]: those of a new observation at each run, if they are not the same

    @property
    def usable(self) -> Tensor:
        """[B], false for a member with too few runs."""
        return ~self.encoding.centre.isnan()


def working(runs: Runs) -> Working:
    runs = runs.merged
    y = runs.flat(runs.y)
    grad, noise = (None if each is None else runs.flat(each) for each in (runs.grad, runs.noise.variances))
    if grad is not None:  # A category has no derivative.
        grad = grad.masked_fill(runs.domain.is_category, torch.nan)
    if not runs.is_mapped and runs.noise.sites is None:
        return Working(y, grad, noise)
    scale = runs.output_scale
    slope = scale.slope(y)
    if grad is not None:
        grad = (grad / slope[..., None]).masked_fill(scale.side(y)[..., None] != 0, torch.nan)
    if runs.noise.sites is None:
        return Working(scale.to_working(y), grad, None if noise is None else noise / slope.square())
    mean, variance, measurement = runs.flat(runs.noise.sites).unbind(1)
    return Working(mean, grad, variance, measurement)


def output_variance(runs: Runs) -> Tensor:
    """[B], on the working scale."""
    y = working(runs).y.masked_fill(~runs.flat(runs.merged.mask), torch.nan)
    return (y - y.nanmean(-1, keepdim=True)).square().nanmean(-1).nan_to_num(0.0)


def ordered_x(runs: Runs) -> Tensor:
    """[B, s, d]: the sites on their own scales, and zero for a category, which has no gaps and no outside."""
    return runs.flat(runs.domain.transform(runs.merged.x).masked_fill(runs.domain.is_category, 0))


def ordered_mask(runs: Runs) -> Tensor:
    """[B, s]: the sites that count. Those that differ only in their fidelity are one place, and not a cluster."""
    mask = runs.flat(runs.merged.mask)
    if (column := runs.domain.fidelity) is None:
        return mask
    x = runs.flat(runs.merged.x).index_fill(-1, mask.new_tensor(column, dtype=torch.long), 0)
    first, is_place = replicates.first_runs(replicates.sites_of(x, mask))
    return mask & (torch.zeros_like(mask, dtype=torch.long).scatter_add(1, first, is_place.long()) > 0)


def encode(runs: Runs, trend: Trend) -> Encoded:
    if runs.x.dtype != torch.float64:
        raise TypeError(f"The model was cast to {runs.x.dtype}. It works in float64 alone: call model.double().")
    known = runs.cache.setdefault("encodings", [])
    for encoded in known:
        if vars(encoded.encoding.trend) == vars(trend):
            return encoded
    with torch.inference_mode(False):
        known.append(encoded := _encode(runs, trend))
    return encoded


def _encode(runs: Runs, trend: Trend) -> Encoded:
    x, mask = runs.flat(runs.merged.x), runs.flat(runs.merged.mask)
    y, grad, noise, measurement = working(runs)
    domain = runs.domain.map(runs.flat)
    encoding = Encoding.of(y, mask, domain.box, trend, domain.axes)
    rows = encoding.encode_runs(x, y, mask, grad)
    observations = observe(rows if runs.has_variances else without_repeats(rows), trend)
    if runs.has_variances:  # The NaN of a masked run would spoil the derivative by the scale.
        noise = torch.ones_like(y) if noise is None else encoding.encode_variances(noise.nan_to_num(0.0))
        noise = torch.nn.functional.pad(noise.masked_fill(~mask, 0), (0, observations.active.shape[1] - x.shape[1]))
    if measurement is not None:
        measurement = encoding.encode_variances(measurement).masked_fill(~mask, 0)
    usable = (observations.df >= 1) & (mask.sum(-1) >= 2)
    if not observations.columns[mask.any(-1)].isfinite().all():
        raise ValueError("The trend is NaN or infinite at some run. Make it finite at every row of x.")
    encoded = Encoded(encoding, observations, noise, measurement)
    return encoded if usable.all() else _with_stand_ins(encoded, usable)


def _with_stand_ins(encoded: Encoded, usable: Tensor) -> Encoded:
    """Give each member with too few runs another's design, and NaN for its outputs.

    Every factorisation then stays regular, and the member's fit fails at once and alone.
    """
    if not usable.any():
        terms = encoded.observations.mixing.shape[-1]
        raise TooFewRunsError(
            f"Too few runs for the trend: it has {terms} terms and there are {int(encoded.observations.size.max())} "
            f"distinct runs. Give at least {terms + 1}, or a simpler trend."
        )
    rows = torch.where(usable, torch.arange(len(usable), device=usable.device), usable.byte().argmax())
    encoding = encoded.encoding.take(rows)
    encoding.centre[~usable] = torch.nan
    observations = encoded.observations.take(rows)
    observations.columns[~usable, -1] = torch.nan
    return Encoded(encoding, observations, *(None if each is None else each[rows] for each in encoded[2:]))
