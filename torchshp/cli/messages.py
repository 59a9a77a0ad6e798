"""What the command says to its user. All of it goes to standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchshp.alerts import listening
from torchshp.findings.finding import FOR_COMMAND

_LISTED = 12


def say(message: object = "") -> None:
    print(message, file=sys.stderr)


def say_some(sentences: Sequence[object]) -> None:
    """The first few of what may be one for each of a thousand columns."""
    for sentence in sentences[:_LISTED]:
        say(sentence)
    if len(sentences) > _LISTED:
        say(f"There are {len(sentences) - _LISTED:,} more like that.")


@contextmanager
def as_command() -> Iterator[None]:
    """Print the library's notes, and have its remedies name the command's options."""
    token = FOR_COMMAND.set(True)
    try:
        with listening(say_some):
            yield
    finally:
        FOR_COMMAND.reset(token)
