"""Named columns, which turn into numbers when they are asked for."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NoReturn, Self

import numpy as np

from torchshp.alerts import UserError, message, note
from torchshp.findings.phrases import counted, on_lines, quoted
from torchshp.tables import arrays, cells, decoding, numbers, times
from torchshp.tables.format import MAX_COLUMNS, MAX_POINTS, Format, Row, sample_size
from torchshp.tables.layout import find_layout

_SAMPLE_ROWS = 2_000
_HEADER_LINES = 50
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Table:
    """A file's columns, as text. Only those that are used need hold numbers.

    Attributes:
        unnamed: The columns that the file gives no name, which are called by their position.
        grouped: Whether the file is known to group thousands.
    """

    source: str
    columns: dict[str, list[str]]
    lines: np.ndarray
    has_header: bool
    unnamed: frozenset[str]
    decimal: str
    grouped: bool
    missing: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: list[int]) -> Self:
        if rows == list(range(len(self))):
            return self
        columns = {name: [column[i] for i in rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def without(self, names: list[str]) -> Self:
        dropped = set(names)
        return replace(self, columns={name: column for name, column in self.columns.items() if name not in dropped})

    def below_first_row(self) -> Self:
        """The table for which that row is the header."""
        columns = {str(column[0]): column[1:] for column in self.columns.values()}
        return replace(self, columns=columns, lines=self.lines[1:], has_header=True, unnamed=frozenset())

    def match(self, name: str) -> str | None:
        return name if name in self.columns else match_name(name, list(self.columns))

    def find(self, words: list[str]) -> list[str]:
        """The columns that a user means by names, positions from 1, or lists of them with commas.

        The name of a vector or a matrix means all its components.
        """
        found = []
        names = list(self.columns)
        for word in words:
            for part in [word] if self.match(word) else [part.strip() for part in word.split(",")]:
                if match := self.match(part):
                    found.append(match)
                elif part.isdecimal() and 1 <= int(part) <= len(names):
                    found.append(names[int(part) - 1])
                else:
                    found += [n for n in names if re.fullmatch(rf"{re.escape(part)}_\d+", n)] or self._lacks(part)
        return list(dict.fromkeys(found))

    def _lacks(self, name: str) -> NoReturn:
        close = difflib.get_close_matches(name, self.columns, 1)
        hint = f' Did you mean "{close[0]}"?' if close else ""
        raise UserError(f'{self.source} has no column "{name}". Its columns are {quoted(self.columns)}.{hint}')

    def is_text(self, name: str) -> bool:
        """Whether the column holds words and no number at all."""
        column = self.columns[name]
        return not any(map(numbers.is_number, column)) and any(map(self._is_word, column))

    def holds(self, name: str, is_such: Callable[[str], bool]) -> bool:
        """Whether the column has such cells, and no others but missing ones."""
        column = self.columns[name]
        return all(map(is_such, filter(self._is_word, column))) and any(map(self._is_word, column))

    def lenient(self, name: str) -> np.ndarray:
        """The column's numbers, or its durations in seconds, with NaN for any other cell."""
        if self.holds(name, times.is_duration):
            return np.array([times.seconds(cell) for cell in self.columns[name]])
        return numbers.parse(self.columns[name], self.decimal)

    def _is_word(self, cell: str) -> bool:
        return not numbers.is_missing(cell) and cell not in self.missing

    def values(self, name: str) -> np.ndarray:
        """The column's numbers, with NaN where one is missing."""
        column = self.columns[name]
        values = self.lenient(name)
        is_checked = self.grouped or self.holds(name, times.is_duration)
        ambiguous = [] if is_checked else [i for i, c in enumerate(column) if numbers.has_other_mark(c, self.decimal)]
        if bad := sorted(
            i for i in {*np.flatnonzero(np.isnan(values)).tolist(), *ambiguous} if self._is_word(column[i])
        ):
            raise UserError(self._complaint(name, bad))
        return np.where(np.isin(values, self._marks(self.missing)), np.nan, values)

    def _marks(self, marks: Sequence[str]) -> np.ndarray:
        return np.array([numbers.parse([mark], numbers.shown_mark([mark]) or self.decimal)[0] for mark in marks])

    def has_mark(self, mark: str, names: list[str]) -> bool:
        """Whether any of those columns has that mark of a failed run."""
        return any(mark in self.columns[name] or self._marks([mark])[0] in self.lenient(name) for name in names)

    def _complaint(self, name: str, rows: list[int]) -> str:
        cell = self.columns[name][rows[0]]
        other = numbers.OTHER_MARK[self.decimal]
        where = f'{self.source}, line {self.lines[rows[0]]}, column "{name}": {cell[:60]!r}'
        more = f" See also {on_lines(self.lines[rows[1:]])}." if rows[1:] else ""
        if not (numbers.is_number(cell) and other in cell):
            code = "not_a_number_at_top" if rows[0] == 0 and not self.has_header else "not_a_number"
            return message(code, f"{where} is not a number.", line=self.lines[0], more=more)
        mark = _MARK_NAMES[self.decimal]
        fault = f"{where} has a {_MARK_NAMES[other]}, but the file's decimal mark is a {mark}."
        if numbers.reads_either_way(cell):
            return message("other_decimal", fault, mark=mark, more=more)
        return f"{fault} Correct it.{more}"

    def complete(self, names: list[str]) -> np.ndarray:
        """[rows, names], in which nothing may be missing."""
        values = np.stack([self.values(name) for name in names], -1)
        if (gaps := np.isnan(values)).any():
            j = int(gaps.any(0).argmax())
            raise UserError(
                f'{self.source}, {on_lines(self.lines[gaps[:, j]])}, column "{names[j]}": the value is missing. Fill '
                "it in, or remove the row."
            )
        return values


def match_name(name: str, names: list[str]) -> str | None:
    """That name, or the only one that differs from it just in case or spacing."""
    alike = [other for other in names if _folded(other) == _folded(name)]
    return name if name in names else alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#%").split())


IsHeader = Callable[[list[str]], bool]


def _never(cells: list[str]) -> bool:
    return False


def read_table(
    path: str, form: Format, *, prefix: str = "column", max_rows: int | None = None, is_header: IsHeader = _never
) -> Table:
    """The table in a file of any kind. Columns with no name get `prefix` and their position.

    A row that `is_header` knows by its cells is the header, and all below it are then data, even without a number.
    """
    content = decoding.read_bytes(path)
    source = "standard input" if path == "-" else path
    if content.startswith(_OLD_WORKBOOK):
        raise UserError(f"{source} is an old xls workbook, or has a password. Save it as xlsx or CSV, without one.")
    separator = None
    if kind := arrays.kind_of(content, source):
        _mention_idle(source, separator=form.separator, encoding=form.encoding, header_line=form.header_line)
        header, rows = arrays.split_arrays(content, source, kind, form.sheet)
    elif content.startswith(cells.WORKBOOK):
        _mention_idle(source, separator=form.separator, encoding=form.encoding)
        rows = cells.split_workbook(content, source, form.sheet)
    else:
        _mention_idle(source, sheet=form.sheet)
        text = decoding.decode(content, source, form.encoding)
        _check_length(text.count("\n") // 4, max_rows, source)  # before the work of splitting, with room for gaps
        rows, separator = cells.split_text(text, source, form.separator or _separator_of_header(text, is_header))
    if (widest := max((sum(map(bool, row.cells)) for row in rows), default=0)) > MAX_COLUMNS:
        remedy = f"Give each run a row, and a field at most {MAX_POINTS:,} points."
        raise UserError(f"{source} has {widest:,} columns, and the limit is {MAX_COLUMNS:,}. {remedy}")
    header, body = (
        (header, rows) if kind else _below_header(rows, is_header) or find_layout(rows, source, form, separator)
    )
    _check_length(len(body), max_rows, source)
    columns, unnamed = _name_columns(header, _squared(header, body, source, separator), source, prefix)
    depth = min(_SAMPLE_ROWS, sample_size(len(columns)))
    sample = list(chain.from_iterable(column[:depth] for column in columns.values()))
    if separator is None and all(isinstance(c, numbers.Stored) or not numbers.is_number(c) for c in sample):
        _mention_idle(source, decimal=form.decimal)
    decimal = form.decimal or numbers.shown_mark(sample) or _usual_mark(body, source, separator)
    grouped = form.decimal is not None or any(numbers.groups_thousands(cell, decimal) for cell in sample)
    lines = np.array([row.line for row in body])
    return Table(source, columns, lines, header is not None, unnamed, decimal, grouped, form.missing)


def _mention_idle(source: str, **options: object) -> None:
    for name in (name for name, value in options.items() if value is not None):
        note("idle_option", flag=f"--{name.replace('_', '-')}", source=source)


def _separator_of_header(text: str, is_header: IsHeader) -> str | None:
    for line in text.splitlines()[:_HEADER_LINES]:
        for separator in ",;\t":
            if is_header([cell.strip(' "') for cell in line.split(separator)]):
                return separator
    return None


def _below_header(rows: list[Row], is_header: IsHeader) -> tuple[Row, list[Row]] | None:
    for i, header in enumerate(rows[:_HEADER_LINES]):
        if is_header(header.cells) and (
            body := [row for row in rows[i + 1 :] if any(row.cells) and not row.is_comment]
        ):
            return header, body
    return None


def _check_length(rows: int, limit: int | None, source: str) -> None:
    if limit is not None and rows > limit:
        raise UserError(f"{source} is over the limit of {limit:,} runs. Give a sample, or use torchshp from Python.")


def _squared(header: Row | None, body: list[Row], source: str, separator: str | None) -> list[list[str]]:
    """Rows of one length."""
    lengths = [len(row.cells) for row in body]
    width = len(header.cells) if header else max(set(lengths), key=lambda length: (lengths.count(length), length))
    for row in body:
        if any(row.cells[width:]) or (separator == " " and row is body[0] and max(lengths) < width):
            expected = f"the header on line {header.line} has" if header else "most rows have"
            fault = f"{source}, line {row.line} has {counted(len(row.cells), 'cell')}, but {expected} {width}."
            raise UserError(message("ragged_rows", fault))
    if separator == " " and (short := [row.line for row in body if len(row.cells) < width]):
        note("short_rows", source=source, lines=short)
        return [row.cells if len(row.cells) >= width else [""] * width for row in body]
    return [(row.cells + [""] * width)[:width] for row in body]


def _name_columns(
    header: Row | None, rows: list[list[str]], source: str, prefix: str
) -> tuple[dict[str, list[str]], frozenset[str]]:
    headings = header.cells if header else [""] * len(rows[0])
    columns: dict[str, list[str]] = {}
    unnamed = set()
    for heading, *column in zip(headings, *rows, strict=False):
        if not heading and not any(column):
            continue
        name = unicodedata.normalize("NFC", " ".join(heading.split())) or f"{prefix}{len(columns) + 1}"
        if name in columns:
            raise UserError(f'{source} has two columns named "{name}". Rename one.')
        columns[name] = column
        if not heading:
            unnamed.add(name)
    return columns, frozenset(unnamed)


def _usual_mark(body: list[Row], source: str, separator: str | None) -> str:
    """For a file in which no number shows the decimal mark."""
    for row in body[: min(_SAMPLE_ROWS, sample_size(len(body[0].cells)))]:
        for cell in row.cells:
            if numbers.reads_either_way(cell) and ("," in cell or separator == ";"):
                fault = (
                    f"{source}, line {row.line}: the mark in {cell} could be a decimal one or could group thousands."
                )
                raise UserError(message("unknown_decimal", fault))
    return "."
