"""The table of finished runs, and beside it a folder for every run that was ever begun.

A run's inputs are written to its folder before it starts, and its row is added once it has ended. So whenever the
command dies, each run is either in the table, or in a folder from which it can be read or made again.
"""

import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from torchshp.design.external import supervisor
from torchshp.design.external.program import Result, Values, as_text
from torchshp.design.simulation import FAILURE
from torchshp.files import write_atomically
from torchshp.tables.numbers import is_missing

NUMBER = "run"


def new_folder(parent: Path, values: Values, least: int = 1) -> Path:
    """The next that is free, with the run's inputs in it. Several processes may ask at once."""
    parent.mkdir(exist_ok=True)
    number = max([least, *(int(each.name) + 1 for each in parent.iterdir() if each.name.isdecimal())])
    while True:
        try:
            (folder := parent / f"{number:04}").mkdir()
            break
        except FileExistsError:
            number += 1
    write_atomically(folder / supervisor.INPUTS, json.dumps(values).encode())
    return folder


class Logbook:
    """Cells are kept as text, so whatever the table held stays as it was."""

    def __init__(self, path: Path, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.path = path
        self.inputs = list(inputs)
        self._outputs = list(outputs)
        self.rows = self._read()
        self.waiting: dict[Path, Values] = {}  # begun, and not in the table
        self.doubtful: dict[Path, Values] = {}  # failed, and perhaps only through a template or pattern since mended
        failures = {row.get(NUMBER): row.get(FAILURE) for row in self.rows}
        for file in sorted(self.folder.glob(f"[0-9]*/{supervisor.INPUTS}")):
            number = str(int(file.parent.name))
            if number not in failures or failures[number]:
                (self.doubtful if number in failures else self.waiting)[file.parent] = self._values_in(file)

    @classmethod
    @contextmanager
    def opened(cls, path: Path, inputs: Sequence[str], outputs: Sequence[str]) -> Iterator[Self]:
        if reserved := {NUMBER, FAILURE}.intersection([*inputs, *outputs]):
            raise ValueError(f"The table of runs has columns of its own called {sorted(reserved)}. Rename yours.")
        if path.suffix.lower() != ".csv" or not path.parent.is_dir():
            raise ValueError(f"Cannot keep the runs in {path}. Give a .csv file, in a folder that exists.")
        path.with_suffix(".runs").mkdir(exist_ok=True)
        try:
            lock = FileLock(path.with_suffix(".runs") / supervisor.LOCK).acquire(timeout=0)
        except Timeout:
            raise ValueError(f"Another command is already adding runs to {path}. Wait for it, or stop it.") from None
        with lock:
            yield cls(path, inputs, outputs)

    @property
    def folder(self) -> Path:
        return self.path.with_suffix(".runs")

    def _read(self) -> list[dict[str, str]]:
        content = self.path.read_bytes() if self.path.exists() else b""
        try:
            header, *lines = [
                line for line in csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""), strict=True) if line
            ] or [self.inputs]
        except (UnicodeDecodeError, csv.Error):
            header, lines = [], []
        is_square = all(len(line) == len(header) for line in lines) and len(set(header)) == len(header)
        if not (is_square and set(self.inputs) <= set(header)):
            raise ValueError(
                f"{self.path} is not a plain CSV table, in UTF-8, with a column for each of {self.inputs}. It is "
                "untouched: save it in that form, or give another path."
            )
        has_outputs = any(name in header or f"{name}_1" in header for name in self._outputs)
        if lines and not has_outputs and FAILURE not in header:
            raise ValueError(f"{self.path} has no column for any of {self._outputs}. Give it as the design instead.")
        return [dict(zip(header, line, strict=True)) for line in lines]

    def _values_in(self, file: Path) -> Values:
        values = json.loads(file.read_text("utf-8"))
        if set(values) != set(self.inputs):
            raise ValueError(
                f"{file.parent} holds a run of other inputs. Move {self.folder} away, or give another table."
            )
        return values

    @property
    def made(self) -> list[Values]:
        """The inputs of every run that has been begun."""
        return [{name: row[name] for name in self.inputs} for row in self.rows] + list(self.waiting.values())

    def plan(self, values: Values) -> Path:
        numbers = [int(row[NUMBER]) for row in self.rows if row.get(NUMBER, "").isdecimal()]
        folder = new_folder(self.folder, values, max([len(self.rows), *numbers]) + 1)
        self.waiting[folder] = values
        return folder

    def record(self, folder: Path, result: Result) -> None:
        number = str(int(folder.name))
        cells = {name: as_text(value) for name, value in result.columns.items()} | {FAILURE: result.failure}
        if folder in self.waiting:
            self.rows.append({NUMBER: number} | self.waiting.pop(folder) | cells)
        else:
            next(row for row in self.rows if row.get(NUMBER) == number).update(cells)
        text = self._cells().to_csv(index=False, lineterminator="\n")
        write_atomically(self.path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))

    def _cells(self) -> pd.DataFrame:
        names = list(dict.fromkeys([NUMBER, *self.inputs, *(name for row in self.rows for name in row)]))
        names += [name for name in self._outputs if name not in names and f"{name}_1" not in names]
        names = [name for name in names if name not in self._outputs or f"{name}_1" not in names]  # It is a curve.
        names = [*(name for name in names if name != FAILURE), FAILURE]
        return pd.DataFrame({name: [row.get(name, "") for row in self.rows] for name in names})

    def has(self, output: str) -> bool:
        """Whether any run has given it."""
        return any(row.get(output) or row.get(f"{output}_1") for row in self.rows)

    def frame(self) -> pd.DataFrame:
        """With numbers as numbers."""
        return pd.DataFrame(
            {name: cells if name == FAILURE else _typed(cells) for name, cells in self._cells().items()}
        )


def _typed(cells: pd.Series) -> Any:
    with suppress(ValueError):
        return list(map(int, cells))
    with suppress(ValueError):
        return [math.nan if is_missing(cell) else float(cell) for cell in cells]
    return cells
