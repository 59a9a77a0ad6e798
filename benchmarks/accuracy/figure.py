"""Every library's error and coverage on every case."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from torchshp.plots.style import BLUE, GUIDE

_STYLES = [("s", "#d55e00"), ("^", "#009e73"), ("v", "#cc79a7"), ("D", "#e69f00"), ("x", "#777777"), ("+", "#000000")]


def draw(ratios: pd.DataFrame, coverage: pd.DataFrame, path: Path) -> None:
    """`ratios` has a column for each peer, of our RMSE over theirs. `coverage` has one for `emulate` too."""
    order = ratios.max(axis=1).sort_values(ascending=False).index
    figure = Figure(figsize=(9, 1.3 + 0.23 * len(order)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    for peer, (marker, colour) in zip(ratios, _STYLES, strict=False):
        style = {"marker": marker, "color": colour, "s": 18, "alpha": 0.8}
        left.scatter(1 / ratios[peer][order], order, label=peer, **style)
        right.scatter(coverage[peer][order], order, **style)
    right.scatter(coverage["emulate"][order], order, color=BLUE, s=45, label="emulate", zorder=3)
    left.axvline(1, color=BLUE)
    right.axvline(0.95, **GUIDE)
    left.set(xscale="log", xlabel="The peer's RMSE over emulate's (left of the line, emulate loses)")
    right.set(xlabel="Coverage of 95% intervals", ylim=(-1, len(order)))
    for axes in (left, right):
        axes.grid(axis="y", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=7, frameon=False, handletextpad=0)
    figure.savefig(path, dpi=100)
