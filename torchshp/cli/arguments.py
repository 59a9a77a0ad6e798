"""Reading the command line, and saying which of its arguments have no effect."""

import math
import os
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchshp.cli.grammar import build_parser as _parser
from torchshp.cli.messages import say

TABLES = (
    "runs",
    "results",
    "points",
    "candidates",
    "pending",
    "test",
    "design",
    "measured",
    "noise_covariance",
    "bounds",
    "distributions",
    "correlations",
)
_READING = ("separator", "decimal", "encoding", "header_line", "sheet", "missing")
_SENSES = ("--minimize", "--maximize")
_REPEATABLE = (
    "--input",
    "--output",
    "--ignore",
    "--missing",
    "--constraint",
    "--noise-sd",
    "--group",
    "--quantile",
    *_SENSES,
)


def parse(words: Sequence[str]) -> Namespace:
    """A list of columns ends at the name of a file, so that `fit --output y runs.csv` means what it seems to."""
    rewritten: list[str] = []
    listing = None
    for word in _with_limits_joined(words):
        if word.startswith("-") or (
            listing and rewritten[-1] != listing and Path(word).suffix and os.path.isfile(word)
        ):
            listing = word if word in ("--input", "--output", "--ignore") else None
        elif listing:
            if rewritten[-1] == listing:
                rewritten.pop()
            word = f"{listing}={word}"
        rewritten.append(word)
    options = _parser().parse_args(_with_files_first(rewritten))
    for sentence in _without_effect(options, rewritten):
        say(sentence)
    return options


def _with_files_first(words: list[str]) -> list[str]:
    """A file after --minimize or --maximize is no output's name, as in `optimize --maximize model.shp`."""
    option = ""
    files: list[int] = []
    for place, word in enumerate(words):
        option = word if word.startswith("-") else option
        if option in _SENSES and os.path.isfile(word) and words[1].startswith("-") and not files:
            files.append(place)
    return [*words[:1], *(words[k] for k in files), *(word for k, word in enumerate(words) if k and k not in files)]


def _without_effect(options: Namespace, words: list[str]) -> Iterator[str]:
    """A sentence on each argument that the others leave with nothing to do."""
    given = {name: value for name, value in vars(options).items() if value is not None and value != []}
    counts = Counter(word.partition("=")[0] for word in words if re.match(r"--[a-z]|-n$", word))
    for option in (option for option, count in counts.items() if count > 1 and option not in _REPEATABLE):
        yield f"{option} is given more than once, and only the last counts."
    for name in (name for name in TABLES if given.get(name) == ""):
        yield f"The name of the table of {name} is empty, so none is read."
    tables = [name for name in TABLES if given.get(name)]
    for name in (name for name in _READING if name in given and not tables):
        yield f"--{name.replace('_', '-')} has no effect, since no table is read."
    if "missing" in given and tables == ["bounds"]:
        yield "--missing has no effect on a table of bounds."
    for name in (name for name in ("folds", "quick") if given.get(name) and given.get("test")):
        yield f"--{name} has no effect with --test, which takes the place of cross-validation."
    if "correlation_measure" in given and "correlations" not in given:
        yield "--correlation-measure has no effect without --correlations."
    if given.get("limits") == (-math.inf, math.inf):
        yield "--limits sets no limit, since both are none."


def _with_limits_joined(words: Sequence[str]) -> Iterator[str]:
    """`--limits A B` and `--limits A,B` as one word, so that a negative limit is not taken for an option."""
    rest = iter(words)
    for word in rest:
        if word == "--limits":
            first = next(rest, "")
            word = f"--limits={first}" if "," in first else f"--limits={first},{next(rest, '?')}"
        yield word
