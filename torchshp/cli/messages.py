"""What the command says to its user. All of it goes to standard error."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchshp.alerts import listening
from torchshp.findings.finding import FOR_COMMAND

if TYPE_CHECKING:
    from torchshp.report.record import Record

_LISTED = 12


def say(message: object = "") -> None:
    print(message, file=sys.stderr)


def say_some(sentences: Sequence[object]) -> None:
    """The first few of what may be one for each of a thousand columns."""
    for sentence in sentences[:_LISTED]:
        say(sentence)
    if len(sentences) > _LISTED:
        say(f"There are {len(sentences) - _LISTED:,} more like that.")


def say_if_noisy_is_idle(record: "Record", options: Namespace) -> None:
    if options.noisy and not record.traits.has_noise:
        say("--noisy has no effect, since the model has no noise.")


@contextmanager
def as_command() -> Iterator[None]:
    """Print the library's notes, and have its remedies name the command's options."""
    token = FOR_COMMAND.set(True)
    try:
        with listening(say_some):
            yield
    finally:
        FOR_COMMAND.reset(token)
