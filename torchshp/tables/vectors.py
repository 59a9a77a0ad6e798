"""Cells that hold a vector in brackets, each of whose components gets a column."""

import re
from collections import Counter

from torchshp.tables import numbers
from torchshp.tables.format import Row

_COMPONENT = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|[+-]?(?:nan|inf))"
_COMPONENTS = rf"\s*{_COMPONENT}(?:[\s,]+{_COMPONENT})++\s*"
_FLAT = rf"(?:\({_COMPONENTS}\)|\[{_COMPONENTS}\])"
VECTOR = re.compile(rf"(?i:{_FLAT}|[(\[](?:[\s,]*{_FLAT})++\s*[)\]])")
_TUPLE = re.compile(r"[(\[]\d+(, ?\d+)+[)\]]")
_WORD = re.compile(r"[^\s,()\[\]]+")
_LISTING = re.compile(r"([^()]*?)\s*\(([^()]+ [^()]+)\)")


def component_names(name: str, size: int) -> list[str]:
    return [f"{name}_{k + 1}" if name else "" for k in range(size)]


def in_quotes(line: str, separator: str) -> str:
    """So that each vector is split off as one cell."""
    edge = r"\s" if separator == " " else re.escape(separator)
    return line if '"' in line else re.sub(rf"(?<![^{edge}]) *({VECTOR.pattern}) *?(?![^{edge}])", r'"\1"', line)


def spread(rows: list[Row]) -> list[Row]:
    """A column of vectors of several sizes stays text. So does one of tuples such as (64, 32), which are levels."""
    data = [row.cells for row in rows if not row.is_comment]
    found = [(j, cell) for cells in data for j, cell in enumerate(cells) if cell[:1] in "([" and VECTOR.fullmatch(cell)]
    shapes = {(j, len(_WORD.findall(cell))) for j, cell in found}
    kinds = Counter(j for j, _ in shapes)
    measured = {j for j, cell in found if not _TUPLE.fullmatch(cell)}
    measured -= {j for cells in data for j in measured if j < len(cells) and numbers.is_number(cells[j])}
    sizes = {j: size for j, size in shapes if kinds[j] == 1 and j in measured}
    return [_spread(row, sizes) for row in rows] if sizes else rows


def _spread(row: Row, sizes: dict[int, int]) -> Row:
    is_run = any(numbers.is_number(cell) or VECTOR.fullmatch(cell) for cell in row.cells)
    cells = []
    for j, cell in enumerate(row.cells):
        if j not in sizes or (row.is_comment and is_run):
            cells.append(cell)
        elif VECTOR.fullmatch(cell):
            cells += _WORD.findall(cell)
        elif is_run or numbers.is_missing(cell) or cell.startswith("["):  # a failed run, or a unit
            cells += [cell] * sizes[j]
        else:
            cells += _headings(cell, sizes[j])
    return row._replace(cells=cells)


def _headings(heading: str, size: int) -> list[str]:
    """OpenFOAM lists a vector's parts, as in (total_x total_y total_z) and forces(pressure viscous)."""
    listing = _LISTING.fullmatch(heading)
    if listing is None or size % len(parts := listing[2].split()):
        return component_names(heading, size)
    names = [f"{listing[1]}_{part}".lstrip("_") for part in parts]
    return names if len(names) == size else [each for n in names for each in component_names(n, size // len(names))]
