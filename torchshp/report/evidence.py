"""What the report says of one output in words: what drives it, where it is weakest, and which runs are suspect."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchshp import Category, Space
from torchshp.analysis import Sensitivity
from torchshp.findings.phrases import listed
from torchshp.report.verdict import Verdict
from torchshp.validation import FieldValidation, Validation, scores

_MOST_NAMED = 5
_LEAST_SHARE = 0.05
_FEWEST_IN_A_PART = 4
_CLEAR_RATIO = 1.5
_CHANCE = 0.01  # that a table of sound runs has any that is called suspect
_NEGLIGIBLE = 0.05  # of the outputs' standard deviation


class Share(NamedTuple):
    """An input's Sobol indices, with the interval of the total one."""

    column: int
    name: str
    alone: float
    total: float
    lower: float
    upper: float


class Suspect(NamedTuple):
    place: str
    remark: str


def shares_of(indices: Sensitivity, names: list[str]) -> list[Share]:
    """The largest first."""
    columns = (each.tolist() for each in (indices.first_order, indices.total, *indices.total_interval))
    return sorted(map(Share._make, zip(range(len(names)), names, *columns, strict=True)), key=lambda each: -each.total)


def on_inputs(shares: list[Share]) -> str:
    if len(shares) == 1:
        return f"{shares[0].name} is the only input."
    if shares[0].total == 0:
        return "The emulator finds no effect of any input."
    leading = [shares[0], *(each for each in shares[1:_MOST_NAMED] if each.total >= _LEAST_SHARE)]
    text = f"Most of the variation involves {listed(f'{each.name} ({each.total:.0%})' for each in leading)}."
    if idle := [each.name for each in shares if each.upper < 0.01]:
        who = listed(idle) if len(idle) <= 3 else f"{len(idle)} of the {len(shares)} inputs"
        text += f" The share of {who} is under 1%{' each' * (len(idle) > 1)}."
    if sum(each.total for each in leading) > 1.05:
        text += " The shares add up to over 100% because inputs act together."
    return text


@dataclass(frozen=True)
class Evidence:
    """A verdict and its validation, with the inputs [n, d] of the runs and where each was read."""

    verdict: Verdict
    result: Validation
    x: np.ndarray
    places: list[str]

    @cached_property
    def figures(self) -> tuple[float, float, float]:
        """Q², RMSE, and the coverage of the 95% intervals."""
        result = self.result
        if isinstance(result, FieldValidation):
            found = result.scores()
            return float(found.q2), float(found.rmse), float(found.coverage)
        functions = scores.q2, scores.rmse, scores.coverage
        q2, rmse, coverage = (float(each(result.prediction, result.y, mask=result.mask)) for each in functions)
        return q2, rmse, coverage

    @cached_property
    def errors(self) -> np.ndarray:
        """[n]: the size of each run's error, or NaN if it does not count."""
        result = self.result
        misses = np.where(result.mask, (result.y - result.prediction.mean).abs(), np.nan).reshape(len(self.x), -1)
        with np.errstate(invalid="ignore"):
            return np.nansum(misses, -1) / (~np.isnan(misses)).sum(-1)

    def on_weakness(self, space: Space) -> str:
        """The level or the third of one input in which the errors are largest, less any suspect runs."""
        counts = ~np.isnan(self.errors)
        counts[self._suspect_runs] = False
        x, errors = self.x[counts], self.errors[counts]
        parts = [
            (name, words, rows)
            for (name, kind), values in zip(space.items(), x.T, strict=True)
            for words, rows in (_levels(kind, values) if isinstance(kind, Category) else _thirds(values))
            if _FEWEST_IN_A_PART <= rows.sum() <= len(rows) - _FEWEST_IN_A_PART
        ]
        if not parts:
            return "The runs are too few to tell where its errors are largest."
        name, words, rows = max(parts, key=lambda part: errors[part[2]].mean() - errors[~part[2]].mean())
        inside, outside = errors[rows].mean(), errors[~rows].mean()
        if inside <= _CLEAR_RATIO * outside:
            return f"Its errors are much the same across the runs, at {errors.mean():.2g} on average."
        return (
            f"Its errors are largest where {name} is {words}. They average {inside:.2g} over the {rows.sum():,} runs "
            f"there, and {outside:.2g} elsewhere."
        )

    @cached_property
    def _suspect_runs(self) -> list[int]:
        """Those that the verdict names, and others that are too far out to be chance. The worst come first."""
        result = self.result
        if isinstance(result, FieldValidation):
            sizes = result.run_errors.numpy()
            is_odd = (sizes > 5 * np.nanquantile(sizes, 0.9)) & (sizes > 0.5) if result.mask.any() else sizes > 0
            found = np.flatnonzero(is_odd).tolist()
        else:
            tail = 1 - np.abs(2 * scores.probability(result.prediction, result.y.nan_to_num()).numpy() - 1)
            matters = self.errors > _NEGLIGIBLE * float(result.y[result.mask].std())
            named = [run for each in self.verdict.findings if not each.is_about_table for run in each.runs]
            found = [*named, *np.flatnonzero((tail * int(result.mask.sum()) < _CHANCE) & matters).tolist()]
        return sorted(set(found), key=lambda run: -np.nan_to_num(self.errors[run], nan=np.inf))

    def suspects(self) -> tuple[list[Suspect], int]:
        """The worst few, and how many more there are."""
        runs = self._suspect_runs
        shown = [Suspect(self.places[run], self._remark(run)) for run in runs[:_MOST_NAMED]]
        return shown, len(runs) - len(shown)

    def _remark(self, run: int) -> str:
        result = self.result
        if np.isnan(self.errors[run]):
            return "was set aside as an outlier."
        if isinstance(result, FieldValidation):
            return f"is missed by {self.errors[run]:.2g} on average, against {np.nanmedian(self.errors):.2g} for most."
        lower, upper = (float(end[run]) for end in result.prediction.interval(0.95))
        y = float(result.y[run])
        digits = int(np.clip(np.log10(max(abs(y), 1e-300) / max(self.errors[run], 1e-300)) + 3, 3, 10))
        if lower <= y <= upper:  # Its prediction is too vague to show it, and one of the verdict's checks named it.
            return f"gave {y:.{digits}g}, which is unlike the runs around it."
        return f"gave {y:.{digits}g}, where {lower:.{digits}g} to {upper:.{digits}g} was expected."


def _levels(kind: Category, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return [(str(level), values == position) for position, level in enumerate(kind.levels)]


def _thirds(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if not len(values):
        return []
    low, high = np.quantile(values, [1 / 3, 2 / 3], method="nearest")
    return [
        (f"{low:.4g} or less", values <= low),
        (f"between {low:.4g} and {high:.4g}", (low < values) & (values < high)),
        (f"{high:.4g} or more", values >= high),
    ]
