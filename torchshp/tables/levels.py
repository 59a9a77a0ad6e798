"""Columns whose cells are the levels of a category."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchshp.alerts import UserError, message
from torchshp.findings.phrases import on_lines, quoted
from torchshp.tables import numbers
from torchshp.tables.table import Table, match_name

Levels = Mapping[str, Sequence[Any]]
"""Those of each category, by its column."""

_QUANTITY = re.compile(r"[+-]?[\d.,]*\d\s*(\D.*)")


def is_gap(table: Table, cell: str) -> bool:
    """Among words, "none" is a level like any other."""
    return (numbers.is_missing(cell) and cell.casefold() != "none") or cell in table.missing


def found_in(table: Table, name: str) -> list[str]:
    """The levels of a column of text that no table of bounds declares."""
    cells = [cell for cell in table.columns[name] if not is_gap(table, cell)]
    levels = sorted(set(cells))
    units = {match and match[1] for match in map(_QUANTITY.fullmatch, levels)}
    if (len(units) == 1 and None not in units) or len(levels) > max(2, len(cells) / 2):
        line = table.lines[table.columns[name].index(cells[0])]
        where = f'{table.source}, line {line}, column "{name}"'
        fault = f"{where}: {cells[0][:60]!r} is not a number, nor is anything in that column."
        raise UserError(message("text_column", fault, name=name))
    for level in levels:
        if twin := match_name(level, [other for other in levels if other != level]):
            fault = f'{table.source}, column "{name}" has both {level!r} and {twin!r}.'
            raise UserError(message("similar_levels", fault))
    return levels


def positions(table: Table, name: str, levels: Sequence[Any]) -> np.ndarray:
    """Each cell's position among the levels, or NaN if it is none of them. Case and a number's form do not matter."""
    names = [str(level) for level in levels]
    values = numbers.parse(names, ".").tolist()

    def position(cell: str) -> float:
        if (match := match_name(cell, names)) is not None:
            return names.index(match)
        value = float(numbers.parse([cell], table.decimal)[0])
        return values.index(value) if value in values and not np.isnan(value) else np.nan

    known = {cell: position(cell) for cell in set(table.columns[name])}
    return np.array([known[cell] for cell in table.columns[name]], dtype=float)


def complete(table: Table, names: Sequence[str], levels: Levels) -> np.ndarray:
    """As `Table.complete`, with positions for the categories."""
    columns = [_known(table, name, levels[name]) if name in levels else table.complete([name])[:, 0] for name in names]
    return np.stack(columns, -1)


def _known(table: Table, name: str, levels: Sequence[Any]) -> np.ndarray:
    found = positions(table, name, levels)
    if (unknown := np.isnan(found)).any():
        cell = table.columns[name][int(unknown.argmax())]
        lines = on_lines(table.lines[[each == cell for each in table.columns[name]]])
        fault = "the value is missing" if is_gap(table, cell) else f"{cell[:60]!r} is not a known level"
        raise UserError(f'{table.source}, {lines}, column "{name}": {fault}. Give one of {quoted(map(str, levels))}.')
    return found
