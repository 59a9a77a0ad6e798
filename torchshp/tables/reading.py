"""From the names of files to runs that are ready to fit."""

import os
from collections.abc import Sequence
from dataclasses import replace

import torchshp
from torchshp.alerts import listening, note_all
from torchshp.findings.finding import Finding
from torchshp.screening.derived import findings_on_inputs
from torchshp.tables.format import DECIMALS, SEPARATORS, Format
from torchshp.tables.points import bounds_for, read_bounds
from torchshp.tables.runs import TableOfRuns, select_runs
from torchshp.tables.table import Table, read_table

File = str | os.PathLike[str]


def read_runs(
    path: File,
    results: File | None = None,
    *,
    outputs: str | Sequence[str] = (),
    inputs: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    bounds: File | None = None,
    missing: str | float | Sequence[str | float] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> TableOfRuns:
    """Read a table of runs as `torchshp fit` does. It prints nothing, so look at the result's `findings`.

    Args:
        path: A text, xlsx, Parquet, npy, npz or mat file with a row for each run.
        results: A second table, if the outputs are in a file of their own.
        outputs: The names of their columns. The default is all of `results`.
        inputs: The default is the other columns, less run numbers, labels and any that never vary.
        ignore: Columns that are neither.
        bounds: A table of bounds, whose names are the inputs.
        missing: What the table holds in place of a failed run's output, such as -999.
        separator: "comma", "semicolon", "tab", "bar" or "space", or that character. This and the rest are detected.
        decimal: "point" or "comma", or that character.
        encoding: Such as "cp1252".
        header_line: The line of the names, from 1, or 0 for none.
        sheet: Of a workbook, or the variables of an npz or mat file, as in "X,y".
    """
    marks = _character(separator, SEPARATORS, "separator"), _character(decimal, DECIMALS, "decimal")
    form = Format(encoding, *marks, header_line, sheet, tuple(_words(missing)))
    findings: list[Finding] = []
    with listening(findings.extend):
        table = read_table(os.fspath(path), form)
        second = None if results is None else read_table(os.fspath(results), form, prefix="output")
        region = None if bounds is None else read_bounds(os.fspath(bounds), form)
        runs = runs_in(table, second, region, _words(inputs), _words(outputs), _words(ignore))
    return replace(runs, findings=tuple(findings))


def runs_in(
    table: Table, results: Table | None, bounds: Table | None, inputs: list[str], outputs: list[str], ignore: list[str]
) -> TableOfRuns:
    """With their bounds. Inputs that the user has not declared are checked for being outputs."""
    runs = select_runs(table, results, inputs=inputs, outputs=outputs, ignore=ignore, bounds=bounds)
    categories = {str(name): column.cat for name, column in runs.x.select_dtypes("category").items()}
    if bounds is not None:
        known = {name: torchshp.Category(list(own.categories)) for name, own in categories.items()}
        return replace(runs, bounds=bounds_for(bounds, list(runs.x), known))
    if not inputs:
        x = runs.x.copy()
        for name, own in categories.items():
            x[name] = own.codes.astype(float)
        note_all(findings_on_inputs(x, runs.trailing))
    return runs


def _words(given: str | float | Sequence[str | float]) -> list[str]:
    return [str(each) for each in ([given] if isinstance(given, str | int | float) else given)]


def _character(given: str | None, known: dict[str, str], name: str) -> str | None:
    if given is not None and given not in (*known, *known.values()):
        raise ValueError(f"{name} must be one of {list(known)}, or that character; got {given!r}.")
    return given and known.get(given, given)
