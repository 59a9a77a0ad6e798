"""Which cells are numbers, and which numbers they are."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

_EXPONENT = r"(?:[eEdDqQ][+-]?\d+)?"
_BLANKS = " '’\u00a0\u2009\u202f"
_MISSING = re.compile(
    r"|[-–—?.]|[+-]?(nan(\(\w*\))?|inf(inity)?|∞|1\.#\w+)|n/?a|<na>|null|none|missing"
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


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def reads_either_way(cell: str) -> bool:
    """As 1.234 does, whose mark may be a decimal one or may group thousands."""
    return bool(_EITHER_WAY.fullmatch(cell))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    lead = sum(bool(_NUMBER["."].fullmatch(cell)) - bool(_NUMBER[","].fullmatch(cell)) for cell in cells)
    return None if lead == 0 else "." if lead > 0 else ","


def groups_thousands(cell: str, mark: str) -> bool:
    return OTHER_MARK[mark] in cell and not reads_either_way(cell) and bool(_NUMBER[mark].fullmatch(cell))


def parse(cells: Sequence[str], mark: str) -> np.ndarray:
    """Correctly rounded values, with NaN for any cell that is not a finite number."""
    column = pd.Series(cells, dtype=object)
    plain = str.maketrans(mark + "−–dDqQ", ".--eeee", OTHER_MARK[mark] + _BLANKS)
    column = column.where(column.str.fullmatch(_NUMBER[mark]), "nan").str.translate(plain)
    values = column.str.replace(r"(?<=\d)(?=[+-])", "e", regex=True).to_numpy(dtype=object).astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)
