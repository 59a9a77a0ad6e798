"""The emulator along one input at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.plots import sections, style
from torchshp.plots.style import UNNAMED, Member, array


def fit(
    model: Surrogate,
    *,
    truth: Callable[[Tensor], ArrayLike] | None = None,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """The mean, the band and the runs of a model of one input.

    Args:
        model: A fitted model.
        truth: The simulator, from points [m, 1] to outputs [m], if it is cheap enough to draw too.
        level: The probability of the band.
        member: Which member of a batch to show, by position or by its output's name.
        output_name: For the label. The default is the output's own name, or "y".
        ax: Where to draw. The default is a new figure.
    """
    _require_one_input(model, "`slices` or `heatmap`")
    index, output_name = sections.shown(model, member, output_name)
    lines = sections.along_lines(model, None, level)
    (ax,) = draw_lines(model, lines, index, level, output_name, np.array([style.one_axes(ax)]))
    if truth is not None:
        grid = lines.grid[index].mT
        values = array(data.as_tensor(truth(grid), "truth"))
        ax.plot(array(grid), values, color=style.ORANGE, linewidth=1.2, linestyle="--", label="truth")
    ax.legend(frameon=False)
    return ax


def slices(
    model: Surrogate,
    *,
    at: ArrayLike | None = None,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    axes: Any = None,
) -> np.ndarray:
    """The mean and the band along each input, with the others held at the point `at` or the middle of the bounds.

    It takes and returns one axes for each input.
    """
    index, output_name = sections.shown(model, member, output_name)
    sections.warn_if_nothing_is_held(model, at, 1)
    lines = sections.along_lines(model, at, level)
    return draw_lines(model, lines, index, level, output_name, style.panels(model.x.shape[-1], axes, sharey=True))


@torch.no_grad()
def volatility(
    model: Surrogate,
    *,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """The local standard deviation of a model of one input, with its band."""
    _require_one_input(model, '`heatmap(model, "volatility")`')
    index, output_name = sections.shown(model, member, output_name)
    grid = sections.grids(model, 200).mT
    local = Traits(model).method("volatility", "This figure")(grid, level=level)
    x = array(grid, index)[:, 0]
    ax = style.one_axes(ax)
    ax.fill_between(x, array(local.lower, index), array(local.upper, index), **style.BAND)
    ax.plot(x, array(local.median, index), color=style.BLUE)
    style.short_ticks(ax)
    style.mark_axis(ax, next(iter(model.space.values())))
    ax.set_ylim(bottom=0)
    style.label(ax, next(iter(model.space)), f"volatility of {output_name}")
    return ax


@torch.no_grad()
def noise(
    model: Surrogate,
    *,
    at: ArrayLike | None = None,
    member: Member = None,
    output_name: str = UNNAMED,
    axes: Any = None,
) -> np.ndarray:
    """The standard deviation of a new run's noise along each input, with the others held as in `slices`.

    The dots are the standard deviations of the replicates at each site, wherever its other inputs are.
    """
    if not (traits := Traits(model)).has_noise:
        raise ValueError('The model has no noise. Fit it with noise="varying".')
    index, output_name = sections.shown(model, member, output_name)
    sections.warn_if_nothing_is_held(model, at, 1)
    grid, points = sections.lines(model, at)
    counts = array(model.mask, index)
    runs = pd.DataFrame(array(model.x, index)[counts])
    seen = pd.Series(array(model.y, index)[counts]).groupby([runs[j] for j in runs]).std().dropna()
    axes = style.panels(grid.shape[-2], axes, sharey=True)
    curves = array(traits.noise_at(points).sqrt().view(grid.shape), index)
    for j, (ax, (name, kind)) in enumerate(zip(axes, model.space.items(), strict=True)):
        ax.plot(seen.index.get_level_values(j), seen, "o", color=style.GREY, ms=3, alpha=0.6)
        style.draw_band(ax, kind, array(grid, index)[j], [curves[j]] * 3)
        style.short_ticks(ax)
        style.mark_axis(ax, kind)
        style.label(ax, name, f"noise sd of {output_name}" if len(axes) == 1 or style.starts_row(ax) else None)
    axes[0].set_ylim(bottom=0)
    return axes


def draw_lines(
    model: Surrogate, lines: sections.Lines, index: tuple[int, ...], level: float, output_name: str, axes: np.ndarray
) -> np.ndarray:
    subject = " of the mean of many runs" if Traits(model).has_noise else ""
    title = f"{output_name}, mean of many runs" if subject and len(axes) > 1 else output_name  # It has no legend.
    counts = array(model.mask, index)
    curves = (array(tensor, index) for tensor in (lines.grid, lines.mean, lines.lower, lines.upper))
    columns = zip(axes, model.space, model.space.values(), array(model.x, index).T, *curves, strict=True)
    for ax, name, kind, runs, grid, *band in columns:
        style.draw_band(ax, kind, grid, band, f"{100 * level:g}% interval{subject}")
        if len(axes) == 1:
            ax.plot(runs[counts], array(model.y, index)[counts], "o", color=style.DARK, ms=4, label="runs", zorder=3)
        else:  # the runs lie off the line, so only their places are marked
            ax.plot(runs[counts], 0 * runs[counts], "|", color=style.GREY, transform=ax.get_xaxis_transform())
        style.short_ticks(ax)
        style.mark_axis(ax, kind)
        style.label(ax, name, title if len(axes) == 1 or style.starts_row(ax) else None)
    return axes


def _require_one_input(model: Surrogate, other: str) -> None:
    if model.x.shape[-1] != 1:
        raise ValueError(f"This figure is for one input, and the model has {model.x.shape[-1]}. Use {other}.")
