"""What the figures share: colours, axes, labels, and the choice of one member of a batch."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

Member = int | tuple[int, ...] | None

BLUE = "#0072b2"
ORANGE = "#d55e00"
DARK = "#222222"
GREY = "#8a8a8a"
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
CHANCE: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": "--", "zorder": 1}
_PANELS_A_ROW = 4
_LABEL_WIDTH = 30


def member_index(batch_shape: Sequence[int], member: Member) -> tuple[int, ...]:
    if member is None and math.prod(batch_shape) == 1:
        return (0,) * len(batch_shape)
    index = () if member is None else (member,) if isinstance(member, int | np.integer) else tuple(member)
    if len(index) != len(batch_shape) or any(not -n <= i < n for i, n in zip(index, batch_shape, strict=True)):
        example = f"member={0 if len(batch_shape) == 1 else (0,) * len(batch_shape)}" if batch_shape else "no member"
        raise ValueError(f"A figure shows one member of the batch {list(batch_shape)}; got {member}. Pass {example}.")
    return index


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


def starts_row(ax: Axes) -> bool:
    place = ax.get_subplotspec()
    return place is None or place.is_first_col()
