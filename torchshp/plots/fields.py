"""Figures of a field, along its points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from torchshp import data
from torchshp.analysis import FieldSensitivity
from torchshp.data import ArrayLike
from torchshp.models.field import FieldModel
from torchshp.models.traits import Traits
from torchshp.plots import style
from torchshp.plots.style import UNNAMED, Member, array
from torchshp.validation import FieldValidation

_MOST_DRAWN = 2000  # points of a curve
_MOST_RUNS = 60
_MOST_INPUTS = 8


class _Along:
    """The horizontal axis: the points' labels if they are numbers in order, and otherwise their positions."""

    def __init__(self, points: Sequence[Any]) -> None:
        self._labels = points
        numbers = pd.to_numeric(pd.Series(points, dtype=object), errors="coerce").to_numpy(float)
        self._is_numeric = bool((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())
        self.shown = slice(None, None, -(-len(points) // _MOST_DRAWN))
        self.x = (numbers if self._is_numeric else np.arange(len(points)))[self.shown]

    def label(self, ax: Axes, y: str | None) -> None:
        style.short_ticks(ax)
        if not self._is_numeric:
            names = dict(enumerate(self._labels))
            ax.xaxis.set_major_locator(MaxNLocator(3, integer=True))
            ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: style.literal(str(names.get(round(at), ""))[:14])))
        style.label(ax, "point", y)


@torch.no_grad()
def field(
    model: FieldModel,
    x_new: ArrayLike,
    *,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """The predicted curve and its band at each of a few points [m, d], over the runs' curves in grey."""
    if Traits(model).field is None:
        raise TypeError("This figure is of a whole field, from `emulate_field`. For one number, use `fit` or `slices`.")
    index, output_name = style.shown(model, model.batch_shape, member, output_name)
    along = _Along(model.points)
    ax = style.one_axes(ax)
    runs = array(model.y, index)[array(model.mask, index)][:_MOST_RUNS, along.shown]
    ax.plot(along.x, runs.T, color=style.GREY, alpha=0.25, linewidth=0.6)
    prediction = model.predict(x_new)
    curves = (array(tensor, index)[:, along.shown] for tensor in (prediction.mean, *prediction.interval(level)))
    for row, (mean, lower, upper) in enumerate(zip(*curves, strict=True)):
        ax.plot(along.x, mean, color=f"C{row}", label=f"row {row}")
        ax.fill_between(along.x, lower, upper, **style.BAND).set_color(f"C{row}")
    along.label(ax, output_name)
    return ax


def worst_curves(
    result: FieldValidation,
    count: int = 4,
    *,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    axes: Any = None,
) -> np.ndarray:
    """The runs that were predicted worst when held out, each on its own axes with its prediction and band."""
    index, output_name = style.shown(result, result.batch_shape, member, output_name)
    worst = worst_runs(array(result.run_errors, index), data.require_count(count, "count"))
    along = _Along(result.points)
    axes = style.panels(len(worst), axes, sharey=True)
    tensors = result.y, result.prediction.mean, *result.prediction.interval(level)
    for ax, run in zip(axes, worst, strict=True):
        actual, *band = (array(tensor, index)[run, along.shown] for tensor in tensors)
        style.draw_band(ax, None, along.x, band, f"{100 * level:g}% interval")
        ax.plot(along.x, actual, color=style.ORANGE, linewidth=1.1, label="actual")
        ax.set_title(f"run {run}", fontsize="medium")
        along.label(ax, output_name if style.starts_row(ax) else None)
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def field_sensitivity(result: FieldSensitivity, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """Each input's total index along the field, with its band, for the eight inputs that matter most."""
    index, _ = style.shown(result, result.total.shape[:-1], member)
    along = _Along(result.points)
    ax = style.one_axes(ax)
    total, lower, upper = (
        array(t, index)[along.shown] for t in (result.total_by_point, *result.total_by_point_interval)
    )
    names = style.input_labels(list(result.groups) if result.groups else result.input_names, total.shape[1])
    for rank, j in enumerate(leading_inputs(array(result.total_by_point, index))):
        ax.plot(along.x, total[:, j], color=f"C{rank}", label=style.literal(names[j]))
        ax.fill_between(along.x, lower[:, j], upper[:, j], **style.BAND).set_color(f"C{rank}")
    along.label(ax, "share of variance")
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return ax


def worst_runs(errors: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-np.nan_to_num(errors, nan=-1), kind="stable")[: min(count, (errors >= 0).sum())]


def leading_inputs(total_by_point: np.ndarray) -> np.ndarray:
    return np.argsort(-total_by_point.mean(0), kind="stable")[:_MOST_INPUTS]
