"""Which inputs matter, from `torchshp.analysis.sobol` and `shapley`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from torchshp.analysis import Sensitivity, ShapleyEffects
from torchshp.plots import style
from torchshp.plots.style import UNNAMED, Member, array


def sensitivity(
    result: Sensitivity | ShapleyEffects, *, member: Member = None, output_name: str = UNNAMED, ax: Axes | None = None
) -> Axes:
    """Each input's two indices or its Shapley effect, with their intervals, the largest first, and then any noise."""
    if isinstance(result, ShapleyEffects):
        effects, names = result.effects, result.input_names
        bars = [(0.0, effects.value, (effects.lower, effects.upper), style.BLUE, "Shapley effect")]
    else:
        names = tuple(result.groups) if result.groups else result.input_names
        bars = [
            (-0.2, result.first_order, result.first_order_interval, style.BLUE, "alone"),
            (0.2, result.total, result.total_interval, style.ORANGE, "with its interactions"),
        ]
    index, output_name = style.shown(result, bars[-1][1].shape[:-1], member, output_name)
    ax = style.one_axes(ax)
    order = np.argsort(-array(bars[-1][1], index), kind="stable")
    rows = np.arange(len(order))
    for shift, values, interval, colour, text in bars:
        ax.barh(rows + shift, array(values, index)[order], 0.38, color=colour, label=text)
        lower, upper = (array(end, index)[order] for end in interval)
        ax.hlines(rows + shift, lower, upper, color=style.DARK, linewidth=1)
    labels = [style.literal(style.input_labels(names, len(order))[j]) for j in order]
    if (noise := result.noise_share) is not None:
        ax.barh(len(rows), array(noise.value, index), 0.38, color=style.GREY)
        ax.hlines(len(rows), array(noise.lower, index), array(noise.upper, index), color=style.DARK, linewidth=1)
        labels.append("scatter between runs")
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlim=(0, 1), ylim=(len(labels) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    style.legend_above(ax)
    style.label(ax, f"share of variance of {'log ' * result.log}{output_name}", None)
    return ax


def main_effects(
    result: Sensitivity, *, member: Member = None, output_name: str = UNNAMED, axes: Any = None
) -> np.ndarray:
    """The mean change in the output along each input, averaged over the others, on one axes for each input."""
    index, output_name = style.shown(result, result.total.shape[:-1], member, output_name)
    effects = result.main_effects
    axes = style.panels(effects.value.shape[-2], axes, sharey=True)
    curves = (
        array(t.expand_as(effects.value), index) for t in (result.grid, effects.value, effects.lower, effects.upper)
    )
    names = style.input_labels(result.input_names, len(axes))
    kinds = [None] * len(axes) if result.space is None else list(result.space.values())
    for ax, name, kind, grid, *band in zip(axes, names, kinds, *curves, strict=True):
        style.draw_band(ax, kind, grid, band)
        ax.axhline(0, **style.GUIDE)
        style.short_ticks(ax)
        style.mark_axis(ax, kind)
        style.label(ax, name, f"effect on {'log ' * result.log}{output_name}" if style.starts_row(ax) else None)
    return axes
