"""From one table, or from a table of inputs and one of outputs, to the runs to fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from torchshp.alerts import UserError, message, note, note_all
from torchshp.findings.finding import Finding
from torchshp.findings.phrases import counted, on_lines, quoted
from torchshp.screening.marks import find_marks, finding_of_mark
from torchshp.tables import numbers, times
from torchshp.tables.counters import idle_counters
from torchshp.tables.inputs import bounded_columns, input_values, levels_of, other_columns
from torchshp.tables.levels import Levels, positions
from torchshp.tables.roles import could_number_runs, is_counter, is_label, is_log_entry
from torchshp.tables.table import Table


@dataclass(frozen=True)
class TableOfRuns:
    """Runs that are ready for `emulate(runs.x, runs.y, mask=runs.mask, bounds=runs.bounds)`.

    Attributes:
        x: The inputs, with a row for each run, indexed by its line in the file. A category is a categorical column.
        y: The outputs, with a column for each. NaN marks one that failed.
        failed: The inputs of the runs that gave no output at all, where they are known.
        fixed: The value of each column that is no input because it never varies.
        trailing: The inputs that stand after an output in the file.
        bounds: Those of the table of bounds, if there was one.
        findings: What was left out, what was assumed, and what may be wrong with the table.
    """

    x: pd.DataFrame
    y: pd.DataFrame
    failed: list[list[float]]
    fixed: dict[str, float]
    trailing: list[str]
    bounds: Any = None
    findings: Sequence[Finding] = ()

    @property
    def mask(self) -> pd.DataFrame:
        """Like `y`, and false where an output failed."""
        return self.y.notna()


def select_runs(
    table: Table,
    results: Table | None = None,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    ignore: Sequence[str] = (),
    bounds: Table | None = None,
) -> TableOfRuns:
    """The runs that gave at least one output. Whatever is left out is reported."""
    ignored, skipped = _ignored(table, results, ignore)
    if results is None:
        if not outputs:
            raise UserError(message("no_output", source=table.source, names=list(table.columns)))
        results = table
        output_names = table.find(list(outputs))
    else:
        results = _aligned(table, _with_numbered_header(table, results))
        output_names = results.find(list(outputs)) if outputs else _all_outputs(table, results, skipped)
    y = np.stack([results.values(name) for name in output_names], -1)
    kept = _report_failures(y, output_names, results)
    note_marks(results.take(kept), output_names)

    if inputs:
        input_names = table.find(list(inputs))
        if both := [name for name in input_names if name in output_names]:
            raise UserError(message("input_and_output", f"{quoted(both)} cannot be both an input and an output."))
    else:
        taken = {*output_names, *ignored}
        if bounds is None:
            input_names = other_columns(table, taken, kept)
        else:
            input_names = bounded_columns(table, taken, kept, bounds)
    if idle := [name for name in output_names if name in (*ignored, *skipped)]:
        note("idle_ignore", names=idle)
    passed_over = [*(table.columns if inputs else ()), *(results.columns if outputs and results is not table else ())]
    accounted = {*input_names, *output_names, *skipped, *(() if inputs else table.columns)}
    if unused := [name for name in dict.fromkeys(passed_over) if name not in accounted]:
        note("unused_columns", names=unused)
    made = table.take(kept)
    _remark_on_cells(made, input_names + output_names * (results is table))
    if results is not table:
        _remark_on_cells(results.take(kept), output_names)
    for mark in (mark for mark in results.missing if not results.has_mark(mark, output_names)):
        note("idle_missing", mark=mark)
    categories = levels_of(made, input_names, bounds)
    x = pd.DataFrame(input_values(made, input_names, categories, bounds), made.lines, input_names)
    is_level = (x.max() - x.min() <= numbers.ROUNDING * x.abs().max()).to_numpy()
    is_fixed = is_level & [not inputs and len(categories.get(name, ())) < 2 for name in x]
    fixed = {name: float(x[name].iloc[0]) for name in x.columns[is_fixed] if name not in categories}
    if is_fixed.any():
        note("fixed_columns", names=x.columns[is_fixed])
        x = x.loc[:, ~is_fixed]
    if x.nunique().le(1).all():
        raise UserError(f"No input varies in {table.source}. Give runs at different inputs.")
    if not inputs and bounds is None:
        x = _without_idle_counters(table, x, y[kept])
    lost = table.take(sorted(set(range(len(table))) - set(kept)))
    failed = pd.DataFrame({name: _lenient(lost, name, categories) for name in x})
    failed = failed.fillna(x.loc[:, x.isna().any()].median()).dropna()  # Such an input may be empty in any run.
    leading = list(takewhile(lambda name: name not in output_names, table.columns))
    codes = x[[name for name in x if name in categories]].fillna(-1).astype(int)
    named = {name: pd.Categorical.from_codes(codes[name], categories[name]) for name in codes}
    return TableOfRuns(
        x=pd.DataFrame({name: named.get(name, x[name]) for name in x}, x.index),
        y=pd.DataFrame(y[kept], results.lines[kept], output_names),
        failed=failed.to_numpy().tolist(),
        fixed=fixed,
        trailing=[name for name in x if name not in leading],
    )


def note_marks(table: Table, names: list[str]) -> None:
    """Note the values of those outputs that look like marks of failed runs."""
    findings = []
    for name in names:
        values = table.values(name)
        for mark in find_marks(values[~np.isnan(values)]):
            rows = np.flatnonzero(values == mark)
            where = f"{on_lines(table.lines[rows])} of {table.source}"
            findings.append(finding_of_mark(name, str(table.columns[name][rows[0]]), rows, where))
    note_all(findings)


def _ignored(table: Table, results: Table | None, words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The columns of each table that are to be ignored. A position is one in the first."""
    if results is None:
        return table.find(list(words)), []
    parts = [part.strip() for w in words for part in ([w] if table.match(w) or results.match(w) else w.split(","))]
    ours = table.find([part for part in parts if table.match(part) or not results.match(part)])
    return ours, [match for match in map(results.match, parts) if match]


def _remark_on_cells(table: Table, used: list[str]) -> None:
    if durations := [name for name in used if table.holds(name, times.is_duration)]:
        note("durations", names=durations)
    for column in (column for name, column in table.columns.items() if name.casefold() == "state"):
        if pruned := [line for line, cell in zip(table.lines, column, strict=True) if cell == "PRUNED"]:
            note("pruned_trials", source=table.source, lines=list(map(int, pruned)))


def _lenient(table: Table, name: str, categories: Levels) -> np.ndarray:
    """An input's numbers, with NaN for whatever is none."""
    if name in categories:
        return positions(table, name, categories[name])
    return table.lenient(name)


def _without_idle_counters(table: Table, x: pd.DataFrame, y: np.ndarray) -> pd.DataFrame:
    counters = [name for name in x if is_counter(table, name)]
    if idle := idle_counters(x, y, counters):
        note("idle_counters", names=idle)
    for name in x.columns.drop(idle):
        if name in counters and x.shape[1] > len(idle) + 1:
            note("swept_counter", name=name)
        elif could_number_runs(table, name):
            note("possible_counter", name=name)
    return x.drop(columns=idle)


def _all_outputs(table: Table, results: Table, ignored: list[str]) -> list[str]:
    others = [name for name in results.columns if name not in table.columns and name not in ignored]
    labels = [name for name in others if len(others) > 1 and is_label(results, name)]
    if labels:
        note("label_results", names=labels)
    if len(labels) == len(others):
        raise UserError(message("no_own_output", f"{results.source} has no column of its own to be an output."))
    return list(pd.Index(others).drop(labels))


def _labels(table: Table, name: str) -> list[object]:
    return list(table.columns[name] if table.is_text(name) else table.values(name))


def _with_numbered_header(table: Table, results: Table) -> Table:
    """A curve's points are often headed by their times. Those make one row too many, of numbers that are in order."""
    if results.has_header or len(results) != len(table) + 1 or len(results.columns) < 3:
        return results
    steps = np.diff(numbers.parse([column[0] for column in results.columns.values()], results.decimal))
    if not ((steps > 0).all() or (steps < 0).all()):
        return results
    note("extra_row", source=results.source, line=results.lines[0])
    return results.below_first_row()


def _aligned(table: Table, results: Table) -> Table:
    """The results in the order of the inputs: by a label that both files have, or else row by row."""
    shared = [name for name in table.columns if name in results.columns]
    keys = [(name, name) for name in shared if is_label(table, name) and not is_log_entry(table, name)]
    ours = next(iter(table.columns))
    theirs = next(iter(results.columns))
    if not keys and ours in table.unnamed and theirs in results.unnamed and len(results.columns) > 1:
        keys = [(ours, theirs)] if is_label(table, ours) and could_number_runs(results, theirs) else []
    if keys:
        results = _joined(table, results, *keys[0])
    if len(table) != len(results):
        raise UserError(
            f"{table.source} has {counted(len(table), 'row')} and {results.source} has {len(results):,}. Give each run "
            "a row in both, with NaN for a failed one, or give both files a column of run numbers."
        )
    for name in shared:
        if not (differs := _differs(table, results, name)).any():
            continue
        line = table.lines[differs.argmax()]
        fault = f'Both files have a column "{name}", but they differ on line {line} of {table.source}.'
        if not keys:
            raise UserError(f"{fault} Put the rows in one order, or rename one of the columns.")
        note("differing_column", fault=fault)
    return results


def _differs(table: Table, results: Table, name: str) -> np.ndarray:
    """By more than the rounding of single precision, or by less where that is enough to tell the runs apart."""
    ours = table.lenient(name)
    theirs = results.lenient(name)
    if np.isnan(ours).all():
        pairs = zip(table.columns[name], results.columns[name], strict=True)
        return np.array([first != second and not numbers.is_missing(second) for first, second in pairs])
    allowed = np.clip(1e-3 * (np.nanmax(ours) - np.nanmin(ours)), numbers.ROUNDING * abs(ours), 1e-6 * abs(ours))
    return ~(abs(ours - theirs) <= allowed) & (~np.isnan(theirs) | results.is_text(name))


def _joined(table: Table, results: Table, ours: str, theirs: str) -> Table:
    wanted = pd.Index(_labels(table, ours))
    given = pd.Index(_labels(results, theirs))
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
    note("joined_rows", name=ours)
    return results.take(given.get_indexer(wanted).tolist())


def _report_failures(y: np.ndarray, names: list[str], results: Table) -> list[int]:
    """The rows with any output."""
    failed = np.isnan(y)
    lost = failed.all(-1)
    for name, column in zip(names, failed.T, strict=True):
        if (good := int((~column).sum())) < 3:
            raise UserError(f'{results.source} has a value of "{name}" for {counted(good, "run")}. Give at least 3.')
    if lost.any():
        note("failed_runs", count=lost.sum(), lines=results.lines[lost], source=results.source)
    alone = []
    for name, column in zip(names, (failed & ~lost[:, None]).T, strict=True):
        if lines := results.lines[column].tolist():
            values = {"name": name, "count": len(lines), "lines": lines, "source": results.source}
            alone.append(Finding("failed_output", values, np.flatnonzero(column[~lost]).tolist()))
    note_all(alone)
    return np.flatnonzero(~lost).tolist()
