"""From text or a workbook to rows of cells that know their line numbers."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from itertools import accumulate, chain, pairwise

import numpy as np
import pandas as pd

from torchshp.alerts import UserError, note
from torchshp.findings.phrases import quoted
from torchshp.tables import numbers, vectors
from torchshp.tables.format import COMMENT, MAX_MEGABYTES, SEPARATORS, Row
from torchshp.tables.headings import fit_headings

WORKBOOK = b"PK\x03\x04"
_SAMPLE_LINES = 300
_SAMPLE_LENGTH = 500_000
_FEWEST_LINES = 5
_REMARK = re.compile(r"(?<=\d)\s+[#!]\s[^\"]*$")
_DECLARED = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_RULE = re.compile(r"[-=_:+| ]*(---|===)[-=_:+| ]*")
_QUOTED_LINE = re.compile(r'"((?:[^"]|"")*+)"[,;\t]*')
_INNER_QUOTE = re.compile(r'[,;\t]""|""[,;\t]')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0x2060, *range(0x1A, 0x20), 0x7F])


def split_text(text: str, source: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator that was given, declared or found."""
    lines = re.split(r"\r*\n|\r", text.translate(_INVISIBLE))
    if declared := _DECLARED.match(lines[0]):
        separator = separator or declared[1]
        lines[0] = ""
    lines = _unquoted(lines)
    sample = _sample(lines)
    plain = [line if COMMENT.match(line) else vectors.VECTOR.sub("0", line) for line in sample]
    try:
        separator = separator or _find_separator(plain)
        whole = [
            line if plain == sample or COMMENT.match(line) else vectors.in_quotes(line, separator) for line in lines
        ]
        rows = list(_rows(whole, separator))
    except csv.Error as error:
        raise UserError(f"{source} cannot be split into cells ({error}). Look for an unclosed quote.") from error
    for row in rows:
        if any(_swallowed_a_row(cell, separator) for cell in row.cells if "\n" in cell):
            raise UserError(f"{source}, line {row.line}: a quote is not closed. Close it, or remove it.")
    if separator.isspace():
        rows = fit_headings(rows, lines, separator, source)
    return rows if plain == sample else vectors.spread(rows), separator


def _unquoted(lines: list[str]) -> list[str]:
    """A spreadsheet that opened a table as one column saves its lines in quotes, or only those that hold a quote."""
    sample = [line for line in _sample(lines) if line]
    inner = [match[1] for match in map(_QUOTED_LINE.fullmatch, sample) if match]
    is_general = 2 * sum(map(_is_whole_row, inner)) >= len(sample)

    def unquoted(line: str) -> str:
        match = _QUOTED_LINE.fullmatch(line)
        return match[1].replace('""', '"') if match and (is_general or _INNER_QUOTE.search(match[1])) else line

    return list(map(unquoted, lines)) if inner else lines


def _is_whole_row(cell: str) -> bool:
    if numbers.is_number(cell) or vectors.VECTOR.fullmatch(cell):
        return False
    parts = re.split(r'[,;\t|"]', cell)
    return any(map(numbers.is_number, parts)) or sum(numbers.is_number(w.strip(",")) for w in cell.split()) > 1


def _sample(lines: list[str]) -> list[str]:
    """The first lines, up to some amount of text. A few of those of a very wide table are enough."""
    totals = accumulate(map(len, lines[:_SAMPLE_LINES]))
    return lines[: max(_FEWEST_LINES, sum(total <= _SAMPLE_LENGTH for total in totals))]


def _swallowed_a_row(cell: str, separator: str) -> bool:
    parts = [part.strip() for part in cell.split("\n")[1].split(separator)]
    return 2 * sum(map(numbers.is_number, parts)) >= len(parts)


def _find_separator(lines: list[str]) -> str:
    """Spaces also free the digits of labels such as "DP 7", which is no merit where another separator serves."""
    merits = {each: _merit(lines, each) for each in SEPARATORS.values()}
    best = max(merits, key=merits.__getitem__)
    visible = max((each for each in merits if each != " "), key=merits.__getitem__)
    if best == " " and merits[best][0] > merits[visible][0] and _serves(lines, visible):
        return visible
    return best


def _serves(lines: list[str], separator: str) -> bool:
    """Whether it divides most lines of numbers, and leaves no column in which only spaces part the numbers."""
    rows = [row.cells for row in _tried(lines, separator) if not row.is_comment]
    rows = [cells for cells in rows if any(numbers.is_number(word) for cell in cells for word in cell.split())]
    fewest = 3 if separator == "," else 2  # one comma may be a decimal mark
    divided = [cells for cells in rows if sum(map(bool, cells)) >= fewest and any(map(numbers.is_number, cells))]
    joined = [cells for cells in divided if any(_holds_several_numbers(cell, cells) for cell in cells)]
    return 2 * (len(divided) - len(joined)) > len(rows)


def _holds_several_numbers(cell: str, row: list[str]) -> bool:
    """A cell such as "wing 0.5 1.5" is a label where the rest of its row can hold an input and an output."""
    words = cell.split()
    if len(words) < 2 or numbers.is_number(cell):
        return False
    fractions = [numbers.is_number(word) and not word.isdecimal() for word in words]
    if not any(map(numbers.is_text, words)):
        return True
    return any(map(all, pairwise(fractions))) and sum(map(numbers.is_number, row)) < 2


def _merit(lines: list[str], separator: str) -> tuple[int, bool, int]:
    """The right separator leaves the most digits inside numbers, and then the most even rows.

    `csv.Sniffer` counts characters, and so takes decimal commas and the commas of a title for separators.
    """
    rows = [row.cells for row in _tried(lines, separator) if any(row.cells) and not row.is_comment]
    digits = [sum(sum(map(str.isdigit, cell)) for cell in cells if numbers.is_number(cell)) for cells in rows]
    first = next((i for i, count in enumerate(digits) if count), 0)
    widths = Counter(len(cells) for cells in rows[max(0, first - 1) :])
    filled = max((sum(map(numbers.is_number, cells)) for cells in rows[first:]), default=0)
    return sum(digits), len(widths) == 1, filled


def _tried(lines: list[str], separator: str) -> list[Row]:
    """No rows if the separator leaves a cell too long to read, as a wrong one does in a wide table."""
    try:
        return list(_rows(lines, separator))
    except csv.Error:
        return []


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    comments = set()
    prepared = []
    for number, line in enumerate(lines, 1):
        mark = COMMENT.match(line)
        if mark and not numbers.is_missing(line.split(separator)[0].strip()):
            comments.add(number)
            line = line[mark.end() :]
            line = line.replace('"', "") if line.count('"') % 2 else line
        line = "" if _RULE.fullmatch(line) else _REMARK.sub("", line)
        prepared.append((line.replace("\t", " ").strip() if separator == " " else line) + "\n")
    reader = csv.reader(prepared, delimiter=separator, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield Row(start, [_tidy(cell) for cell in cells], start in comments)
        start = reader.line_num + 1


def _tidy(cell: str) -> str:
    """Without padding, or the marks that tell a spreadsheet that a cell is text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    if cell.startswith("'"):
        return cell[1:-1] if cell[1:].endswith("'") else cell[1:]
    return cell


def typed(value: object) -> str:
    """The cell for a value of a file that knows its values' types."""
    if isinstance(value, timedelta):
        value = pd.Timedelta(value)
    if isinstance(value, float | int | np.number | Decimal) and not isinstance(value, bool | complex):
        return numbers.Stored(value)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None or value is pd.NA else _tidy(str(value).translate(_INVISIBLE))


def split_workbook(content: bytes, source: str, sheet: str | None) -> list[Row]:
    """The rows of the sheet named, or else of the first visible one that holds a table of numbers."""
    try:
        check_size(content, source)
        with warnings.catch_warnings(action="ignore"), pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            names = [each.title for each in book.book.worksheets if each.sheet_state == "visible"]
            if sheet is not None and sheet not in book.sheet_names:
                raise UserError(f'{source} has no sheet "{sheet}". Its sheets are {quoted(names)}.')
            frames = book.parse(names if sheet is None else [sheet], header=None, dtype=object, na_filter=False)
    except UserError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise UserError(
            f"{source} is damaged, or is not an xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    sheets = {name: _sheet_rows(frame) for name, frame in frames.items()}
    tables = [name for name, rows in sheets.items() if sum(any(map(numbers.is_number, r.cells)) for r in rows) > 1]
    if len(tables) > 1:
        note("other_sheets", source=source, name=tables[0], others=tables[1:])
    chosen = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]), default=None)
    if chosen is None:
        return []
    _point_out_formulas(content, source, str(chosen))
    rows = sheets[chosen]
    lines = ["".join(row.cells) for row in rows]
    if all(sum(map(bool, row.cells)) < 2 for row in rows) and 2 * sum(map(_is_whole_row, lines)) >= len(lines):
        return split_text("\n".join(lines), source, None)[0]  # a text file that was opened as one column
    return vectors.spread(rows)


def _point_out_formulas(content: bytes, source: str, sheet: str) -> None:
    """A program that writes a workbook does not calculate it. It saves no value for a formula, or 0 for every one."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name):
            return
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"):
        views = [load_workbook(io.BytesIO(content), read_only=True, data_only=saved)[sheet] for saved in (False, True)]
        for view in views:
            view.reset_dimensions()
        pairs = zip(*(chain.from_iterable(view.rows) for view in views), strict=True)
        results = [saved for formula, saved in pairs if formula.data_type == "f"]
    if unsaved := [cell.coordinate for cell in results if cell.value is None and cell.data_type == "n"]:
        note("unsaved_formulas", source=source, cells=unsaved)
    elif results and all(cell.value == 0 for cell in results):
        note("zero_formulas", source=source)


def every_sheet(content: bytes, source: str) -> list[list[Row]]:
    """The rows of each sheet, hidden ones too, with formulas as they were typed."""
    check_size(content, source)
    options = {"data_only": False}
    with warnings.catch_warnings(action="ignore"):
        book = pd.ExcelFile(io.BytesIO(content), engine="openpyxl", engine_kwargs=options)
        with book:
            frames = book.parse(None, header=None, dtype=object, na_filter=False)
    return [_sheet_rows(frame) for frame in frames.values()]


def check_size(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_MEGABYTES * 10**6:
            raise UserError(f"{source} unpacks to over the limit of {MAX_MEGABYTES} MB. Save the runs as CSV.")


def _sheet_rows(frame: pd.DataFrame) -> list[Row]:
    rows = [list(map(typed, cells)) for cells in frame.to_numpy().tolist()]
    return [Row(line, cells, cells[0].startswith("# ")) for line, cells in enumerate(rows, 1)]
