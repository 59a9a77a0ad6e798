"""History matching: ruling out the parameters that cannot have given the field data."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchshp import data
from torchshp.analysis import subsets, tails
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.field import Field, Parameters
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.implausibility import CurveImplausibility, Implausibility, Simulators
from torchshp.analysis.inputs import unit_points
from torchshp.analysis.measured_curves import MeasuredCurves
from torchshp.analysis.noise import outcomes
from torchshp.analysis.propagation import resample
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design.region import PartialPoints
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import Random


class _Default(float):
    """A number that the caller did not give."""


_THREE = _Default(3.0)
_FEW_TESTS = 10
_RISK = 0.01  # with which the default cutoff may rule out the truth
_ENOUGH = 32  # plausible points, without which the search goes on into the region
_LEAST_FRACTION = 1e-12
_STREAM = 68


@dataclass(frozen=True)
class HistoryMatch:
    """Which values of the parameters are not ruled out yet. The next wave of runs belongs among them.

    Attributes:
        x: [..., m, p], with columns in the order that they were named. They follow the prior evenly, or if few of
            those would be plausible, they follow it within a smaller region that holds all plausible values.
            A rare level has more than its share. Any of the rows can be the candidates of `design.suggest`.
        implausibility: [..., m], the largest miss of any measurement, in standard deviations of all errors together.
        plausible: [..., m], whether that is within the cutoff.
        fraction: [...], the share of the prior that is plausible.
        final_fraction: [...], the share that would be if the simulator were known exactly. While it is well below
            `fraction`, more runs will rule out more.
        cutoff: The one that was used.
    """

    x: Tensor
    implausibility: Tensor
    plausible: Tensor
    fraction: Tensor
    final_fraction: Estimate
    cutoff: float = 3.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rest": vars(self.x)}  # On its own, x is pickled as a plain tensor.

    def __setstate__(self, state: dict[str, Any]) -> None:
        rest = state.pop("_rest", None)
        vars(self).update(state, x=PartialPoints.of(state["x"], **rest) if rest else state["x"])


@torch.no_grad()
def history_match(
    model: Surrogate,
    x_field: ArrayLike | None,
    y_field: ArrayLike,
    *,
    parameters: Parameters,
    noise_std: float | ArrayLike,
    discrepancy_std: float | ArrayLike = 0.0,
    cutoff: float = _THREE,
    bounds: ArrayLike | None = None,
    joint: bool = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 2048,
    num_draws: int = 64,
    seed: int = 0,
) -> HistoryMatch:
    """Rule out parameters at which the prediction misses a measurement by more than `cutoff` standard deviations.

    Unless `cutoff` is given, it is 3 for up to ten measurements. For more it rises, so that the truth has at most one
    chance in a hundred of being ruled out. `discrepancy_std` is how far the simulator may be from the real system, and
    broadcasts against `y_field`. `num_points` values of the parameters are returned. The other arguments are those of
    `calibrate`.
    """
    judge: Implausibility
    errors = {"noise_std": noise_std, "discrepancy_std": discrepancy_std}
    (outcome,) = outcomes([(traits := Traits(model)).scalar], noisy)
    if traits.field is None:
        field = Field(model, x_field, y_field, parameters, bounds, joint)
        noise, discrepancy = (field.deviation(model, value, name) for name, value in errors.items())
        judge = Implausibility(outcome, field, noise**2 + discrepancy**2)
    else:
        curves = MeasuredCurves(traits.field, x_field, y_field, parameters, bounds, joint)
        noise, discrepancy = (curves.deviation(value, name) for name, value in errors.items())
        judge = CurveImplausibility(outcome, curves, noise**2 + discrepancy**2)
    field = judge.field
    level = data.require_probability(level, "level")
    if isinstance(cutoff, bool) or not cutoff > 0:
        raise ValueError(f"cutoff must be a positive number of standard deviations, such as 3; got {cutoff!r}.")
    is_raised = cutoff is _THREE and judge.tests > _FEW_TESTS
    cutoff = float(stats.norm.isf(_RISK / judge.tests / 2) if is_raised else cutoff)
    count = data.require_count(num_points, "num_points", 16)
    seed = data.require_count(seed, "seed", 0)
    device = field.inputs.device
    random = Random(seed, _STREAM, device)

    def values(normal: Tensor) -> Tensor:
        return field.values(torch.special.ndtr(normal))

    start = torch.special.ndtri(unit_points(count, len(field.parameters), seed, device))
    start = start.expand(*field.inputs.bounds.shape[:-2], -1, -1)
    enough = min(_ENOUGH, -(-count // subsets.CHAIN))
    levels = subsets.climb(lambda u: -judge(values(u)), start, -cutoff, _LEAST_FRACTION, random, moves=3, enough=enough)
    last = levels[-1]
    x = values(last.points)
    plausible = -last.heights <= cutoff
    weights = field.weights(torch.special.ndtr(last.points))

    order = (random.uniform(count) + plausible).argsort(descending=True)[..., :NUM_ANCHORS, None]
    measured = torch.arange(order.shape[-2], device=device) * field.x.shape[-2] // order.shape[-2]
    anchors = judge.points(x.take_along_dim(order, -2), field.x[..., measured, :])
    functions = outcome.functions(anchors, num_draws, seed)
    positions = torch.arange(count, dtype=x.dtype, device=device).expand_as(last.heights)[..., None]
    likelihood = (weights.log() - last.heights.square() / 2).softmax(-1)
    origin = tails.resampled(positions, likelihood, num_draws)[..., 0].long().movedim(-1, 0)
    final = judge(x, Simulators(functions, origin, plausible.any(-1), random)) <= cutoff
    error = (last.log_variance.sqrt() * random.normal(num_draws, *[1] * last.probability.ndim)).exp()
    remaining = resample(final * weights, seed).mean(-1) * last.probability * error
    fraction = (plausible * weights).mean(-1) * last.probability
    match = HistoryMatch(x, -last.heights, plausible, fraction, Estimate.of(remaining, level), cutoff)
    match = blank(match, last.heights.isnan().any(-1))
    return replace(match, x=PartialPoints.of(match.x, field.parameters + field.known, field.x.flatten(0, -2)))
