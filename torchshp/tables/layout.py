"""Which row is the header, which rows are data, and which are neither."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from torchshp.alerts import UserError, message, note
from torchshp.tables.format import Format, Row, sample_size
from torchshp.tables.numbers import is_number, is_text, parse, shown_mark

_SAMPLE_ROWS = 300
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)")
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|median|sd|std?\.? ?dev|std|standard deviation)s?[.:]?", re.IGNORECASE
)
_EXTREME = re.compile(r"(min|max)(imum)?[.:]?", re.IGNORECASE)
_SETTING = re.compile(r".*:|\([^)]*")  # a cell of "Model: wing" or of "Probe 0 (0 0 1)"
_YEAR = re.compile(r"[12]\d{3}")
_FOOTER_ROWS = 8
_WITHDRAWN = re.compile(r"invalid|out.of.date|outdated|obsolete|supersede|no longer valid", re.IGNORECASE)


def find_layout(rows: list[Row], source: str, form: Format, separator: str | None) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data."""
    header_line = form.header_line
    filled = [row for row in rows if any(row.cells)]
    below = [row for row in filled if not row.is_comment and row.line > (header_line or 0)]
    numbered = (row for row in below[:_SAMPLE_ROWS] if _has_number(row))
    leading = list(islice(numbered, sample_size(len(below[-1].cells)))) if below else []
    sample = [row.cells for row in leading]
    if not sample:
        raise UserError(f"{source} holds no rows of numbers. Give a table with a row for each run.")
    tally = Counter(j for cells in sample for j, cell in enumerate(cells) if is_number(cell))
    fullest = max(tally.values())
    numeric = [j for j, count in tally.items() if 2 * count >= fullest]
    first = max(leading, key=lambda row: _count(row, numeric))
    width = max(Counter(row.width for row in leading).items(), key=lambda item: item[::-1])[0]
    labelled = _has_row_names([row for row in below if row.line >= first.line][:_SAMPLE_ROWS])

    if header_line is None:
        above = [row for row in filled if row.line < first.line]
        header = (
            _choose_header(above, numeric, width, labelled, source, separator)
            or _numbered_header(first, sample)
            or _header_with_years(leading, min(numeric), form.missing, source)
        )
    else:
        header = next((row for row in filled if row.line == header_line), None)
        if header_line and header is None:
            raise UserError(message("empty_header", f"{source} has nothing on line {header_line}."))

    if header is None:
        start = next(row.line for row in below if _is_run(row) and len(row.cells) >= min(width, len(first.cells)))
    else:
        start = next((row.line for row in below if row.line > header.line and _is_run(row)), first.line)
    _report_skipped([row for row in filled if (header_line or 0) < row.line < start], header, source)
    _report_comments([row for row in filled if row.is_comment and row.line > start], header, source)
    if width == 1:  # where a row of one empty cell is a failed run, and not a gap
        below = sorted(below + [row for row in rows if row.cells == [""] and row.line <= below[-1].line + 1])
    body = [row for row in below if row.line >= start and (header is None or row.cells != header.cells)]
    if header is not None and labelled and len(header.cells) == len(first.cells) - 1 and first.cells[-1]:
        header = header._replace(cells=["", *header.cells])  # R gives its row names no heading
    return header, _without_footer(body, source)


def _report_skipped(above: list[Row], header: Row | None, source: str) -> None:
    skipped = [row for row in above if header is None or row.line != header.line]
    if not skipped:
        return
    example = " ".join(filter(None, skipped[0].cells))[:60]
    values = {"source": source, "lines": [row.line for row in skipped], "example": example}
    if header is None:
        note("skipped_lines", **values)
    else:
        note("skipped_beside_header", header=header.line, **values)


def _report_comments(comments: list[Row], header: Row | None, source: str) -> None:
    """One among the rows may say that those above it are of another model, as in the log of Ansys Workbench."""
    texts = {row.line: " ".join(filter(None, row.cells)) for row in comments if not header or row.cells != header.cells}
    if withdrawals := [line for line, text in texts.items() if _WITHDRAWN.search(text)]:
        note("withdrawn_rows", source=source, lines=withdrawals, example=texts[withdrawals[-1]][:120])
    elif texts:
        note("skipped_comments", source=source, lines=list(texts), example=texts[min(texts)][:60])


def _count(row: Row, columns: list[int]) -> int:
    """The numbers that a row has in those columns."""
    return sum(is_number(row.cells[j]) for j in columns if j < len(row.cells))


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_run(row: Row) -> bool:
    """Even one that failed altogether."""
    return _has_number(row) or not (any(map(is_text, row.cells)) or all(map(_UNIT.fullmatch, row.cells)))


def _has_row_names(rows: list[Row]) -> bool:
    names = [row.cells[0] for row in rows]
    return len(set(names)) == len(names) and all(name.isdecimal() or is_text(name) for name in names)


def _choose_header(
    above: list[Row], numeric: list[int], width: int, labelled: bool, source: str, separator: str | None
) -> Row | None:
    def is_wordy(row: Row) -> bool:
        named = [j for j in numeric if j < len(row.cells) and row.cells[j] and not is_number(row.cells[j])]
        spare = labelled and not _count(row, numeric)  # for the row names' missing heading
        return bool(named) and any(map(is_text, row.cells)) and 2 * len(named) + spare > len(numeric)

    def is_commented_header(row: Row) -> bool:
        """As NumPy writes it. That of jEPlus also names outputs that no run gave."""
        is_longer = row.width > width and row is above[-1] and separator != " "
        return row.is_comment and (row.width == width or is_longer) and not any(map(_SETTING.fullmatch, row.cells))

    wordy = [row for row in above if is_wordy(row)]
    plain = [row for row in wordy if not row.is_comment]
    exact = [row for row in plain if row.width == width]
    commented = list(filter(is_commented_header, wordy))
    if not plain or (commented and not exact and commented[-1].line > plain[-1].line):
        return commented[-1] if commented else None
    if len(plain) > 1 and all(_UNIT.fullmatch(cell) for cell in plain[-1].cells[labelled:]):
        return plain[-2]
    if len(exact) > 1 and exact[-2].line + 1 == exact[-1].line:
        fault = f"{source}: line {exact[-2].line} and line {exact[-1].line} could each be the header."
        raise UserError(message("two_headers", fault, line=exact[-2].line))
    return exact[-1] if exact and not (labelled and plain[-1].width == width - 1) else plain[-1]


def _numbered_header(first: Row, sample: list[list[str]]) -> Row | None:
    """pandas heads unnamed columns 0, 1, 2."""
    cells = first.cells[not first.cells[0] :]
    counts = cells == [str(j) for j in range(len(cells))]
    fractions = len(cells) > 1 and all(not cell.isdecimal() for row in sample[1:] for cell in row[-len(cells) :])
    return first if counts and (fractions or not first.cells[0]) else None


def _header_with_years(rows: list[Row], first_numeric: int, missing: tuple[str, ...], source: str) -> Row | None:
    """Names, and then the years or the times of a curve. Beside labels alone, only years or even steps show one."""

    def steps(row: Row) -> np.ndarray:
        cells = list(filter(is_number, row.cells))
        return np.diff(parse(cells, shown_mark(cells) or "."))

    def is_axis(row: Row) -> bool:
        own = steps(row)
        is_years = len(own) > 0 and (own > 0).all() and all(map(_YEAR.fullmatch, filter(is_number, row.cells)))
        return bool(is_years or (len(own) > 1 and own[0] != 0 and (own == own[0]).all()))

    top, *others = rows
    names = [cell for cell in top.cells if is_text(cell) and cell not in missing]
    if not names or not others or not len(own := steps(top)):
        return None
    if set(top.cells[first_numeric : first_numeric + 1]) & set(names):
        is_header = bool((own > 0).all() or (own < 0).all())
    else:  # A label such as "run 1" is no name.
        is_header = is_axis(top) and not any(map(is_axis, others)) and not re.search(r"\d", "".join(names))
    if not is_header:
        return None
    note("numeric_header", source=source, line=top.line)
    return top


def _without_footer(body: list[Row], source: str) -> list[Row]:
    # Runs named min and max are the corners of a design, unless a total or a mean stands with them.
    has_summary = any(_SUMMARY.fullmatch(next(filter(None, row.cells), "")) for row in body[-_FOOTER_ROWS:])

    def is_footer(row: Row) -> bool:
        words = [cell for cell in row.cells if cell]
        is_remark = len(body[0].cells) > 1 and any(map(is_text, words)) and not _has_number(row)
        if is_remark or not words:
            return is_remark
        is_extreme = has_summary and _EXTREME.fullmatch(words[0])
        return bool(is_extreme or _SUMMARY.fullmatch(words[0]))

    end = len(body)
    while end > 1 and is_footer(body[end - 1]):
        end -= 1
    if footer := [row.line for row in body[end:]]:
        note("skipped_footer", source=source, count=len(footer), lines=footer)
    last = body[:end][-2:] if end > 2 else []
    if extremes := [row.line for row in last if _EXTREME.fullmatch(next(filter(None, row.cells), ""))]:
        note("extreme_row", source=source, lines=extremes)
    return body[:end]
