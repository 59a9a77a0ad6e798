"""A finding, and how the catalogue's entry for it becomes a sentence."""

import re
import string
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torchshp.findings import phrases
from torchshp.findings.catalogue import ARGUMENTS, CATALOGUE, Entry

FOR_COMMAND = ContextVar("for_command", default=False)
"""Whether the words are for a user of the command, and so name its options in place of Python's arguments."""


@dataclass(frozen=True)
class Finding:
    """One thing that was found in a table or a validation. `str` puts it into words.

    Attributes:
        code: Its kind, such as "outliers". Codes are stable, and the wording is not.
        values: The numbers and names that its sentence needs.
        runs: The positions of the runs that it concerns.
    """

    code: str
    values: Mapping[str, Any] = field(default_factory=dict, hash=False)
    runs: Sequence[int] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", tuple(map(int, self.runs)))

    def as_data(self) -> list[Any]:
        """For JSON. `Finding(*data)` restores it."""
        return [self.code, dict(self.values), list(self.runs)]

    @property
    def entry(self) -> Entry:
        return CATALOGUE[self.code]

    @property
    def verdict(self) -> str:
        """The verdict that it supports. That is "sound" if it holds nothing against the emulator."""
        return self.entry.verdict

    @property
    def is_about_table(self) -> bool:
        """Whether it says that the runs may have been misunderstood, which no score could show."""
        return self.entry.is_about_table

    @property
    def remedy(self) -> str:
        """What to do about it, or "" if there is nothing to do."""
        own = self.entry.command if FOR_COMMAND.get() else None
        return self._fill(self.entry.remedy if own is None else own)

    def describe(self, places: Sequence[str] | None = None) -> str:
        """The statement and the remedy. `places` say where each run can be found, in place of its index."""
        statement = self._fill(self.entry.statement, places)
        remedy = self.remedy
        if statement.endswith(":"):
            remedy = remedy[:1].lower() + remedy[1:]
        return f"{statement} {remedy}".strip()

    def __str__(self) -> str:
        return self.describe()

    def _fill(self, template: str, places: Sequence[str] | None = None) -> str:
        options = {flag: flag if FOR_COMMAND.get() else f"`{name}`" for flag, name in ARGUMENTS.items()}
        where = [places[run] if places else f"at index {run}" for run in self.runs]
        runs = f"run{'s' * (len(where) > 1)} {phrases.listed(where, 30)}"
        fields = {"runs": runs, "are": "are" if len(where) > 1 else "is", **options, **self.values}
        if "flag" in self.values:
            fields["flag"] = options[self.values["flag"]]
        return _Formatter().vformat(template, (), fields)


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("#"):
            return phrases.counted(value, format_spec[1:])
        return _FORMS[format_spec](value) if format_spec in _FORMS else format(value, format_spec)


def _as_argument(cell: str) -> str:
    """argparse takes -1e30 and -9,5 for options unless they are joined on."""
    return f" {cell}" if re.fullmatch(r"-?\d*\.?\d+|\d[\w.,+-]*", cell) else f'="{cell}"'


_FORMS: dict[str, Any] = {
    "quoted": phrases.quoted,
    "listed": phrases.listed,
    "lines": phrases.on_lines,
    "words": lambda names: " ".join(f'"{name}"' for name in names),
    "argument": _as_argument,
}
