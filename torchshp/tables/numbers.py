"""Which cells are numbers, and which numbers they are."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

ROUNDING = 1e-12  # the share of a number that programs may change as they write it and read it again
_EXPONENT = r"(?:[eEdDqQ][+-]?\d+)?"
_BLANKS = " '’\u00a0\u2009\u202f"
_MISSING = re.compile(
    r"|[-–—?.]|[+-]?(nan(\(\w*\))?|inf(inity)?|∞|1\.#\w+)|n/?a|<na>|null|none|missing|(?-i:NaT)"
    r"|\*+"  # Fortran's overflow
    r"|#(n/a|nv|(div/0|num|value|ref|null)!|name\?)",  # a spreadsheet's errors
    re.IGNORECASE,
)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_BLANKS}]\d{{3}})+)"
    bare = r"\d+\.|\d*\.\d+[+-]\d{3}|" if mark == "." else ""  # Fortran drops the E before three digits
    return re.compile(rf"[+\-−–]?(?:{bare}{whole}(?:[{mark}]\d+)?|[{mark}]\d+){_EXPONENT}", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER_WAY = re.compile(r"[+\-−–]?[1-9]\d{0,2}[.,]\d{3}")
OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"[0-9.eE+-]*")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")
_TO_PLAIN = {mark: str.maketrans(mark + "−–dDqQ", ".--eeee", other + _BLANKS) for mark, other in OTHER_MARK.items()}


class Stored(str):
    """A cell that its file stores as a number. It has a decimal point, whatever mark the file's text has."""

    __slots__ = ()


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def reads_either_way(cell: str) -> bool:
    """As 1.234 does, whose mark may be a decimal one or may group thousands."""
    return not isinstance(cell, Stored) and bool(_EITHER_WAY.fullmatch(cell))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    written = (cell for cell in cells if not isinstance(cell, Stored))
    lead = sum(bool(_NUMBER["."].fullmatch(cell)) - bool(_NUMBER[","].fullmatch(cell)) for cell in written)
    return None if lead == 0 else "." if lead > 0 else ","


def has_other_mark(cell: str, mark: str) -> bool:
    return OTHER_MARK[mark] in cell and not isinstance(cell, Stored)


def groups_thousands(cell: str, mark: str) -> bool:
    return has_other_mark(cell, mark) and not reads_either_way(cell) and bool(_NUMBER[mark].fullmatch(cell))


def parse(cells: Sequence[str], mark: str) -> np.ndarray:
    """Correctly rounded values, with NaN for any cell that is not a finite number."""
    values = _plain_values(cells) if mark == "." else None
    if values is None:
        values = np.array([_value(cell, mark) for cell in cells], dtype=np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _plain_values(cells: Sequence[str]) -> np.ndarray | None:
    """The quick way, for a column that Python reads just as we do."""
    try:
        return np.array(cells, dtype=np.float64) if _PLAIN.fullmatch("".join(cells)) else None
    except ValueError:
        return None


def _value(cell: str, mark: str) -> float:
    if isinstance(cell, Stored):
        return float(cell)
    if not _NUMBER[mark].fullmatch(cell):
        return np.nan
    return float(_BARE_EXPONENT.sub("e", cell.translate(_TO_PLAIN[mark])))
