"""Scores of a prediction against the truth `y`, [..., m]. Each is a mean over the points that `mask` marks."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import message
from torchshp.data import ArrayLike
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.numerics.elementary import TINY
from torchshp.space import labels

_NODES = 20


def align(prediction: PointwisePrediction, y: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """`y` and `mask` in the prediction's shape. Where a point does not count, `y` becomes 0."""
    shape = prediction.mean.shape
    device = prediction.mean.device
    y = data.as_tensor(labels.runs_last(y, None, "y"), "y", device)
    mask = labels.runs_last(mask, None, "mask")
    y = y[:, 0] if y.shape == (shape[-1], 1) and y.shape != shape else y
    if y.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"y has shape {list(y.shape)} and the prediction has shape {list(shape)}. Give one value for each point."
        )
    mask = torch.ones_like(y, dtype=torch.bool) if mask is None else data.as_mask(mask, shape[-1], device)
    if data.broadcast(the_prediction=shape[:-1], y=y.shape[:-1], mask=mask.shape[:-1]) != shape[:-1]:
        raise ValueError(
            f"y {list(y.shape)} or mask {list(mask.shape)} has more members than the prediction {list(shape)}. Score "
            "one at a time."
        )
    y = y.expand(shape)
    mask = mask.expand(shape)
    data.require_finite(y, "y", message("not_finite", what="value"), mask)
    if not mask.any():
        raise ValueError("There is no point to score. Give at least one, with `mask` true there.")
    return y.masked_fill(~mask, 0), mask


def average(values: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, values.double(), 0).sum(-1) / mask.sum(-1)


def probability(prediction: PointwisePrediction, y: Tensor) -> Tensor:
    """The cdf at y. Where it jumps there, as at a limit, this is the value within the jump that is nearest ½."""
    at = prediction.cdf(y)
    return prediction.cdf(y.nextafter(y.new_tensor(-torch.inf))).clamp_min(0.5).minimum(at)


def rmse(prediction: PointwisePrediction, y: ArrayLike, *, mask: ArrayLike | None = None) -> Tensor:
    """The root mean squared error of the mean, [...]."""
    y, mask = align(prediction, y, mask)
    return average((y - prediction.mean).square(), mask).sqrt()


def q2(prediction: PointwisePrediction, y: ArrayLike, *, mask: ArrayLike | None = None) -> Tensor:
    """The share of the variance of `y` that is predicted, [...]. A constant `y` gives 1 if it is met, and else 0."""
    y, mask = align(prediction, y, mask)
    error, spread = (average((y - guess).square(), mask) for guess in (prediction.mean, average(y, mask)[..., None]))
    rounding = 1e-28 * average(y.square(), mask) + TINY
    is_met = (error <= 1e6 * rounding).double().masked_fill(error.isnan(), torch.nan)
    return torch.where(spread > rounding, 1 - error / spread, is_met)


def log_score(prediction: PointwisePrediction, y: ArrayLike, *, mask: ArrayLike | None = None) -> Tensor:
    """The mean negative log density, [...]. Lower is better."""
    y, mask = align(prediction, y, mask)
    return -average(prediction.log_prob(y), mask)


def crps(prediction: PointwisePrediction, y: ArrayLike, *, mask: ArrayLike | None = None) -> Tensor:
    """The continuous ranked probability score of the whole mixture, [...], in the units of y. Lower is better.

    With F the cdf and c a central value, it is |y − c| + ∫ F² below c + ∫ (1 − F)² above c − 2 ∫ tail from c to y.
    Each integrand decays away from c, and is smooth in asinh((z − c) / scale), where Gauss-Legendre sums it.
    """
    y, mask = align(prediction, y, mask)
    lower, upper = prediction.interval(0.5)
    centre = (lower + upper) / 2
    std = prediction.std
    scale = torch.where(upper > lower, (upper - lower) / 2, std).clamp_min(1e-100)  # Both may be at a limit.
    side = torch.where(y < centre, -1.0, 1.0)
    distance = (y - centre).abs()
    nodes, weights = (y.new_tensor(t).view(-1, *[1] * y.ndim) for t in np.polynomial.legendre.leggauss(_NODES))

    def integral(direction: Tensor | float, reach: Tensor, power: int) -> Tensor:
        half = (reach / scale).asinh() / 2
        u = half * (nodes + 1)
        z = (centre + direction * scale * u.sinh()).nan_to_num()  # A member that failed has no centre.
        tail = 0.5 + direction * (0.5 - prediction.cdf(z))
        return (weights * tail**power * u.cosh()).sum(0) * half * scale

    spread = integral(-1.0, 30 * std, 2) + integral(1.0, 30 * std, 2)
    return average(distance + spread - 2 * integral(side, torch.minimum(distance, 300 * std), 1), mask)


def coverage(
    prediction: PointwisePrediction, y: ArrayLike, *, level: float = 0.95, mask: ArrayLike | None = None
) -> Tensor:
    """The share of `y` inside the central intervals of that probability, [...]."""
    y, mask = align(prediction, y, mask)
    lower, upper = prediction.interval(level)
    return _share_inside(lower, upper, y, mask)


def _share_inside(lower: Tensor, upper: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    inside = (lower <= y) & (y <= upper)
    return average(inside.double().masked_fill(lower.isnan(), torch.nan), mask)


def interval_width(prediction: PointwisePrediction, *, level: float = 0.95, mask: ArrayLike | None = None) -> Tensor:
    """The mean width of the central intervals of that probability, [...]."""
    lower, upper = prediction.interval(level)
    return average(upper - lower, align(prediction, torch.zeros_like(lower), mask)[1])


def calibration_curve(
    prediction: PointwisePrediction, y: ArrayLike, *, levels: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Tensor, Tensor]:
    """The levels [L], by default 0.05 to 0.95, and the coverage at each, [..., L]."""
    y, mask = align(prediction, y, mask)
    levels = data.as_tensor(np.arange(1, 20) / 20 if levels is None else levels, "levels", y.device).flatten()
    least_level = (2 * probability(prediction, y) - 1).abs()
    covered = [average(least_level <= data.require_probability(level, "A level"), mask) for level in levels.tolist()]
    return levels, torch.stack(covered, -1)


@dataclass(frozen=True)
class Scores:
    """The functions of the same names, each [...]."""

    rmse: Tensor
    q2: Tensor
    crps: Tensor
    log_score: Tensor
    coverage: Tensor
    interval_width: Tensor


def score(
    prediction: PointwisePrediction, y: ArrayLike, *, level: float = 0.95, mask: ArrayLike | None = None
) -> Scores:
    """Every score at once. `level` is that of the coverage and the width."""
    y, mask = align(prediction, y, mask)
    lower, upper = prediction.interval(level)
    plain = {function.__name__: function(prediction, y, mask=mask) for function in (rmse, q2, crps, log_score)}
    covered = _share_inside(lower, upper, y, mask)
    return Scores(**plain, coverage=covered, interval_width=average(upper - lower, mask))
