"""Warnings that point at the user's own line, however deep in the library they arise."""

import inspect
import warnings

_LIBRARIES = ("torchshp", "torch", "functools", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
