"""The emulator over two inputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from torch import Tensor

from torchshp.data import ArrayLike, is_position
from torchshp.models.surrogate import Surrogate
from torchshp.plots import sections, style
from torchshp.plots.style import UNNAMED, Member, array

_SIZE = 60
_LOOKS = {"mean": ("mean", "viridis"), "std": ("standard deviation", "magma"), "volatility": ("volatility", "cividis")}


def heatmap(
    model: Surrogate,
    quantity: str = "mean",
    *,
    inputs: Sequence[int | str] = (0, 1),
    at: ArrayLike | None = None,
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """A map over two inputs, with a colour bar and the places of the runs.

    Args:
        model: A fitted model of two or more inputs.
        quantity: "mean", "std" (the prediction's uncertainty) or "volatility".
        inputs: The two inputs, by position or by name.
        at: The point at which the other inputs are held. The default is the middle of the bounds.
        member: Which member of a batch to show, by position or by its output's name.
        output_name: For the label. The default is the output's own name, or "y".
        ax: Where to draw. The default is a new figure.
    """
    if quantity not in _LOOKS:
        raise ValueError(f"quantity must be one of {list(_LOOKS)}; got {quantity!r}.")
    index, output_name = sections.shown(model, member, output_name)
    names = list(model.space)
    pair = [names.index(each) if each in names else each for each in inputs]
    if len(pair) != 2 or pair[0] == pair[1] or not all(is_position(j, len(names)) and int(j) >= 0 for j in pair):
        raise ValueError(f"inputs must be two of {names}, by name or by position; got {inputs}. For one, use `fit`.")
    sections.warn_if_nothing_is_held(model, at, 2)
    plane = sections.plane(model, torch.tensor(pair, device=model.x.device), at, _SIZE)
    values = sections.surface(model, plane.points, quantity)
    return draw_plane(model, plane, values, quantity, index, output_name, style.one_axes(ax))


def draw_plane(
    model: Surrogate,
    plane: sections.Plane,
    values: Tensor,
    quantity: str,
    index: tuple[int, ...],
    output_name: str,
    ax: Axes,
) -> Axes:
    pair = array(plane.inputs, index)
    size = math.isqrt(values.shape[-1])
    title, colours = _LOOKS[quantity]
    across, up = array(plane.points, index)[:, pair].T.reshape(2, size, size)
    heights = array(values, index).reshape(size, size)
    levels = MaxNLocator(16).tick_values(*_span(heights))
    kinds = [list(model.space.values())[j] for j in pair]
    filled: Any
    if any(kind.is_stepped for kind in kinds):  # Contours would run through places that do not exist.
        (across, columns), (up, rows) = (np.unique(each, return_index=True) for each in (across[0], up[:, 0]))
        cells = heights[np.ix_(rows, columns)]
        filled = ax.pcolormesh(
            *map(_edges, (across, up)), cells, vmin=levels[0], vmax=levels[-1], cmap=colours, rasterized=True
        )
    else:
        filled = ax.contourf(across, up, heights, levels=levels, cmap=colours)
    filled.set_edgecolor("face")  # or else vector formats show seams between the levels
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-3, 5))
    ax.figure.colorbar(filled, ax=ax, ticks=MaxNLocator(6), format=formatter)
    ax.set_title(style.literal(f"{title} of {output_name}"), fontsize="medium")
    runs = array(model.x, index)[array(model.mask, index)][:, pair]
    size_of_dot = 4 if len(runs) <= 100 else 2
    ax.plot(*runs.T, "o", ms=size_of_dot, mfc="white", mec=style.DARK, mew=size_of_dot / 8, scalex=False, scaley=False)
    style.short_ticks(ax)
    style.mark_axis(ax, kinds[0])
    style.mark_axis(ax, kinds[1], "y")
    style.label(ax, *(list(model.space)[j] for j in pair))
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    """Of cells about those increasing values."""
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[0] - half[0], centres[1:] - half[: len(centres) - 1], centres[-1] + half[-1]]


def _span(heights: np.ndarray) -> tuple[float, float]:
    """The range, widened where it is mere rounding, as for the volatility of a stationary model."""
    low = np.nanmin(heights)
    high = np.nanmax(heights)
    margin = 0.05 * (abs(high) or 1) if high - low <= 1e-10 * abs(high) else 0
    return low - margin, high + margin
