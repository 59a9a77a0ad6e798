"""Columns that were taken as inputs, but that follow from the others, as the simulator's other outputs do."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from torchshp.findings.finding import Finding
from torchshp.screening.dependence import Explanation, explain
from torchshp.space import geometry

_MOST_INPUTS = 100
_SIGNIFICANCE = 0.005
_LEAST_SHARE = 0.85
_LEAST_SHARE_IF_UNEVEN_AND_LAST = 0.7
_LEAST_SHARE_AMONG_OUTPUTS = 0.6
_LEAST_SHARE_IF_UNEVEN_AMONG_OUTPUTS = 0.3


class Derived(NamedTuple):
    """`is_setting` is for a column that the design ties to others, such as one of the fractions of a mixture."""

    name: str
    share: float
    is_setting: bool


def findings_on_inputs(x: pd.DataFrame, trailing: Collection[str] = ()) -> list[Finding]:
    """Those on the inputs that the design ties to others, and on those that may be outputs."""
    x = x.loc[:, x.nunique() > 1]
    found = find_derived(x, trailing) if x.shape[1] <= _MOST_INPUTS else []
    findings = []
    if settings := [each.name for each in found if each.is_setting]:
        findings.append(Finding("tied_inputs", {"names": settings}))
    if outputs := [each for each in found if not each.is_setting]:
        values = {"names": [each.name for each in outputs], "share": min(each.share for each in outputs)}
        findings.append(Finding("derived_input" if len(outputs) == 1 else "derived_inputs", values))
    return findings


def find_derived(x: pd.DataFrame, trailing: Collection[str] = (), keep: str | None = None) -> list[Derived]:
    """The columns, other than `keep`, that the rest explain. `trailing` stand after an output in the file.

    An output and the inputs that it depends on often explain one another. So the columns are set aside one at a
    time, the most like an output first, and each must be explained by those that are left.
    """
    x = x.drop_duplicates()
    if x.shape[1] < 2:
        return []
    # Near repeats would explain one another in every column.
    x = x.iloc[geometry.without_near_repeats(geometry.unit_cube(x.to_numpy(float)))]
    accounts = _accounts(x, [name for name in x if name != keep])
    suspects = [name for name in accounts if accounts[name].share >= _LEAST_SHARE_IF_UNEVEN_AMONG_OUTPUTS]
    likeness = {name: _likeness_to_output(x, name, accounts[name].share, name in trailing) for name in suspects}
    found: dict[str, Derived] = {}
    asked = dict.fromkeys(sorted(suspects, key=likeness.__getitem__, reverse=True), np.inf)
    # A column gets another turn when it proves to stand among outputs, and so less is asked of it.
    while name := next((each for each in asked if _least_share(x, each, trailing, found) < asked[each]), None):
        asked[name] = _least_share(x, name, trailing, found)
        left = x.drop(columns=list(found))
        account = _accounts(left, [name])[name] if found else accounts[name]
        if account.share >= asked[name]:
            by = list(left.columns.drop(name)[account.by])
            found[name] = Derived(name, account.share, _is_setting(x, name, by))
            del asked[name]
    return [found[name] for name in x if name in found]


def is_swept(values: pd.Series) -> bool:
    """Whether the column takes a few values, each many times."""
    return values.nunique() ** 2 <= len(values)


def unevenness(values: pd.Series) -> float:
    """How far the distinct values are from the even spread of a design, on a plain or a logarithmic scale.

    It is the statistic of Kolmogorov's test, so a random design scores about 0.8 and a Latin hypercube less.
    """
    levels = np.unique(values)
    scales = [levels, np.log(levels)] if levels[0] > 0 else [levels]
    even = np.linspace(0, 1, len(levels))
    distance = min(np.abs((scale - scale[0]) / np.ptp(scale) - even).max() for scale in scales)
    return float(distance * np.sqrt(len(levels)))


def _accounts(x: pd.DataFrame, names: list[str]) -> dict[str, Explanation]:
    pairs = [(x.drop(columns=name).to_numpy(), x[name].to_numpy()) for name in names]
    return dict(zip(names, explain(pairs, _SIGNIFICANCE / x.shape[1]), strict=True))


def _least_share(x: pd.DataFrame, name: str, trailing: Collection[str], found: Collection[str]) -> float:
    """Less is asked of a column that stands among the outputs and is not spread as a design would spread it."""
    before = x.columns[: x.columns.get_loc(name)]
    among_outputs = (name in trailing and len(trailing) < x.shape[1]) or any(other in found for other in before)
    if is_swept(x[name]):
        return _LEAST_SHARE
    is_uneven = unevenness(x[name]) > 1
    if among_outputs:
        return _LEAST_SHARE_IF_UNEVEN_AMONG_OUTPUTS if is_uneven else _LEAST_SHARE_AMONG_OUTPUTS
    is_last = name == x.columns.drop(list(found))[-1]
    return _LEAST_SHARE_IF_UNEVEN_AND_LAST if is_uneven and is_last else _LEAST_SHARE


def _likeness_to_output(x: pd.DataFrame, name: str, share: float, is_trailing: bool) -> float:
    """A design spreads its inputs evenly and independently, and a table most often lists them first."""
    correlations = np.corrcoef(stats.rankdata(x, axis=0), rowvar=False)
    position = x.columns.get_loc(name)
    entanglement = np.sqrt(max((correlations[position] ** 2).sum() - 1, 0))
    spread = -1.0 if is_swept(x[name]) else min(unevenness(x[name]), 2.0)
    return float(2 * spread + 2 * entanglement + 4 * share + position / (x.shape[1] - 1) + 0.5 * is_trailing)


def _is_setting(x: pd.DataFrame, name: str, by: list[str]) -> bool:
    """Whether the column is one of several that were stepped together, or of fractions that make up a whole."""
    if all(is_swept(x[each]) for each in (name, *by)) and x[name].nunique() ** 2 < len(x):
        return True
    parts = x[[name, *by]]
    return bool((parts >= 0).all(axis=None)) and any(np.allclose(parts.sum(axis=1), w, rtol=0.005) for w in (1, 100))
