"""Cells that hold a time stamp or a duration."""

import re

import numpy as np

_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?( ?(Z|[A-Z]{3,4}|[+-]\d\d(:?\d\d)?))?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
_STAMP = re.compile(
    rf"([a-z]{{3}},? )?(({_DATE}|{_MONTH} \d\d?,? \d{{4}})(,?[T_ ]{_CLOCK})?|{_MONTH} \d\d? {_CLOCK} \d{{4}})",
    re.IGNORECASE,
)
_DURATIONS = (
    re.compile(r"(?:(-?\d+) days?,? \+?|(\d+)-)?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)"),  # pandas, Python and Slurm
    re.compile(r"(-?\d+) days?()()()()"),  # pandas, where all are whole days
    re.compile(r"P(?:(\d+)D)?()T(?=\d)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:[.,]\d+)?)S)?"),  # ISO 8601
)
_SECONDS = 86_400, 86_400, 3_600, 60, 1


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(" ".join(cell.split())))


def is_duration(cell: str) -> bool:
    return not np.isnan(seconds(cell))


def seconds(cell: str) -> float:
    """NaN if the cell is no duration."""
    for pattern in _DURATIONS:
        if match := pattern.fullmatch(" ".join(cell.split())):
            parts = (float((part or "0").replace(",", ".")) for part in match.groups())
            return sum(part * unit for part, unit in zip(parts, _SECONDS, strict=True))
    return np.nan
