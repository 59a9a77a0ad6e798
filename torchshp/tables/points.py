"""Tables that hold values of the inputs alone: new points, and bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import torchshp
from torchshp.alerts import UserError, note
from torchshp.findings.phrases import counted, listed, quoted
from torchshp.tables import kinds
from torchshp.tables.format import Format
from torchshp.tables.kinds import Declaration
from torchshp.tables.roles import is_label
from torchshp.tables.table import Table, match_name, read_table

if TYPE_CHECKING:
    from torchshp.space.kinds import Category

_LOWER = {"lower", "low", "lo", "min", "minimum", "lb", "from"}
_UPPER = {"upper", "high", "hi", "max", "maximum", "ub", "to"}
_BOUNDS_COLUMNS = (
    "the bounds have only one each of name, lower, upper, kind, levels and when, and the cost of a fidelity"
)


def input_columns(table: Table, names: Sequence[str], *, named: bool) -> list[str]:
    """The table's column for each of a model's inputs: by name, or by position if either side has no names."""
    matches = [table.match(name) for name in names]
    if all(matches) and (table.has_header or not named):
        return _with_rest_named(table, [match for match in matches if match])
    if named and table.has_header:
        lacking = [name for name, match in zip(names, matches, strict=True) if match is None]
        raise UserError(
            f"{table.source} lacks the model's input {quoted(lacking)}. Its columns are {quoted(table.columns)}. Add "
            "or rename the column."
        )
    columns = list(table.columns)
    if len(columns) > len(names):
        columns = [name for name in columns if not is_label(table, name)]
    if len(columns) != len(names):
        raise UserError(
            f"{table.source} has {counted(len(table.columns), 'column')}, and the model has "
            f"{counted(len(names), 'input')}. Give it a header with the names {quoted(names)}."
        )
    note("columns_by_position", source=table.source, names=list(names))
    return _with_rest_named(table, columns)


def _with_rest_named(table: Table, columns: list[str]) -> list[str]:
    if rest := [name for name in table.columns if name not in columns]:
        note("other_columns", source=table.source, names=rest)
    return columns


def _end(word: str) -> str | None:
    first = word.casefold().replace("_", " ").split()[:1]
    return "lower" if _LOWER.intersection(first) else "upper" if _UPPER.intersection(first) else None


def read_bounds(path: str, form: Format, prefix: str = "column") -> Table:
    """A category's row has no number, so such a table is known by its header."""

    def is_header(cells: list[str]) -> bool:
        words = {_end(cell) or cell.casefold() for cell in cells}
        return bool(words & {"kind", "levels"}) and ("name" in words or words >= {"lower", "upper"})

    table = read_table(path, replace(form, missing=()), prefix=prefix, is_header=is_header)
    bounds, used = _bounds_and_columns(table)
    ends = [name for name in used[1:] if name and name not in bounds and name not in table.unnamed]
    if len(used) == 3 and len(ends) == 2 and None in _end_columns(ends):
        note("guessed_bounds", source=table.source, names=ends)
    for name in (name for name, column in table.columns.items() if name not in used and any(column)):
        reason = f"it holds none of {listed(kinds.KINDS)}" if name.casefold() == "kind" else _BOUNDS_COLUMNS
        note("idle_bounds_column", source=table.source, name=name, reason=reason)
    if declared := declared_in(table):
        kinds.mention_idle_ends(table, list(declared.values()), *_end_columns(list(table.columns)))
    return table


def _end_columns(names: list[str]) -> tuple[str | None, str | None]:
    ends = {_end(name): name for name in names}
    return ends.get("lower"), ends.get("upper")


def _name_column(table: Table) -> str | None:
    """That of a table that gives kinds."""
    others = [name for name in table.columns if not _end(name) and name.casefold() not in kinds.HEADINGS]
    return table.match("name") or next((name for name in others if any(table.columns[name])), None)


def read_points(path: str, form: Format, names: Sequence[str]) -> Table:
    """For inputs that are all categories, the rows have no number, so the table is known by its header."""
    return read_table(path, form, is_header=lambda cells: bool(names) and all(match_name(n, cells) for n in names))


def declared_in(table: Table) -> dict[str, Declaration]:
    """Each input's kind, or nothing if the table of bounds gives none."""
    if not kinds.declares_kinds(table):
        return {}
    column = _name_column(table)
    names = table.columns[column] if column and any(table.columns[column]) else [f"x{i + 1}" for i in range(len(table))]
    _require_names(table, names)
    return dict(zip(names, kinds.declarations(table, *_end_columns(list(table.columns))), strict=True))


def _require_names(table: Table, names: list[str]) -> None:
    if len(set(names)) < len(names) or "" in names:
        raise UserError(f"{table.source} names the inputs {quoted(names)}. Give each a name of its own.")


def select_bounds(table: Table) -> pd.DataFrame:
    """A row of lower bounds and a row of upper ones, from a table with a row or a column for each input."""
    return _bounds_and_columns(table)[0]


def _bounds_and_columns(table: Table) -> tuple[pd.DataFrame, list[str | None]]:
    """The bounds, and the columns that they were taken from."""
    text = sorted(filter(table.is_text, table.columns), key=lambda name: name != table.match("name"))
    used: list[str | None] = [*text[:1]]
    numeric = [name for name in table.columns if name not in text]
    labels = table.columns[text[0]] if text else []
    by_row = {_end(label): i for i, label in enumerate(labels)}
    by_column = {_end(name): name for name in numeric}
    if declared := declared_in(table):
        bounds = pd.DataFrame({name: [each.lower, each.upper] for name, each in declared.items()})
        used = [
            _name_column(table),
            *_end_columns(list(table.columns)),
            table.match("kind"),
            table.match("levels"),
            table.match("when"),
        ]
        used += [table.match("cost")] * kinds.has_fidelity(table)
    elif by_row.keys() == {"lower", "upper"} and len(table) == 2:
        bounds = pd.DataFrame(table.complete(numeric)[[by_row["lower"], by_row["upper"]]], columns=numeric)
        used += numeric
    elif by_column.keys() >= {"lower", "upper"} or (text and len(numeric) == 2):
        numeric = [by_column["lower"], by_column["upper"]] if by_column.keys() >= {"lower", "upper"} else numeric
        bounds = pd.DataFrame(table.complete(numeric).T, columns=labels or [f"x{i + 1}" for i in range(len(table))])
        used += numeric
    elif len(table) == 2 and not text and (table.has_header or len(numeric) != 2):
        numeric = [name for name in numeric if not (table.has_header and name in table.unnamed)]
        bounds = pd.DataFrame(table.complete(numeric), columns=numeric)
        used += table.columns
    else:
        raise UserError(
            f"{table.source} is not a table of bounds. Give it the header name,lower,upper and a row for each input."
        )
    _require_names(table, list(bounds.columns))
    if wrong := list(bounds.columns[np.asarray(bounds.iloc[0] >= bounds.iloc[1])]):
        raise UserError(f"{table.source}: the lower bound of {quoted(wrong)} is not below the upper. Correct it.")
    return bounds, used


def bounds_for(table: Table, names: Sequence[str], known: "Mapping[str, Category]" = MappingProxyType({})) -> Any:
    """In the order of a model's inputs: a `Space` if the table gives kinds, and otherwise [2, d].

    The table need not name a category or a fidelity that is `known`.
    """
    bounds = select_bounds(table)
    declared = declared_in(table)
    matches = {name: match_name(name, list(bounds)) for name in names}
    if lacking := [name for name, match in matches.items() if match is None and name not in known]:
        raise UserError(f"{table.source} has no bounds for {quoted(lacking)}. It names {quoted(bounds)}. Add them.")
    applied = {match for name, match in matches.items() if declared or name not in known}
    if idle := [name for name in bounds if name not in applied]:
        note("idle_bounds", source=table.source, names=idle)
    if declared:
        return torchshp.Space(
            {name: declared[match].as_kind() if match else known[name] for name, match in matches.items()}
        )
    return np.stack(
        [[0, len(known[name].levels) - 1] if name in known else bounds[matches[name]] for name in names], -1
    )
