"""History matching: ruling out the parameters that cannot have given the field data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.field import Field, Parameters
from torchshp.analysis.functions import NUM_ANCHORS, FunctionDraws
from torchshp.analysis.inputs import unit_points
from torchshp.analysis.propagation import resample
from torchshp.data import ArrayLike
from torchshp.models.emulator import Emulator
from torchshp.numerics import progress
from torchshp.numerics.elementary import TINY


@dataclass(frozen=True)
class HistoryMatch:
    """Which values of the parameters are not ruled out yet. The next wave of runs belongs among them.

    Attributes:
        x: [..., m, p], values that follow the prior evenly, with columns in the order that they were named.
        implausibility: [..., m], the largest miss of any measurement, in standard deviations of all errors together.
        plausible: [..., m], whether that is within the cutoff.
        fraction: [...], the share that is plausible.
        final_fraction: [...], the share that would be if the simulator were known exactly. While it is well below
            `fraction`, more runs will rule out more.
    """

    x: Tensor
    implausibility: Tensor
    plausible: Tensor
    fraction: Tensor
    final_fraction: Estimate


@torch.no_grad()
def history_match(
    model: Emulator,
    x_field: ArrayLike | None,
    y_field: ArrayLike,
    *,
    parameters: Parameters,
    noise_std: float | ArrayLike,
    discrepancy_std: float | ArrayLike = 0.0,
    cutoff: float = 3.0,
    bounds: ArrayLike | None = None,
    joint: bool = False,
    level: float = 0.95,
    num_points: int = 2048,
    num_draws: int = 64,
    seed: int = 0,
) -> HistoryMatch:
    """Rule out parameters at which the prediction misses a measurement by more than `cutoff` standard deviations.

    `discrepancy_std` is how far the simulator may be from the real system, and broadcasts against `y_field`.
    `num_points` values of the parameters are tried. The other arguments are those of `calibrate`.
    """
    field = Field(model, x_field, y_field, parameters, bounds, joint)
    level = data.require_probability(level, "level")
    if not cutoff > 0:
        raise ValueError(f"cutoff must be a positive number of standard deviations, such as 3; got {cutoff!r}.")
    slack = field.deviation(noise_std, "noise_std") ** 2 + field.deviation(discrepancy_std, "discrepancy_std") ** 2
    count = data.require_count(num_points, "num_points", 16)
    seed = data.require_count(seed, "seed", 0)
    size = len(field.parameters)
    device = field.inputs.device
    measured = field.y.shape[-1]
    x = field.values(unit_points(count, size, seed, device))
    settings = field.x[..., torch.arange(NUM_ANCHORS, device=device) * measured // NUM_ANCHORS, :]
    anchors = field.points(field.values(unit_points(NUM_ANCHORS, size, seed + 1, device)), settings)
    functions = FunctionDraws(model, anchors, num_draws=num_draws, seed=seed)

    def miss(values: Tensor, variance: Tensor, index: int) -> Tensor:
        total = (variance + slack[..., index, None]).clamp_min(TINY)
        each = (values - field.y[..., index, None]).abs() / total.sqrt()
        return each.amax(-2) if joint else each

    worst = x.new_zeros(())
    final = x.new_zeros(())
    for index in progress.track(range(measured), "History matching"):
        points = field.points(x, field.x[..., index, None, :])
        prediction = model.predict(points)
        worst = torch.maximum(worst, miss(prediction.mean, prediction.variance, index))
        final = torch.maximum(final, miss(functions(points), x.new_zeros(()), index))
    plausible = worst <= cutoff
    remaining = resample(final <= cutoff, seed).to(x.dtype).mean(-1)
    return HistoryMatch(x, worst, plausible, plausible.to(x.dtype).mean(-1), Estimate.of(remaining, level))
