"""Where a run's outputs are found: by a pattern in text, a key in JSON, or a column of a table."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torchshp.design.external.supervisor import LOGS

_WAYS = ("pattern", "key", "column")
_FORM = "Give one of pattern, key and column, and any file, as in { pattern = 'drag = (\\S+)', file = \"out.txt\" }."


@dataclass(frozen=True)
class Source:
    pattern: str | None = None
    key: str | None = None
    column: str | int | None = None
    file: str | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        if not isinstance(given, Mapping) or len(set(given) - {"file"}) != 1 or not set(given) & set(_WAYS):
            raise ValueError(f'The output "{name}" is {given!r}. {_FORM}')
        if not all(isinstance(value, str) or (way == "column" and type(value) is int) for way, value in given.items()):
            raise ValueError(f'The output "{name}" is {dict(given)!r}. Give each of those as text, in quotes.')
        source = cls(**given)
        if source.column is not None and source.file is None:
            raise ValueError(f'The output "{name}" is a column. Name the `file` of its table.')
        try:
            groups = 1 if source.pattern is None else re.compile(source.pattern).groups
        except re.error as error:
            raise ValueError(f'The pattern of "{name}" is no regular expression: {error}. Correct it.') from None
        if groups != 1:
            raise ValueError(f'The pattern of "{name}" has {groups} groups. Put one pair of brackets round the number.')
        return source

    def read(self, folder: Path) -> float | list[float]:
        """A number or a curve. A ValueError says why there is none."""
        if self.file is not None and not (folder / self.file).is_file():
            raise ValueError(f"there is no file {self.file}")
        if self.column is not None:
            return self._curve(folder / (self.file or ""))
        texts = [(folder / name).read_text("utf-8-sig", "replace") for name in ([self.file] if self.file else LOGS)]
        where = self.file or "the printed text"
        if self.pattern is None:
            return self._entry(texts[0], where)
        for text in texts:
            if matches := re.findall(self.pattern, text, re.MULTILINE):
                return _number(matches[-1])
        raise ValueError(f"its pattern matches nothing in {where}")

    def _entry(self, text: str, where: str) -> float | list[float]:
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError(f"{where} is not JSON") from None
        key = self.key or ""
        try:
            for part in [key] if isinstance(value, dict) and key in value else key.split("."):
                value = value[int(part) if isinstance(value, list) else part]
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"{where} has no key {key}") from None
        return list(map(_number, value)) if isinstance(value, list) and value else _number(value)

    def _curve(self, path: Path) -> list[float]:
        from torchshp.tables.format import Format
        from torchshp.tables.table import read_table

        table = read_table(str(path), Format())
        return table.complete(table.find([str(self.column)])[:1])[:, 0].tolist()


def _number(found: Any) -> float:
    """Fortran's exponents count."""
    try:
        value = float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", str(found).strip()))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{str(found)[:40]!r} is not a finite number")
    return value
