"""The report's pictures. What they show is worked out once, for all the outputs together."""

import base64
import io
import warnings
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from torchshp import analysis, plots
from torchshp.cli.verdict import LEVEL, Verdict
from torchshp.models.emulator import Emulator
from torchshp.plots import curves, maps, sections, style
from torchshp.validation import Diagnostics

_WIDTH = 10.0
_MAP_SIZE = 40


class Picture(NamedTuple):
    title: str
    caption: str
    uri: str


class Gallery:
    """Draws each output's pictures."""

    def __init__(self, model: Emulator, seed: int) -> None:
        self._model = model
        self._inputs = model.x.shape[-1]
        self._lines = sections.along_lines(model, None, LEVEL)
        if self._inputs > 1:
            self._indices = analysis.sobol(model, num_points=64, num_draws=64, seed=seed)
            self._plane = sections.plane(model, self._indices.total.topk(2).indices.sort().values, None, _MAP_SIZE)
            self._maps = sections.surfaces(model, self._plane.points)

    def pictures(self, output: int, verdict: Verdict) -> list[Picture]:
        index = tuple(int(i) for i in np.unravel_index(output, tuple(self._model.batch_shape)))
        shown = self._one_input if self._inputs == 1 else self._several_inputs
        # The browser draws the text, with fonts of its own for any script that matplotlib's lacks.
        with (
            matplotlib.style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "torchshp"}]),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            return [*_checks(verdict), *shown(index, verdict.output)]

    def _one_input(self, index: tuple[int, ...], name: str) -> list[Picture]:
        figure = _figure(3.8)
        left, right = figure.subplots(1, 2)
        curves.draw_lines(self._model, self._lines, index, LEVEL, name, np.array([left]))[0].legend(frameon=False)
        plots.volatility(self._model, member=index, output_name=name, ax=right)
        caption = "The prediction, and the volatility: how strongly the output varies near each value of the input."
        return [_picture("The fit", caption, figure)]

    def _several_inputs(self, index: tuple[int, ...], name: str) -> list[Picture]:
        bars = _figure(1.2 + 0.36 * self._inputs)
        lines = _figure(0.4 + 2.3 * style.grid_shape(self._inputs)[0])
        planes = _figure(3.0)
        plots.sensitivity(self._indices, member=index, output_name=name, ax=bars.subplots())
        curves.draw_lines(
            self._model, self._lines, index, LEVEL, name, style.add_panels(lines, self._inputs, sharey=True)
        )
        for ax, (quantity, values) in zip(planes.subplots(1, 3), self._maps.items(), strict=True):
            maps.draw_plane(self._model, self._plane, values, quantity, index, name, ax)
        held = " The other inputs are at the middle of their bounds."
        return [
            _picture(
                "Which inputs matter",
                "Sobol's indices, for inputs spread evenly and independently over their bounds. The black lines are "
                "95% intervals.",
                bars,
            ),
            _picture("Along each input", f"The mean and its 95% interval.{held} The ticks mark the runs.", lines),
            _picture(
                "Over the two inputs" + " that matter most" * (self._inputs > 2),
                "The prediction, its uncertainty, and the volatility: how strongly the output varies nearby. The dots "
                "are the runs." + held * (self._inputs > 2),
                planes,
            ),
        ]


def _checks(verdict: Verdict) -> list[Picture]:
    result = verdict.result
    name = verdict.output
    joint = isinstance(verdict.result, Diagnostics)
    accuracy = _figure(3.9)
    errors = _figure(5.6 if joint else 3.0)
    left, right = accuracy.subplots(1, 2)
    plots.predicted_against_actual(result, level=LEVEL, output_name=name, ax=left)
    plots.calibration(result, ax=right)
    plots.diagnostics(result, output_name=name, axes=errors.subplots(2 if joint else 1, 2))
    return [
        _picture(
            "Runs it had not seen" if result.refitted else "Each run from the others",
            "Left: the nearer the dashed line, the more accurate. Right: a curve below the grey band means that the "
            "intervals are too narrow, and one above it that they are wider than they need be.",
            accuracy,
        ),
        _picture(
            "Its errors",
            "Left: about 19 in 20 should lie between the dashed lines, with no pattern. Right: they should keep "
            "close to the grey band."
            + " The lower row takes the errors together, allowing for their correlation."
            * joint,
            errors,
        ),
    ]


def _figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), layout="constrained")


def _picture(title: str, caption: str, figure: Figure) -> Picture:
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(title, caption, "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode())
