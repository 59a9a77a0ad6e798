"""Predictions of unseen runs against the truth, from `cross_validate` or `diagnose`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats
from torch import Tensor

from torchshp.plots import style
from torchshp.plots.style import UNNAMED, Member, array
from torchshp.validation import Diagnostics, Validation, scores

_CHANCE = (0.025, 0.975)


def predicted_against_actual(
    result: Validation,
    *,
    level: float = 0.95,
    member: Member = None,
    output_name: str = UNNAMED,
    ax: Axes | None = None,
) -> Axes:
    """Each run's prediction and interval against its true output. Intervals that miss stand out."""
    index, output_name = style.shown(result, result.batch_shape, member, output_name)
    prediction = result.prediction
    covered = (2 * scores.probability(prediction, result.y.nan_to_num()) - 1).abs() <= level
    y, mean, inside, lower, upper = _counted(result, index, prediction.mean, covered, *prediction.interval(level))
    ax = style.one_axes(ax)
    for chosen, colour, marker, words in (
        (inside, style.BLUE, "o", f"inside the {100 * level:g}% interval"),
        (~inside, style.ORANGE, "D", "outside"),
    ):
        ax.vlines(y[chosen], lower[chosen], upper[chosen], color=colour, linewidth=1, alpha=0.5)
        ax.plot(y[chosen], mean[chosen], marker, color=colour, ms=_dot(y), label=f"{chosen.sum()} {words}")
    ax.plot([y.min(), y.max()], [y.min(), y.max()], **style.GUIDE)
    style.legend_above(ax)
    style.short_ticks(ax)
    style.label(ax, f"actual {output_name}", f"predicted {output_name}")
    return ax


def calibration(result: Validation, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """The share of runs inside intervals of each probability. Below the band, the intervals are too narrow."""
    index, _ = style.shown(result, result.batch_shape, member)
    (y,) = _counted(result, index)
    ax = style.one_axes(ax)
    levels, coverage = result.calibration_curve()
    chance = (stats.binom.ppf(tail, len(y), array(levels)) / len(y) for tail in _CHANCE)
    ax.fill_between(array(levels), *chance, label="range of chance", **style.CHANCE)
    ax.plot([0, 1], [0, 1], **style.GUIDE)
    ax.plot(array(levels), array(coverage, index), "o-", color=style.BLUE, ms=3, label="emulator")
    style.legend_above(ax)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.label(ax, "probability of the interval", "runs inside")
    return ax


def diagnostics(
    result: Validation, *, member: Member = None, output_name: str = UNNAMED, axes: Any = None
) -> np.ndarray:
    """Standardised errors against the prediction, and a normal quantile plot, on two axes.

    The quantile plot carries each error through its own predictive distribution, so it allows for heavy tails. A result
    of `diagnose` takes two more axes: the pivoted Cholesky errors, and the Mahalanobis distance beside its reference.
    """
    index, output_name = style.shown(result, result.batch_shape, member, output_name)
    probability = scores.probability(result.prediction, result.y.nan_to_num())
    _, mean, errors, ranks = _counted(result, index, result.prediction.mean, result.standardised_errors, probability)
    axes = style.panels(4 if isinstance(result, Diagnostics) else 2, axes)
    _draw_errors(axes[0], mean, errors)
    style.short_ticks(axes[0])
    style.label(axes[0], f"predicted {output_name}", "standardised error")
    _draw_quantiles(axes[1], ranks)
    if isinstance(result, Diagnostics):
        _draw_joint(axes[2], axes[3], result, index)
    return axes


def _counted(result: Validation, index: tuple[int, ...], *tensors: Tensor) -> list[np.ndarray]:
    """The outputs and then each tensor, at one member's runs that count."""
    return [array(tensor, index)[array(result.mask, index)] for tensor in (result.y, *tensors)]


def _dot(values: np.ndarray) -> float:
    return 4 if len(values) <= 100 else 2.5


def _draw_errors(ax: Axes, x: np.ndarray, errors: np.ndarray) -> None:
    for height in (-2, 2):
        ax.axhline(height, **style.GUIDE)
    ax.plot(x, errors, "o", color=style.BLUE, ms=_dot(x))


def _draw_quantiles(ax: Axes, probability: np.ndarray) -> None:
    n = len(probability)
    order = np.arange(1, n + 1)
    expected = stats.norm.ppf((order - 0.5) / n)
    chance = (stats.norm.ppf(stats.beta.ppf(tail, order, n + 1 - order)) for tail in _CHANCE)
    ax.fill_between(expected, *chance, **style.CHANCE)
    ax.plot(expected, expected, **style.GUIDE)
    observed = stats.norm.ppf(np.sort(probability).clip(1e-15, 1 - 1e-15))
    ax.plot(expected, observed, "o", color=style.BLUE, ms=_dot(order))
    style.label(ax, "normal quantile", "error on the normal scale")


def _draw_joint(pivots: Axes, distances: Axes, result: Diagnostics, index: tuple[int, ...]) -> None:
    errors = array(result.pivoted_errors, index)[: int(result.rank[index])]
    _draw_errors(pivots, np.arange(1, len(errors) + 1), errors)
    pivots.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.label(pivots, "pivot", "pivoted Cholesky error")
    reference = array(result.reference.movedim(0, -1), index)
    distances.hist(reference, 30, range=(0, np.quantile(reference, 0.99)), label="expected", **style.CHANCE)
    distances.axvline(float(result.mahalanobis[index]), color=style.BLUE, label="observed")
    distances.legend(frameon=False)
    distances.set_yticks([])
    style.label(distances, "Mahalanobis distance", None)
