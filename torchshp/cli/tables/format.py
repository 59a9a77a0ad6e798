"""What a user may say of a file's form, and the limits on its size."""

from dataclasses import dataclass
from typing import NamedTuple

MAX_MEGABYTES = 20
MAX_COLUMNS = 1_000
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Format:
    """Whatever is None is detected. A `header_line` of 0 means that there is no header."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False
