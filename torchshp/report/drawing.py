"""Small figures that the page lays out in a grid. Names stand beside them as text, where no length can clip them."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_HEIGHT = 2.8
_LONGEST_TICK = 14
_MOST_TICKS = 16
_MOST_VECTORS = 500
# The browser draws the text, with fonts of its own for any script that matplotlib's lacks.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "torchshp", "font.size": 9.5, "legend.fontsize": 8.5}


class Panel(NamedTuple):
    title: str
    uri: str


class Picture(NamedTuple):
    """`key` gives the name and colour of each line, if they need one."""

    title: str
    caption: str
    panels: list[Panel]
    key: tuple[tuple[str, str], ...] = ()


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes(width: float = 3.5) -> Axes:
    return Figure(figsize=(width, _HEIGHT), layout="constrained").subplots()


def short(name: str, length: int) -> str:
    """Its start and its end, since long names often differ only in one of those."""
    return name if len(name) <= length else f"{name[: length // 2]}…{name[-((length - 1) // 2) :]}"


def name_levels(ax: Axes, which: str, levels: Sequence[object]) -> None:
    step = -(-len(levels) // _MOST_TICKS)
    names = [short(str(level), _LONGEST_TICK).replace("$", r"\$") for level in levels[::step]]
    is_crowded = which == "x" and len(names) * (1 + max(map(len, names))) > 34
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_tick_params(labelsize=min(9.5, 95 / len(names)))
    axis.set_ticks(
        range(0, len(levels), step), names, rotation=90 * is_crowded, ha="center" if which == "x" else "right"
    )


def panel(title: str, ax: Axes) -> Panel:
    for dots in ax.lines:
        dots.set_rasterized(dots.get_linestyle() == "None" and np.size(dots.get_xdata()) > _MOST_VECTORS)
    for bars in ax.collections:
        bars.set_rasterized(bars.get_rasterized() or len(bars.get_paths()) > _MOST_VECTORS)
    content = io.BytesIO()
    cast(Figure, ax.figure).savefig(content, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return Panel(title, "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode())
