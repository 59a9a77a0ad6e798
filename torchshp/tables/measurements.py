"""Tables of measurements of the real system: a row for each setting, as in the runs, or one curve down a column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchshp.alerts import UserError, note
from torchshp.findings.phrases import quoted
from torchshp.tables import numbers
from torchshp.tables.format import MAX_RUNS, Format
from torchshp.tables.table import Table, match_name, read_table


class Measured(NamedTuple):
    table: Table
    columns: dict[str, str]  # the table's, for each output or point that it has

    def frame(self) -> pd.DataFrame:
        """With NaN for a gap."""
        return pd.DataFrame({name: self.table.values(column) for name, column in self.columns.items()})


def read(path: str, form: Format, inputs: Sequence[str], outputs: Sequence[str]) -> Measured:
    """`outputs` are the names of the model's outputs, or of its field's points."""
    table = read_table(path, form, max_rows=MAX_RUNS)
    if not table.has_header and len(table) > 1 and not _is_column(table, outputs):
        first = table.below_first_row()  # The names of a curve's points may be numbers.
        table = first if all(match_name(name, [*outputs, *inputs]) for name in first.columns) else table
    if not table.has_header or not any(map(table.match, outputs)):
        table = _by_position(table, outputs)
    return Measured(table, {name: column for name in outputs if (column := table.match(name))})


def _is_column(table: Table, outputs: Sequence[str]) -> bool:
    return len(table.columns) <= 2 < len(table) == len(outputs)


def _by_position(table: Table, outputs: Sequence[str]) -> Table:
    """For a table that names no output: one curve down its last column, or else a column for each output."""
    columns = list(table.columns.values())
    if len(columns) == len(outputs) and not table.has_header:
        note("columns_by_position", source=table.source, names=list(outputs))
        return replace(table, columns=dict(zip(outputs, columns, strict=True)), unnamed=frozenset())
    if not _is_column(table, outputs):
        raise UserError(
            f"{table.source} has no column for any of {quoted(outputs)}. Its columns are {quoted(table.columns)}. Name "
            "them as in the runs, or give a curve as one column with a row for each point."
        )
    note("curve_in_column", source=table.source, name=list(table.columns)[-1])
    table.values(list(table.columns)[-1])  # raises for a cell that is no number, with its line
    order = _points_in(table, outputs) if len(columns) == 2 else outputs
    cells = {name: [cell] for name, cell in zip(order, columns[-1], strict=True)}
    return replace(table, columns=cells, lines=table.lines[:1], unnamed=frozenset())


def _points_in(table: Table, points: Sequence[str]) -> Sequence[str]:
    """The point of each row. The first column must agree with points that are named by numbers."""
    name, labels = next(iter(table.columns.items()))
    if all(matches := [match_name(label, list(points)) for label in labels]) and len(set(matches)) == len(points):
        return [match for match in matches if match]
    places = numbers.parse(points, ".")
    if np.isfinite(places).all() and not np.allclose(table.lenient(name), places, rtol=1e-4, atol=0):
        raise UserError(
            f'{table.source}, column "{name}" differs from the model\'s points, {quoted(points)}. Interpolate it '
            "to those, or remove that column if the rows are in their order."
        )
    return points


def matrix_in(table: Table) -> np.ndarray:
    """Its numbers, less a first column that labels the rows."""
    names = list(table.columns)
    return table.complete(names[len(names) == len(table) + 1 :])
