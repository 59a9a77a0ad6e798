"""The predictions behind the sliders. Each slider has a few stops, and the page holds every combination of them.

So the page shows what `predict` gives, for a model of any kind and size, and has no second copy of its formulas.
"""

import base64
import math
import operator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchshp import Category
from torchshp.models.field import FieldModel
from torchshp.models.results.curves import DF
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.report.evidence import Share
from torchshp.report.ground import Ground
from torchshp.report.verdict import LEVEL

_STOPS = (3, 5, 9, 17, 33, 65)
_MOST_SLIDERS = 8
_SLIDERS_AMONG_MANY = 6
_MOST_POINTS = 300  # of a field


class Slider(NamedTuple):
    name: str
    labels: list[str]
    start: int


class Sliders(NamedTuple):
    moving: list[Slider]
    held: list[str]
    data: dict[str, Any]


@torch.no_grad()
def tabulate(model: Any, shares: list[Share], ground: Ground, budget: int) -> Sliders:
    """With at most `budget` combinations. An input that matters more gets more stops."""
    is_field = bool(Traits(model).points)
    if is_field:
        budget = max(budget // len(model.loadings), budget // 8)
    stops = _choose_stops(model, shares, ground.centre, budget)
    points = ground.centre.repeat(math.prod(map(len, stops.values())), 1)
    for share, values in zip(stops, torch.meshgrid(*stops.values(), indexing="ij") if stops else (), strict=True):
        points[:, share.column] = values.flatten()
    moving = [
        Slider(
            share.name,
            [label(model, share.name, value) for value in values.tolist()],
            int((values - ground.centre[share.column]).abs().argmin()),
        )
        for share, values in stops.items()
    ]
    data = _curves(model, points) if is_field else _values(model, points)
    data |= {
        "labels": [each.labels for each in moving],
        "isCategory": [isinstance(model.space[each.name], Category) for each in moving],
        "isFar": base64.b64encode(np.packbits(ground.is_far(points).numpy(), bitorder="little").tobytes()).decode(),
    }
    return Sliders(moving, [share.name for share in shares if share not in stops], data)


def label(model: Surrogate, name: str, value: float) -> str:
    kind = model.space[name]
    return str(kind.levels[int(value)]) if isinstance(kind, Category) else f"{value:.10g}"


def _choose_stops(model: Surrogate, shares: list[Share], centre: Tensor, budget: int) -> dict[Share, Tensor]:
    shares = shares if len(shares) <= _MOST_SLIDERS else shares[:_SLIDERS_AMONG_MANY]
    ladders = {share: _ladder(model, share, centre[share.column]) for share in shares}
    # Some of the budget is kept for finer steps of the inputs that matter most.
    sizes = accumulate((len(ladder[:2][-1]) for ladder in ladders.values()), operator.mul)
    shares = shares[: max(2, sum(size <= budget / 4 for size in sizes))]
    rungs = dict.fromkeys(shares, 0)

    def size(rising: Share) -> int:
        return math.prod(len(ladders[share][rung + (share == rising)]) for share, rung in rungs.items())

    def need(share: Share) -> tuple[bool, float]:
        return rungs[share] == 0, (share.total + 0.02) / len(ladders[share][rungs[share]]) ** 2

    while able := [each for each in shares if rungs[each] + 1 < len(ladders[each]) and size(each) <= budget]:
        rungs[max(able, key=need)] += 1
    return {share: ladders[share][rung] for share, rung in rungs.items() if rung}


def _ladder(model: Surrogate, share: Share, centre: Tensor) -> list[Tensor]:
    """Ever finer sets of stops. Each includes the central run's value, in place of the nearest inner one."""
    kind = model.space[share.name]
    domain = Traits(model).domain
    ladder = [centre[None]]
    for count in [len(kind.levels)] if isinstance(kind, Category) else _STOPS:
        steps = torch.linspace(0, 1, count, dtype=torch.float64)[:, None].expand(-1, domain.size)
        values = domain.from_unit(steps)[:, share.column].unique()
        if len(values) > 2 and values[0] < centre < values[-1]:
            values[1 + (values[1:-1] - centre).abs().argmin()] = centre
        if share.column not in domain.stepped and len(values) > 1:
            values = rounded(values, float(values[-1] - values[0]), 3).unique()
        if len(values) > len(ladder[-1]):
            ladder.append(values)
    return ladder


def rounded(values: Tensor, width: float, digits: int) -> Tensor:
    """To so many digits of a range of that width, so that a short label is the very value that is meant."""
    digits += math.ceil(math.log10(max(float(values.abs().max()) / width, 1))) if width else 10
    return values.new_tensor([float(f"{value:.{min(digits, 10)}g}") for value in values.tolist()])


def _packed(values: Tensor) -> str:
    return base64.b64encode(values.numpy().astype("<f4").tobytes()).decode()


def _values(model: Surrogate, points: Tensor) -> dict[str, Any]:
    """In single precision, the mean is measured from a typical one, and the ends of the band from the mean."""
    prediction = model.predict(points)
    lower, upper = prediction.interval(LEVEL)
    mean = prediction.mean
    origin = float(mean.abs().min()) * float(mean.median().sign())
    unit = float((mean - origin).abs().max()) or 1.0
    table = torch.stack([mean - origin, lower - mean, upper - mean], -1) / unit
    return {"origin": origin, "unit": unit, "table": _packed(table)}


def _curves(model: FieldModel, points: Tensor) -> dict[str, Any]:
    scores = model.components.predict(points)
    shown = slice(None, None, -(-len(model.points) // _MOST_POINTS))
    unit = scores.mean.abs().amax(-1, keepdim=True).clamp_min(1e-150)
    return {
        "table": _packed(torch.cat([scores.mean / unit, scores.variance / unit**2]).T),
        "points": [str(point) for point in model.points[shown]],
        "centre": model.centre[shown].tolist(),
        "loadings": (unit * model.loadings[:, shown]).tolist(),
        "leftOut": model.residuals[:, shown].square().sum(0).tolist(),
        "halfWidth": float(stats.t.ppf((1 + LEVEL) / 2, DF) * (1 - 2 / DF) ** 0.5),  # in standard deviations
    }
