"""Numbers such as -1 and 9999, which a simulator writes in place of a result."""

import re

import numpy as np

from torchshp.findings.finding import Finding

_NINES = re.compile(r"-9+(\.9+)?|9{2,}(\.9+)?|-1")
_ENORMOUS = 1e20
_FEWEST_OTHERS = 4
_NEIGHBOURS = 5
_MOST_MARKS = 3


def finding_of_mark(name: str, cell: str, runs: np.ndarray, where: str) -> Finding:
    return Finding("failure_mark", {"name": name, "cell": cell, "count": len(runs), "where": where}, runs.tolist())


def find_marks(values: np.ndarray) -> list[float]:
    """The values at either end that stand apart. A real floor or ceiling does not, since results come close to it."""
    levels, counts = np.unique(values, return_counts=True)
    suspect = (counts > 1) | _is_large_and_customary(levels)
    low = min(int(np.cumprod(suspect).sum()), _MOST_MARKS)
    high = min(int(np.cumprod(suspect[::-1]).sum()), _MOST_MARKS)
    best: list[float] = []
    for below in range(low + 1):  # one mark can hide another, so they are judged together
        for above in range(high + 1):
            end = max(len(levels) - above, 0)
            rest = levels[below:end]
            marks = [*levels[:below].tolist(), *levels[end:].tolist()]
            if len(rest) >= _FEWEST_OTHERS and len(marks) > len(best) and all(_is_apart(m, rest) for m in marks):
                best = marks
    return best


def _is_large_and_customary(levels: np.ndarray) -> np.ndarray:
    marks = np.abs(levels) >= 999
    marks[_MOST_MARKS:-_MOST_MARKS] = False  # Only the ends are in question.
    marks[marks] = [_is_customary(level) for level in levels[marks]]
    return marks


def _is_customary(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.15g}")) or abs(value) >= _ENORMOUS


def _is_apart(value: float, rest: np.ndarray) -> bool:
    """`rest` holds the other values, sorted and distinct."""
    nearest = rest[:_NEIGHBOURS] if value < rest[0] else rest[::-1][:_NEIGHBOURS]
    gap = abs(value - nearest[0])
    few = len(rest) <= 2 * _NEIGHBOURS
    if not _is_customary(value):
        # The last of a few replicated values may lie far out on a steep curve.
        return bool(gap > (20 if few and value != 0 else 1.5) * np.ptp(rest))
    is_scale = few and bool((rest == rest.round()).all())  # such as -1, 0, 1, 2, 3
    return bool(gap > 2 * np.ptp(nearest) or (value < 0 <= rest[0] and not is_scale))
