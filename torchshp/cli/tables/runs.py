"""From one table, or from a table of inputs and one of outputs, to the runs to fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchshp.cli.messages import UserError, counted, on_lines, quoted, say
from torchshp.cli.tables import numbers
from torchshp.cli.tables.roles import could_number_runs, is_label, is_named_as_label
from torchshp.cli.tables.table import Table


@dataclass(frozen=True)
class TableOfRuns:
    """Inputs and outputs with a row for each run, indexed by its line. NaN marks an output that failed.

    Attributes:
        failed: The inputs of the runs that gave no output at all, where they are known.
        fixed: The value of each column that is no input because it never varies.
    """

    x: pd.DataFrame
    y: pd.DataFrame
    failed: list[list[float]]
    fixed: dict[str, float]


def select_runs(
    table: Table,
    results: Table | None = None,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    ignore: Sequence[str] = (),
) -> TableOfRuns:
    """The runs that gave at least one output. Whatever is left out is reported."""
    if results is None:
        if not outputs:
            raise UserError(
                f"Name the output with --output. The columns of {table.source} are {quoted(table.columns)}."
            )
        results, output_names = table, table.find(list(outputs))
    else:
        results = _aligned(table, results)
        output_names = results.find(list(outputs)) if outputs else _all_outputs(table, results, ignore)
    y = np.stack([results.values(name) for name in output_names], -1)
    kept = _report_failures(y, output_names, results)

    if inputs:
        input_names = table.find(list(inputs))
        if both := [name for name in input_names if name in output_names]:
            raise UserError(f"{quoted(both)} cannot be both an input and an output. Correct --input or --output.")
    else:
        ignored = table.find([word for word in ignore if results is table or not results.match(word)])
        input_names = _other_columns(table, {*output_names, *ignored})
    lost, table = table.take(sorted(set(range(len(table))) - set(kept))), table.take(kept)
    x = pd.DataFrame(table.complete(input_names), table.lines, input_names)
    if fixed := {name: float(x[name].iloc[0]) for name in input_names if not inputs and x[name].nunique() == 1}:
        say(f"Not an input: {quoted(fixed)}, the same in every run.")
        x = x.drop(columns=list(fixed))
    if x.nunique().le(1).all():
        raise UserError(f"No input varies in {table.source}. Give runs at different inputs.")
    failed = pd.DataFrame({name: numbers.parse(lost.columns[name], lost.decimal) for name in x}).dropna()
    return TableOfRuns(x, pd.DataFrame(y[kept], results.lines[kept], output_names), failed.to_numpy().tolist(), fixed)


def _other_columns(table: Table, taken: set[str]) -> list[str]:
    others = [name for name in table.columns if name not in taken]
    if empty := [name for name in others if not any(table.columns[name])]:
        say(f"Not an input: {quoted(empty)}, with no values.")
    labels = [name for name in others if is_label(table, name)]
    names = [name for name in others if name not in labels + empty]
    if not names:  # a lone input may well be 1, 2, 3
        names = [name for name in labels if not table.is_text(name) and not is_named_as_label(table, name)][-1:]
        labels = [name for name in labels if name not in names]
    if not names:
        hint = f" {quoted(labels)} seems only to label the runs: name it with --input to use it." if labels else ""
        raise UserError(f"{table.source} has no column left to be an input.{hint or ' Add the inputs to it.'}")
    if labels:
        say(f"Not an input: {quoted(labels)}, taken to label the runs. --input overrides this.")
    for name in names:
        if table.is_text(name):
            line, cell = next(pair for pair in zip(table.lines, table.columns[name], strict=True) if pair[1])
            raise UserError(
                f'{table.source}, line {line}, column "{name}": {cell[:60]!r} is not a number, nor is anything in that '
                f'column. Leave it out with --ignore "{name}", or replace its text with numbers.'
            )
        if could_number_runs(table, name):
            say(f'"{name}" is taken as an input, but it could be a run number. If it is, give --ignore "{name}".')
    return names


def _all_outputs(table: Table, results: Table, ignore: Sequence[str]) -> list[str]:
    ignored = {results.match(word) for word in ignore}
    others = [name for name in results.columns if name not in table.columns and name not in ignored]
    labels = [name for name in others if len(others) > 1 and is_label(results, name)]
    if labels:
        say(f"Not an output: {quoted(labels)}, taken to label the runs. --output overrides this.")
    if len(labels) == len(others):
        raise UserError(f"{results.source} has no column of its own to be an output. Name one with --output.")
    return [name for name in others if name not in labels]


def _labels(table: Table, name: str) -> list[object]:
    return list(table.columns[name] if table.is_text(name) else table.values(name))


def _aligned(table: Table, results: Table) -> Table:
    """The results in the order of the inputs: by a label that both files have, or else row by row."""
    shared = [name for name in table.columns if name in results.columns]
    keys = [(name, name) for name in shared if is_label(table, name)]
    ours, theirs = next(iter(table.columns)), next(iter(results.columns))
    if not keys and ours in table.unnamed and theirs in results.unnamed and len(results.columns) > 1:
        keys = [(ours, theirs)] if is_label(table, ours) and could_number_runs(results, theirs) else []
    if keys:
        return _joined(table, results, *keys[0])
    if len(table) != len(results):
        raise UserError(
            f"{table.source} has {counted(len(table), 'row')} and {results.source} has {len(results):,}. Give each run "
            "a row in both, with NaN for a failed one, or give both files a column of run numbers."
        )
    for name in shared:
        first, second = pd.Series(_labels(table, name)), pd.Series(_labels(results, name))
        if (differs := (first != second) & second.notna()).any():
            raise UserError(
                f'Both files have a column "{name}", but they differ on line {table.lines[differs.argmax()]} of '
                f"{table.source}. Put the rows in one order, or rename one of the columns."
            )
    return results


def _joined(table: Table, results: Table, ours: str, theirs: str) -> Table:
    wanted, given = pd.Index(_labels(table, ours)), pd.Index(_labels(results, theirs))
    if wanted.equals(given):
        return results
    for each, labels, name in ((table, wanted, ours), (results, given, theirs)):
        if labels.has_duplicates:
            lines = on_lines(each.lines[labels.duplicated(keep=False)])
            raise UserError(f'{each.source}, {lines}: "{name}" repeats. Give each run a label of its own.')
    for each, other, lacking in ((results, table, ~given.isin(wanted)), (table, results, ~wanted.isin(given))):
        if lacking.any():
            raise UserError(
                f"{each.source}, {on_lines(each.lines[lacking])}: {other.source} has no run with that label. Give each "
                "run a row in both files, with NaN for a failed one."
            )
    say(f'The rows of the two files are matched by "{ours}".')
    return results.take(given.get_indexer(wanted).tolist())


def _report_failures(y: np.ndarray, names: list[str], results: Table) -> list[int]:
    """The rows with any output."""
    failed = np.isnan(y)
    lost = failed.all(-1)
    for name, column in zip(names, failed.T, strict=True):
        if (good := int((~column).sum())) < 3:
            raise UserError(f'{results.source} has a value of "{name}" for {counted(good, "run")}. Give at least 3.')
    if lost.any():
        say(f"Left out {counted(lost.sum(), 'failed run')}: {on_lines(results.lines[lost])} of {results.source}.")
    for name, column in zip(names, (failed & ~lost[:, None]).T, strict=True):
        if column.any():
            lines = on_lines(results.lines[column])
            say(f'Left out {counted(column.sum(), "failed run")} for "{name}" alone: {lines} of {results.source}.')
    return np.flatnonzero(~lost).tolist()
