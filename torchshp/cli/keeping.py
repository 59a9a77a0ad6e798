"""Keeping a copy of a file that a command is about to replace, if it holds anything the command does not write."""

import contextlib
import itertools
import os
import re
import shutil
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from torchshp.alerts import listening
from torchshp.cli.messages import say
from torchshp.findings.phrases import quoted
from torchshp.tables import arrays, cells, decoding
from torchshp.tables.format import Row

_REPORT_FOOTER = b"<footer>Written by torchshp "


def keep_unless_table(path: str, columns: Iterable[str]) -> None:
    """Keep the file unless it is a plain table with none but those columns."""
    _keep(path, lambda file: _beyond_columns(file, set(columns)))


def keep_unless_model(path: str) -> None:
    import torchshp

    def loss(file: Path) -> None:
        torchshp.load(file)

    _keep(path, loss, unreadable="was not an emulator")


def keep_unless_report(path: str) -> None:
    _keep(path, lambda file: None if _REPORT_FOOTER in file.read_bytes() else "was not a report")


def keep_unless_export(path: str) -> None:
    """A header of the user's own may well share its name with the source that is asked for."""

    def loss(file: Path) -> str | None:
        content = file.read_bytes()
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                content = archive.read("modelDescription.xml")
        return (
            None
            if re.search(rb"(ritten.by|generationTool).{1,6}torchshp ", content, re.DOTALL)
            else "was not an export"
        )

    _keep(path, loss, unreadable="was not an export")


def _keep(path: str, loss: Callable[[Path], str | None], unreadable: str = "could not be read as a table") -> None:
    """`loss` says what the file holds that would be lost, if anything."""
    file = Path(path).absolute()
    if not file.is_file() or file.stat().st_size == 0:
        return
    try:
        with listening(None):  # the reader's notes are on files that the user gave it
            reason = loss(file)
    except Exception:  # whatever stops the reading, nothing shows that the file can be spared
        reason = unreadable
    if reason:
        say(f"The earlier {path} {reason}, so it is kept as {_numbered_copy(Path(path))}.")


def _numbered_copy(file: Path) -> Path:
    """A copy under the first free name of runs.1.csv, runs.2.csv and so on."""
    names = (file.with_name(f"{file.stem}.{number}{file.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    with file.open("rb") as source, copy.open("xb") as target:
        shutil.copyfileobj(source, target)
        target.flush()
        os.fsync(target.fileno())
    with contextlib.suppress(OSError):  # some shared drives keep no modes or times
        shutil.copystat(file, copy)
    return copy


def _beyond_columns(file: Path, columns: set[str]) -> str | None:
    """Stricter than `read_table`, which passes over titles, totals and other sheets."""
    sheets = [[row for row in rows if any(row.cells)] for rows in _sheets(file)]
    tables = [rows for rows in sheets if rows]
    if not tables:
        return None
    if len(tables) > 1:
        return "had several sheets"
    header, *body = tables[0]
    names = [name for name in header.cells if name]
    if not columns.intersection(names):
        return "held something else"
    counts = Counter(names)
    if others := [name for name in names if name not in columns or counts[name] > 1]:
        return f"had the column{'s' * (len(others) > 1)} {quoted(others)}"
    named = {j for j, name in enumerate(header.cells) if name}
    if any(cell and j not in named for row in body for j, cell in enumerate(row.cells)):
        return "had a column with no name"
    return "had comments" if any(row.is_comment for row in body) else None


def _sheets(file: Path) -> list[list[Row]]:
    content = decoding.read_bytes(str(file))
    if content.startswith(cells.WORKBOOK):
        return cells.every_sheet(content, file.name)
    if arrays.kind_of(content, file.name) == "Parquet":
        header, rows = arrays.split_arrays(content, file.name, "Parquet", None)
        return [[header, *rows] if header else rows]
    rows, _ = cells.split_text(decoding.decode(content, file.name, None), file.name, None)
    return [rows]
