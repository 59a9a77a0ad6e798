"""The columns `kind`, `levels`, `cost` and `when` of a table of bounds."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import torchshp
from torchshp.alerts import UserError, note
from torchshp.tables import numbers
from torchshp.tables.table import Table

if TYPE_CHECKING:
    from torchshp.space.kinds import Kind

KINDS = ("real", "log", "integer", "discrete", "periodic", "category", "fidelity")
HEADINGS = ("kind", "levels", "cost", "when")
_LISTED = {"discrete": "1|2|5", "category": "steel|tin", "fidelity": "coarse|fine"}


class Declaration(NamedTuple):
    """One input. For a category the ends are the first and the last position."""

    kind: str
    lower: float
    upper: float
    levels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    cost: tuple[float, ...] | None = None
    when: tuple[str, tuple[str, ...]] | None = None  # a category, and the levels at which this input exists

    def as_kind(self) -> "Kind":
        kind: Any = self._unconditional()
        return kind if self.when is None else replace(kind, when=[self.when])

    def _unconditional(self) -> "Kind":
        if self.kind == "fidelity":
            return torchshp.Fidelity(self.levels, self.cost)
        if self.kind == "category":
            return torchshp.Category(self.levels)
        if self.kind == "discrete":
            return torchshp.Discrete([int(value) if value.is_integer() else value for value in self.values])
        if self.kind in ("integer", "periodic"):
            return getattr(torchshp, self.kind.title())(self.lower, self.upper)
        return torchshp.Real(self.lower, self.upper, log=self.kind == "log")


def declares_kinds(table: Table) -> bool:
    """A column that only shares the heading, such as one of the user's own groups of inputs, declares nothing."""
    kinds, levels = (_cells(table, heading) for heading in ("kind", "levels"))
    is_kind = any(difflib.get_close_matches(cell.casefold(), KINDS, 1, 0.7) for cell in kinds)
    return is_kind or any("|" in cell for cell in levels)


def mention_idle_ends(table: Table, declared: list[Declaration], lower: str | None, upper: str | None) -> None:
    """The levels alone give the range of a discrete input or a category."""
    for line, each, *ends in zip(table.lines, declared, *_ends(table, lower, upper), strict=True):
        if (np.abs(np.subtract(ends, [each.lower, each.upper])) > 0).any():
            note("bounds_of_levels", source=table.source, line=line)


def _ends(table: Table, *names: str | None) -> list[np.ndarray]:
    return [np.full(len(table), np.nan) if name is None else table.values(name) for name in names]


def _cells(table: Table, heading: str) -> list[str]:
    column = table.match(heading)
    return [""] * len(table) if column is None else table.columns[column]


def declarations(table: Table, lower: str | None, upper: str | None) -> list[Declaration]:
    """One for each row, given the columns of the ends, if there are any."""
    ends = _ends(table, lower, upper)
    rows = zip(table.lines, *(_cells(table, heading) for heading in HEADINGS), *ends, strict=True)
    declared = []
    for line, kind, levels, cost, when, low, high in rows:
        where = f"{table.source}, line {line}"
        each = _declare(where, kind, levels, low, high, table.decimal)
        each = _with_condition(where, each, when) if when else each
        declared.append(_with_cost(where, each, cost, table.decimal) if has_fidelity(table) and cost else each)
    if sum(each.kind == "fidelity" for each in declared) > 1:
        raise UserError(f"{table.source} has more than one fidelity. Keep one, and give the others the kind category.")
    return declared


def has_fidelity(table: Table) -> bool:
    """Without one, a column of costs is the user's own."""
    return any(cell.casefold() == "fidelity" for cell in _cells(table, "kind"))


def _with_condition(where: str, declared: Declaration, text: str) -> Declaration:
    name, _, listing = text.replace("==", "=").partition("=")
    if declared.levels or not (name and listing):
        raise UserError(f"{where}: `when` is for a number, and names a category's levels. Give it as in kind=a|b.")
    return declared._replace(when=(name.strip(), tuple(level.strip() for level in listing.split("|"))))


def _with_cost(where: str, declared: Declaration, listing: str, decimal: str) -> Declaration:
    if declared.kind != "fidelity":
        raise UserError(f"{where}: only a fidelity has a cost. Correct the kind, or remove the cost.")
    cost = _numbers([cell.strip() for cell in listing.split("|")], decimal)
    if len(cost) != len(declared.levels) or not (np.isfinite(cost) & (cost > 0)).all():
        raise UserError(f"{where}: the cost must be a positive number for each level. Give them as in 1|20.")
    return declared._replace(cost=tuple(cost.tolist()))


def _numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """The file's other numbers may not show its decimal mark, and these do not group thousands."""
    return numbers.parse(cells, numbers.shown_mark(cells) or decimal)


def _declare(where: str, kind: str, listing: str, lower: float, upper: float, decimal: str) -> Declaration:
    levels = tuple(level.strip() for level in listing.split("|")) if listing else ()
    usual = "real" if not levels else "discrete" if all(map(numbers.is_number, levels)) else "category"
    kind = kind.casefold() or usual
    if kind not in KINDS:
        raise UserError(f"{where}: {kind[:60]!r} is not a kind of input. Use one of {', '.join(KINDS)}.")
    if kind in _LISTED:
        return _with_levels(where, kind, levels, decimal)
    if levels:
        raise UserError(
            f"{where}: only a discrete input or a category, such as a fidelity, has levels. Correct the kind."
        )
    if np.isnan([lower, upper]).any():
        raise UserError(f"{where}: the kind {kind} needs a lower and an upper bound. Fill them in.")
    if kind == "log" and lower <= 0:
        raise UserError(f"{where}: the kind log needs a lower bound above 0. Raise it, or use the kind real.")
    if kind == "integer" and not (lower.is_integer() and upper.is_integer()):
        raise UserError(f"{where}: the kind integer needs whole numbers as bounds. Correct them.")
    return Declaration(kind, float(lower), float(upper))


def _with_levels(where: str, kind: str, levels: tuple[str, ...], decimal: str) -> Declaration:
    if len(levels) < 2 or not all(levels) or len(set(levels)) < len(levels):
        example = _LISTED[kind]
        raise UserError(f"{where}: the kind {kind} needs two or more different levels. Give them as in {example}.")
    if kind != "discrete":
        return Declaration(kind, 0, len(levels) - 1, levels)
    values = _numbers(levels, decimal)
    if np.isnan(values).any():
        raise UserError(f"{where}: the levels of a discrete input must be numbers. For names, use the kind category.")
    return Declaration(kind, values.min(), values.max(), values=tuple(values.tolist()))
