"""What uncertain inputs do to the outputs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from torchshp.analysis import Propagation, Yield
from torchshp.plots import style
from torchshp.plots.style import UNNAMED, Member, array

_BINS = 24
_DECADES = 100  # An output whose ends differ by this factor gets a log axis.


def propagation(
    result: Propagation,
    *,
    limits: Sequence[float] = (),
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """The histogram of the output, with the 95% band of each bar, and a line at any `limits` that are near it."""
    index, output_name = style.shown(result, result.mean.value.shape, member, output_name)
    ax = style.one_axes(ax)
    samples = array(result.samples.movedim(0, -2), index)
    low, high = np.quantile(samples, [0.001, 0.999])
    is_log = 0 < _DECADES * low < high
    edges = np.geomspace(low, high, _BINS + 1) if is_log else np.histogram_bin_edges([low, high], _BINS)
    shares = np.stack([np.histogram(each, edges)[0] for each in samples]) / samples.shape[-1]
    lower, upper = np.quantile(shares, [0.025, 0.975], 0)
    ax.stairs(upper, edges, baseline=lower, fill=True, **style.BAND)
    ax.stairs(shares.mean(0), edges, color=style.BLUE, linewidth=1.5)
    for limit in limits:
        if low - 2 * (high - low) <= limit <= high + 2 * (high - low) and (limit > 0 or not is_log):
            ax.axvline(limit, color=style.ORANGE, linestyle="--")
    if is_log:
        ax.set_xscale("log")
    else:
        style.short_ticks(ax)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    style.label(ax, output_name, "probability")
    return ax


def specification_yield(result: Yield, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """Each limit's share of the failures with its interval, the largest first, below the yield."""
    index, _ = style.shown(result, result.probability.value.shape, member)
    ax = style.one_axes(ax)
    value, lower, upper = (
        array(each, index) for each in (result.shares.value, result.shares.lower, result.shares.upper)
    )
    order = np.argsort(-value, kind="stable")
    rows = np.arange(len(order))
    ax.barh(rows, value[order], 0.6, color=style.ORANGE)
    ax.hlines(rows, lower[order], upper[order], color=style.DARK, linewidth=1)
    ax.set_yticks(rows, [style.literal(result.limits[j]) for j in order])
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_title(describe(result, index), fontsize="medium")
    style.label(ax, "share of the failures", None)
    return ax


def describe(result: Yield, index: tuple[int, ...] = ()) -> str:
    """The yield, or the failure probability if that is too small to see in it."""
    is_rare = float(result.failure.value[index]) < 0.01
    name, estimate = ("Failure probability", result.failure) if is_rare else ("Yield", result.probability)
    value, lower, upper = (
        format(float(each[index]), ".2g" if is_rare else ".1%")
        for each in (estimate.value, estimate.lower, estimate.upper)
    )
    return f"{name} {value}, from {lower} to {upper}"
