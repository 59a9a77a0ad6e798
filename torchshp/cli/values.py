"""From the text of one argument to its value."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable

from torchshp.tables.format import MAX_RUNS


def limits(text: str) -> tuple[float, float]:
    try:
        ends = zip(text.split(","), (-math.inf, math.inf), strict=True)
        lower, upper = (none if end.strip().casefold() in ("", "none") else float(end) for end, none in ends)
        if lower < upper:
            return lower, upper
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a lower and a greater upper limit, as in 0,1 or 0,none, and not {text!r}")


def noise(text: str) -> str | float:
    if text in ("varying", "estimate"):
        return text
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give varying, estimate or a variance, and not {text!r}")


def constraint(text: str) -> str:
    is_comparison = re.fullmatch(r"[^<>=]+([<>=]=?[^<>=]+)+", text)
    if not is_comparison or re.fullmatch(r"[\w ]+==?[\d. ]+", text):  # No output can be held to one value.
        raise ArgumentTypeError(f'give an output and a limit, as in "mass<=2.5" or "lift>=0", and not {text!r}')
    return text


def deviation(text: str) -> tuple[str, float]:
    """An output's name, which is empty for all of them, and a standard deviation."""
    name, _, number = text.rpartition("=")
    try:
        if 0 <= float(number) < math.inf:
            return name.strip(), float(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a standard deviation, as in 0.1 or gain=0.1, and not {text!r}")


def counts(text: str) -> list[int]:
    return [whole(1, MAX_RUNS)(part.strip()) for part in text.split(",")]


def group(text: str) -> tuple[str, list[str]]:
    name, _, members = text.partition("=")
    if not (name.strip() and members.strip()):
        raise ArgumentTypeError(f"give a name and its inputs, as in shape=width,height, and not {text!r}")
    return name.strip(), [member.strip() for member in members.split(",")]


def whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ArgumentTypeError(f"give a whole number from {least} to {most:,}, and not {text!r}")
        return int(text)

    return convert


def probability(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a number between 0 and 1, such as 0.95, and not {text!r}")
