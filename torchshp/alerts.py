"""How findings reach the user: as errors, as warnings that point at the user's own line, and as notes."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torchshp.findings.finding import Finding

_LIBRARIES = ("torchshp", "torch", "functools", "contextlib")
_LISTENER: ContextVar[Callable[[Sequence[Finding]], None] | None] = ContextVar("listener", default=None)


class UserError(ValueError):
    """A fault in a file or in what was asked of it. Its text names the cause and the remedy."""


class Message(str):
    """The text of an error or a warning, which keeps the finding that it puts into words."""

    finding: Finding


def message(code: str, fault: str = "", **values: Any) -> Message:
    """`fault`, followed by the catalogue's remedy for that code."""
    finding = Finding(code, {"fault": fault, **values})
    text = Message(finding)
    text.finding = finding
    return text


def extended(fault: str, remedy: str) -> str:
    """`fault` and then `remedy`, which keeps its finding if it is a `Message`."""
    if isinstance(remedy, Message):
        return message(remedy.finding.code, **{**remedy.finding.values, "fault": fault})
    return f"{fault} {remedy}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def note(code: str, **values: Any) -> None:
    """Tell whoever is listening of a choice that was made for the user."""
    plain = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}
    note_all([Finding(code, plain)])


def note_all(findings: Sequence[Finding]) -> None:
    """Several of one kind, of which there may be one for each of a thousand columns."""
    if (listener := _LISTENER.get()) is not None:
        listener(findings)


@contextmanager
def listening(listener: Callable[[Sequence[Finding]], None] | None) -> Iterator[None]:
    """Send the notes to `listener` as they are made, so that those before an error are not lost."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
