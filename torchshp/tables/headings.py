"""Headings that hold spaces or touch one another, over columns that only white space parts."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from torchshp.alerts import note
from torchshp.tables import numbers
from torchshp.tables.format import COMMENT, Row
from torchshp.tables.vectors import VECTOR

_SAMPLE_LINES = 300
_GAPS = (
    re.compile(r"\s{2,}"),
    re.compile(r"\s+(?![\s(\[])"),  # units stay with their names
    re.compile(r"\s+(?![^()]*\))"),  # and so does a list in brackets
)
_JOINS = (
    re.compile(r"\s{2,}|(?<=[)\]])(?=\w)"),  # after a unit
    re.compile(r"\s{2,}|(?<=[)\]]) ?(?=\w)"),
    re.compile(r"\s{2,}|(?<=\d) ?(?=[^\W\d][^@=]*@)"),  # after COMSOL's "T (K) @ t=0.5"
)


def fit_headings(rows: list[Row], lines: list[str], separator: str, source: str) -> list[Row]:
    """Split each line of words in whichever way gives it as many cells as the numbers have."""
    sample = rows[:_SAMPLE_LINES]
    numeric = [row for row in sample if not row.is_comment and any(map(_is_value, row.cells))]
    widths = Counter(row.width for row in numeric)
    width = max(widths, key=widths.__getitem__, default=1)
    if width == 1:
        return rows
    data = [row for row in numeric if row.width == width and 2 * sum(map(_is_value, row.cells)) >= width]
    last = max((row.line for row in sample if data and row.line < data[0].line and any(row.cells)), default=0)

    def fits(cells: list[str]) -> bool:
        is_whole = all(cell.count("(") == cell.count(")") for cell in cells)
        return len(cells) == width and is_whole and all(map(numbers.is_text, cells))

    def fitted(row: Row) -> Row:
        is_loose = len(row.cells) > width if separator == " " else row.is_comment and row.width < width
        is_last = row.line == last and separator == " " and len(row.cells) != width
        line = lines[row.line - 1].rstrip()
        if row.is_comment:
            line = COMMENT.sub(lambda mark: " " * len(mark[0]), line, count=1)
        splits = [gap.split(line.strip()) for gap in _GAPS if is_loose or (is_last and row.is_comment)]
        uncertain = []
        for cuts in _column_edges([lines[each.line - 1] for each in data]) if is_last else ():
            cells = [line[start:end] for start, end in pairwise([0, *cuts, None])]
            if all(left[-1:] in " )]" or right[:1] == " " for left, right in pairwise(cells)):
                splits.append(cells)
            elif "  " in line.strip() or len(row.cells) < width:  # and so it is no sentence
                uncertain.append([cell.strip() for cell in cells])
        splits += [join.split(line.strip()) for join in _JOINS if is_last]
        if sure := next(filter(fits, ([cell.strip() for cell in cells] for cells in splits)), None):
            return row._replace(cells=sure)
        if guess := next(filter(fits, uncertain), None):
            note("touching_headings", source=source, line=row.line, names=guess)
        return row._replace(cells=guess or row.cells)

    return [*map(fitted, sample), *rows[_SAMPLE_LINES:]]


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or bool(VECTOR.fullmatch(cell))


def _column_edges(lines: list[str]) -> Iterator[tuple[int, ...]]:
    """Where the columns meet, if they are padded to one width and are aligned on the left or on the right."""
    spans = [[word.span() for word in re.finditer(r"\S+", line)] for line in lines if "  " in line]
    starts = {tuple(start for start, _ in row[1:]) for row in spans}
    ends = {tuple(end for _, end in row[:-1]) for row in spans}
    return (edges.pop() for edges in (starts, ends) if len(edges) == 1)
