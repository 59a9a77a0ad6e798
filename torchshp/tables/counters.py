"""Telling a swept whole number, such as a year, from a run number whose heading does not give it away."""

import numpy as np
import pandas as pd
from scipy import stats

from torchshp.screening.dependence import chance_of_no_effect
from torchshp.screening.derived import find_derived, unevenness

_SIGNIFICANCE = 0.05
_SIGNIFICANCE_OF_A_HINT = 0.3
_FEW_RUNS = 30
_MOST_OUTPUTS = 50


def idle_counters(x: pd.DataFrame, y: np.ndarray, counters: list[str]) -> list[str]:
    """Those of the columns that count upwards on which no output of y [runs, outputs] depends."""
    idle: list[str] = []
    for name in counters:
        left = x.drop(columns=idle)
        if left.shape[1] > 1 and not _matters(left, name, y):  # a lone input may well be 1, 2, 3
            idle.append(name)
    return idle


def _matters(x: pd.DataFrame, name: str, y: np.ndarray) -> bool:
    counter = x[name].to_numpy()
    others = x.drop(columns=[name, *_stand_ins(x, name)]).to_numpy()
    if _numbers_a_sweep(counter, others):
        return False
    # A few runs can hide an effect, and run numbers mostly start at 0 or 1. So for others a hint is enough.
    hint_is_enough = len(counter) < _FEW_RUNS and counter[0] not in (0, 1)
    significance = _SIGNIFICANCE_OF_A_HINT if hint_is_enough else _SIGNIFICANCE
    y = y[:, :: -(-y.shape[1] // _MOST_OUTPUTS)]
    for output in y.T:
        known = ~np.isnan(output)
        if chance_of_no_effect(others[known], counter[known], output[known]) < significance / y.shape[1]:
            return True
    return False


def _stand_ins(x: pd.DataFrame, counter: str) -> list[str]:
    """Other outputs that follow from the counter, and would hide its effect. Not an input that sorts the table."""

    def is_input(column: pd.Series) -> bool:
        is_sorted = column.is_monotonic_increasing or column.is_monotonic_decreasing
        is_stepped = 2 * column.nunique() <= len(column)
        return is_stepped or (is_sorted and (x[counter].iloc[0] in (0, 1) or unevenness(column) < 0.5))

    derived = find_derived(x, keep=counter)
    return [each.name for each in derived if not is_input(x[each.name])]


def _numbers_a_sweep(counter: np.ndarray, others: np.ndarray) -> bool:
    """Whether the order of the runs is that of the other inputs' values, as in nested loops. It then adds nothing."""
    if len(counter) < others.shape[1] + 4:
        return False
    steps = np.column_stack([np.ones(len(counter)), stats.rankdata(others, "dense", axis=0)])
    order = stats.rankdata(counter)
    residuals = order - steps @ np.linalg.lstsq(steps, order, rcond=None)[0]
    return bool(residuals.var() < 1e-3 * order.var())
