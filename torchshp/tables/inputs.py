"""Which columns of a table of runs can be inputs, where the user does not name them, and their values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchshp.alerts import UserError, message, note
from torchshp.findings.phrases import quoted
from torchshp.tables import levels, numbers, times
from torchshp.tables.levels import Levels
from torchshp.tables.points import declared_in, select_bounds
from torchshp.tables.roles import is_counter, is_label, is_log_entry
from torchshp.tables.table import Table


def other_columns(table: Table, taken: set[str], rows: list[int]) -> list[str]:
    """Those not `taken`, less labels. A counter stays if it has a value in each of the `rows` to be fitted."""

    def may_be_swept(name: str) -> bool:
        is_filled = all(numbers.is_number(table.columns[name][i]) for i in rows)
        return is_filled and is_counter(table, name) and not is_log_entry(table, name)

    others = _filled(table, taken)
    labels = [name for name in others if is_label(table, name) and not may_be_swept(name)]
    names = [name for name in others if name not in labels]
    if not names:
        fault = f"{table.source} has no column left to be an input."
        raise UserError(message("only_labels", fault, names=labels) if labels else f"{fault} Add the inputs to it.")
    if labels:
        note("label_columns", names=labels)
    return names


def bounded_columns(table: Table, taken: set[str], rows: list[int], bounds: Table) -> list[str]:
    """Those not `taken` that the bounds name, in the table's order, and any that is fixed in the fitted `rows`."""

    def is_fixed(name: str) -> bool:
        values = numbers.parse([table.columns[name][i] for i in rows], table.decimal)
        return bool((values == values[0]).all()) and not is_label(table, name)

    matches = {name: table.match(name) for name in select_bounds(bounds)}
    others = _filled(table, taken)
    names = [name for name in others if name in matches.values()]
    unbounded = [name for name in others if name not in names and not is_fixed(name)]
    absent = [name for name, match in matches.items() if match is None]
    varying = [name for name in unbounded if not is_label(table, name)]
    if absent and varying:  # as when a name is misspelt
        fault = f"{bounds.source} has no bounds for {quoted(varying)}, and {table.source} has no column"
        raise UserError(message("unmatched_bounds", f"{fault} {quoted(absent)}."))
    if not names:
        raise UserError(f"{bounds.source} names no input of {table.source}. It names {quoted(matches)}. Correct it.")
    if absent:
        note("absent_columns", names=absent, source=table.source)
    if unbounded:
        note("unbounded_columns", names=unbounded, source=bounds.source)
    return [name for name in others if name not in unbounded]


def _filled(table: Table, taken: set[str]) -> list[str]:
    others = [name for name in table.columns if name not in taken]
    if empty := [name for name in others if not any(table.columns[name])]:
        note("empty_columns", names=empty)
    return [name for name in others if name not in empty]


def levels_of(table: Table, names: list[str], bounds: Table | None) -> dict[str, Sequence[str]]:
    """Those of the inputs that the bounds declare to be categories, and of any others that are text."""
    declared = {table.match(name): each for name, each in declared_in(bounds).items()} if bounds else {}
    words = [name for name in names if table.is_text(name) and not table.holds(name, times.is_duration)]
    found = {name: levels.found_in(table, name) for name in words if name not in declared}
    for name, own in found.items():
        if len(own) > 1:
            note("category", name=name, levels=own)
    return found | {name: declared[name].levels for name in names if name in declared and declared[name].levels}


def input_values(table: Table, names: list[str], categories: Levels, bounds: Table | None) -> np.ndarray:
    """[runs, names], with NaN where an input does not exist, or a cheaper level leaves it empty in all its runs."""
    cheaper = _runs_of_cheaper_levels(table, names, bounds)
    values = np.full((len(table), len(names)), np.nan)
    for j, name in enumerate(names):
        lacking = [rows for rows in cheaper if all(levels.is_gap(table, table.columns[name][i]) for i in rows)]
        rows = sorted(set(range(len(table))).difference(*lacking, _runs_without(table, name, bounds)))
        values[rows, j] = _values(table.take(rows), name, categories) if rows else []
    return values


def _runs_without(table: Table, name: str, bounds: Table | None) -> list[int]:
    for own, each in declared_in(bounds).items() if bounds else ():
        if each.when and table.match(own) == name and (column := table.match(each.when[0])):
            return np.flatnonzero(np.isnan(levels.positions(table, column, each.when[1]))).tolist()
    return []


def _runs_of_cheaper_levels(table: Table, names: list[str], bounds: Table | None) -> list[list[int]]:
    for name, each in declared_in(bounds).items() if bounds else ():
        if each.kind == "fidelity" and (column := table.match(name)) and column in names:
            level = levels.complete(table, [column], {column: each.levels})[:, 0]
            return [np.flatnonzero(level == k).tolist() for k in range(int(level.max()))]
    return []


def _values(table: Table, name: str, categories: Levels) -> np.ndarray:
    """A number such as -1 or 0 may mark a failed output, and yet be an ordinary value of an input."""
    literal = replace(table, missing=tuple(mark for mark in table.missing if not numbers.is_number(mark)))
    values = levels.complete(literal, [name], categories)[:, 0]
    if name not in categories and (marked := np.isnan(table.values(name))).any():
        if marked.all() or np.abs(values[marked]).max() > 2 * np.abs(values[~marked]).max():
            table.complete([name])  # raises, with the lines
        note("mark_in_input", name=name, mark=values[marked][0])
    return values
