"""What the figures share: colours, axes, labels, and the choice of one member of a batch."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from torchshp.data import is_position
from torchshp.space.kinds import Category, Integer, Kind, Real, Stepped

Member = int | str | tuple[int | str, ...] | None
"""An output's name, a position, or one of those for each dimension of the batch."""


class _Default(str):
    """A label that the caller did not give."""


UNNAMED = _Default("y")
BLUE = "#0072b2"
ORANGE = "#d55e00"
DARK = "#222222"
GREY = "#8a8a8a"
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
CHANCE: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": "--", "zorder": 1}
_PANELS_A_ROW = 4
_LABEL_WIDTH = 30
_MOST_DOTS = 15


def shown(subject: Any, batch: Sequence[int], member: Member, label: str = "") -> tuple[tuple[int, ...], str]:
    """The index of one member of a model or a result, and the `label` of its output, which defaults to its name."""
    names = getattr(subject, "output_names", None) or ()
    index: Any = () if member is None else (member,) if isinstance(member, str | int | np.integer) else tuple(member)
    if index and isinstance(index[-1], str) and index[-1] in names:
        index = (*index[:-1], *[names.index(index[-1])] * (tuple(batch[-1:]) == (len(names),)))
    if not index and math.prod(batch) == 1:
        index = (0,) * len(batch)
    if len(index) != len(batch) or not all(map(is_position, index, batch)):
        example = f"member={0 if len(batch) == 1 else (0,) * len(batch)}" if batch else "no member"
        named = f", or name one of {list(names)}" * (len(names) > 1)
        raise ValueError(f"A figure shows one member of the batch {list(batch)}; got {member}. Pass {example}{named}.")
    name = names[index[-1]] if len(names) > 1 else names[0] if names else "y"
    return index, name if label is UNNAMED else label


def array(tensor: Tensor, index: tuple[int, ...] = ()) -> np.ndarray:
    return tensor[index].detach().cpu().numpy()


def input_labels(names: Sequence[str] | None, count: int) -> list[str]:
    return list(names or (f"x{j + 1}" for j in range(count)))


def literal(name: str) -> str:
    """Text in which matplotlib sees no formula, in lines that fit a small panel."""
    return textwrap.fill(str(name), _LABEL_WIDTH).replace("$", r"\$")


def one_axes(ax: Axes | None) -> Axes:
    return ax if ax is not None else panels(1, None, size=(5.6, 4.0))[0]


def grid_shape(count: int) -> tuple[int, int]:
    rows = math.ceil(count / _PANELS_A_ROW)
    return rows, math.ceil(count / rows)


def panels(count: int, axes: Any, *, size: tuple[float, float] = (3.2, 2.8), sharey: bool = False) -> np.ndarray:
    """The axes given, flat, or else those of a new figure."""
    if axes is None:
        from matplotlib import pyplot  # only here, so that figures of the caller's own need no backend

        rows, columns = grid_shape(count)
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return add_panels(figure, count, sharey=sharey)
    axes = np.ravel(axes)
    if len(axes) < count:
        raise ValueError(f"This figure has {count} panels, and `axes` holds {len(axes)}. Pass {count}, or none.")
    return axes[:count]


def add_panels(figure: Any, count: int, *, sharey: bool = False) -> np.ndarray:
    axes = figure.subplots(*grid_shape(count), sharey=sharey, squeeze=False).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def label(ax: Axes, x: str, y: str | None) -> None:
    ax.set_xlabel(literal(x))
    if y is not None:
        ax.set_ylabel(literal(y))
    ax.spines[["top", "right"]].set_visible(False)


def legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handletextpad=0.4)


def short_ticks(ax: Axes) -> None:
    """Few and short enough to stand side by side, whatever the units."""
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(scilimits=(-3, 5))


def mark_axis(ax: Axes, kind: Kind | None, which: str = "x") -> None:
    """Put an input's axis on its own scale, with a tick for each of a few levels."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    if isinstance(kind, Category):
        names = [literal(level) for level in kind.levels]
        is_crowded = which == "x" and len(names) * max(map(len, names)) > _LABEL_WIDTH
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
        axis.set_ticks(range(len(names)), names, **slant)
        ax.set(**{f"{which}lim": (-0.5, len(names) - 0.5)})
    elif isinstance(kind, Integer):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    elif isinstance(kind, Real) and kind.log and axis.get_data_interval()[0] > 0:
        ax.set(**{f"{which}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(axis.get_data_interval())) < 2 else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def draw_band(ax: Axes, kind: Kind | None, grid: np.ndarray, curves: Sequence[np.ndarray], name: str = "") -> None:
    """A mean and the two ends of its interval: as a line in a band, or as dots with bars where there are few levels."""
    values, first = np.unique(grid, return_index=True)
    if isinstance(kind, Category) or (isinstance(kind, Stepped) and len(values) <= _MOST_DOTS):
        mean, lower, upper = (curve[first] for curve in curves)
        ax.plot(values, mean, "o", color=BLUE, ms=5, label=name and "mean")
        ax.vlines(values, lower, upper, color=BLUE, alpha=0.35, linewidth=6, label=name)
    else:
        ax.plot(grid, curves[0], color=BLUE, label=name and "mean")
        ax.fill_between(grid, curves[1], curves[2], label=name, **BAND)


def starts_row(ax: Axes) -> bool:
    place = ax.get_subplotspec()
    return place is None or place.is_first_col()
