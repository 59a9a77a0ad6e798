"""What a user may say of a file's form, and the limits on its size."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

MAX_MEGABYTES = 200
MAX_RUNS = 50_000
MAX_EXACT_RUNS = 4_000  # for whatever needs a matrix of every pair of them
MAX_INPUTS = 100
MAX_OUTPUTS = 1_000
MAX_POINTS = 20_000  # of a field
MAX_COLUMNS = 21_000
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
COMMENT = re.compile(r"\s*(#+|%+|!+|//)[ \t]*")


def sample_size(width: int) -> int:
    """How many rows of so many cells are worth reading to learn a file's form."""
    return max(12, 100_000 // max(width, 1))


@dataclass(frozen=True)
class Format:
    """Whatever is None is detected. A `header_line` of 0 means that there is no header."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: Any) -> Self:
        """From the attributes of those names, with the separator and the decimal mark as words."""
        marks = SEPARATORS.get(options.separator), DECIMALS.get(options.decimal)
        return cls(options.encoding, *marks, options.header_line, options.sheet, tuple(options.missing))


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    @property
    def width(self) -> int:
        """Up to the last cell that is filled."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)
