"""The trade-off among objectives."""

from itertools import combinations
from typing import Any

import numpy as np

from torchshp.analysis import ParetoFront
from torchshp.plots import style
from torchshp.plots.style import array


def pareto(front: ParetoFront, *, axes: Any = None) -> np.ndarray:
    """The front with its intervals, beside the runs that meet the limits, on one axes for each pair of objectives."""
    pairs = list(combinations(range(len(front.objectives)), 2))
    axes = style.panels(len(pairs), axes, size=(4.2, 3.4))
    value, lower, upper = (array(each) for each in (front.values.value, front.values.lower, front.values.upper))
    for ax, (i, j) in zip(axes, pairs, strict=False):
        ax.plot(*array(front.runs)[:, [i, j]].T, "o", color="0.6", ms=3, label="runs")
        ax.hlines(value[:, j], lower[:, i], upper[:, i], color=style.BLUE, alpha=0.5, lw=1)
        ax.vlines(value[:, i], lower[:, j], upper[:, j], color=style.BLUE, alpha=0.5, lw=1)
        ax.plot(value[:, i], value[:, j], "o", color=style.BLUE, ms=4, label="predicted front")
        style.label(ax, front.objectives[i], front.objectives[j])
    style.legend_above(axes[0])
    return axes
