"""What the page needs to predict at any point: the frozen model as a program, and a control for each input."""

import base64
import dataclasses
import re
import zlib
from functools import partial
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchshp.exporting.description import inputs_of, points_among
from torchshp.exporting.program import EXPRESSIONS, Program
from torchshp.exporting.tracing import trace
from torchshp.models.results.curves import DF
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.report.evidence import Share
from torchshp.report.ground import Ground
from torchshp.report.verdict import LEVEL
from torchshp.space.kinds import Category

_DRAWS = (None, 32, 8)  # The first that fits the page is kept.
_MOST_POINTS = 300  # of a field
_MOST_STOPS = 1000
_COMPARED = 128
_HALF_WIDTH = float(stats.t.ppf((1 + LEVEL) / 2, DF) * (1 - 2 / DF) ** 0.5)  # of a curve's band, in standard deviations


class Control(NamedTuple):
    column: int
    name: str
    levels: list[str]
    start: str


class Explorer(NamedTuple):
    """With no controls, the `remark` says why."""

    controls: list[Control]
    data: dict[str, Any]
    remark: str = ""


@torch.no_grad()
def explorer_of(model: Any, shares: list[Share], ground: Ground, budget: int) -> Explorer:
    """For a model with no batch. Its program has at most `budget` constants."""
    points = Traits(model).points
    shown = slice(None, None, -(-len(points) // _MOST_POINTS) if points else None)
    for count in _DRAWS:
        try:
            frozen = Traits(model).method("freeze", "A slider")(num_draws=count)
            band = partial(_curve, frozen.at_points(shown)) if points else partial(frozen.band, level=LEVEL)
            program = trace(partial(_results, band, ground), ground.centre)
        except (TypeError, ValueError):
            return Explorer([], {}, "There are no sliders, because a model of this kind or size cannot be exported.")
        if len(program.constants) <= budget:
            break
    else:
        return Explorer([], {}, "There are no sliders, because the model is too large to go into this page.")
    controls = [_control(model, each.column, float(ground.centre[each.column])) for each in shares]
    data = _packed(program) | {"scales": _scales(model), "points": points and [str(each) for each in points[shown]]}
    return Explorer(controls, data, _remark_on_distance(model, frozen) if count else "")


def _results(band: Any, ground: Ground, x: Tensor) -> Tensor:
    """Whether the point is far from the runs, and then each mean with the ends of its band."""
    return torch.cat([ground.is_far_point(x)[None].double(), band(x).flatten()])


def _curve(frozen: Any, x: Tensor) -> Tensor:
    mean, std = (each[0] for each in frozen(x[None]))
    return torch.stack([mean, mean - _HALF_WIDTH * std, mean + _HALF_WIDTH * std], -1)


def _remark_on_distance(model: Any, frozen: Any) -> str:
    x = points_among(model, inputs_of(model), _COMPARED)
    prediction = model.predict(x)
    distance = float(((frozen(x)[0] - prediction.mean).abs() / prediction.std).nan_to_num().max())
    return f"The page holds a compact model, which is up to {distance:.1g} standard deviations from the full one."


def _control(model: Surrogate, column: int, start: float) -> Control:
    name, kind = list(model.space.items())[column]
    return Control(column, name, list(map(str, kind.levels)) if isinstance(kind, Category) else [], f"{start:.8g}")


def _scales(model: Surrogate) -> list[dict[str, Any]]:
    """For each input: its bounds, whether it slides on the log scale, and its values if it has only some."""
    domain = Traits(model).domain
    steps = torch.linspace(0, 1, _MOST_STOPS, dtype=torch.float64)[:, None].expand(-1, domain.size)
    values = dataclasses.replace(domain, conditions=()).from_unit(steps)
    rows = enumerate(zip(*domain.box.tolist(), domain.is_log[0].tolist(), strict=True))
    return [
        {
            "lower": lower,
            "upper": upper,
            "isLog": is_log,
            "stops": values[:, j].unique().tolist() if j in domain.stepped else None,
        }
        for j, (lower, upper, is_log) in rows
    ]


def _packed(program: Program) -> dict[str, Any]:
    content = zlib.compress(program.constants.astype("<f8").tobytes() + program.code.tobytes(), 1)
    sizes = {"constants": len(program.constants), "work": program.work, "results": program.results}
    return sizes | {"content": base64.b64encode(content).decode()}


def operations() -> str:
    """JavaScript: the innermost loop of each kind of step."""
    words = {"A": "w[a]", "B": "w[b]", "C": "w[c]", "FROM_B(A)": "w[b + w[a]]"}
    loops = (re.sub(r"FROM_B\(A\)|\b[ABC]\b", lambda found: words[found[0]], each) for each in EXPRESSIONS.values())
    head = "(w, n, o, a, b, c, so, sa, sb, sc) => { for (; n > 0; n--, o += so, a += sa, b += sb, c += sc) w[o] ="
    return "const OPERATIONS = [\n" + "".join(f"  {head} {each}; }},\n" for each in loops) + "];\n"
