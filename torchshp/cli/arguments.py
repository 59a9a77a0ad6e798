"""The command line's grammar and its help."""

import math
import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchshp import __version__
from torchshp.cli.messages import say
from torchshp.tables.format import DECIMALS, MAX_MEGABYTES, MAX_RUNS, SEPARATORS

_EPILOG = f"""\
from start to finish:
  torchshp design --bounds bounds.csv -n 40 --out runs.csv    then run the simulator, and add its output
  torchshp run simulator.toml --design design.csv             or let torchshp run it
  torchshp fit runs.csv --output y --save model.shp
  torchshp predict model.shp new.csv
  torchshp suggest model.shp -n 5
  torchshp sensitivity model.shp
  torchshp optimize model.shp --maximize
  torchshp calibrate model.shp measured.csv --noise-sd 0.1
  torchshp report model.shp --out report.html

Tables are CSV, other text, xlsx, Parquet, npy, npz or mat, of at most {MAX_MEGABYTES} MB; - is standard input.
fit takes at most {MAX_RUNS:,} runs. Results go to standard output, and messages to standard error.
Exit codes: 0 done, 1 a fault in a file, 2 wrong arguments, 3 the cli extra is not installed."""
_BOUNDS = "a table with a row for each input, and the header name,lower,upper or name,lower,upper,kind,levels"
_COLUMNS: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "COLUMN"}
_MOST_SUGGESTED = 200
_TABLES = (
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
)
_READING = ("separator", "decimal", "encoding", "header_line", "sheet", "missing")
_SENSES = ("--minimize", "--maximize")
_REPEATABLE = ("--input", "--output", "--ignore", "--missing", "--constraint", "--noise-sd", *_SENSES)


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
    for name in (name for name in _TABLES if given.get(name) == ""):
        yield f"The name of the table of {name} is empty, so none is read."
    tables = [name for name in _TABLES if given.get(name)]
    for name in (name for name in _READING if name in given and not tables):
        yield f"--{name.replace('_', '-')} has no effect, since no table is read."
    if "missing" in given and tables == ["bounds"]:
        yield "--missing has no effect on a table of bounds."
    for name in (name for name in ("folds", "quick") if given.get(name) and given.get("test")):
        yield f"--{name} has no effect with --test, which takes the place of cross-validation."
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


def _limits(text: str) -> tuple[float, float]:
    try:
        ends = zip(text.split(","), (-math.inf, math.inf), strict=True)
        lower, upper = (none if end.strip().casefold() in ("", "none") else float(end) for end, none in ends)
        if lower < upper:
            return lower, upper
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a lower and a greater upper limit, as in 0,1 or 0,none, and not {text!r}")


def _noise(text: str) -> str | float:
    if text in ("varying", "estimate"):
        return text
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give varying, estimate or a variance, and not {text!r}")


def _constraint(text: str) -> str:
    is_comparison = re.fullmatch(r"[^<>=]+([<>=]=?[^<>=]+)+", text)
    if not is_comparison or re.fullmatch(r"[\w ]+==?[\d. ]+", text):  # No output can be held to one value.
        raise ArgumentTypeError(f'give an output and a limit, as in "mass<=2.5" or "lift>=0", and not {text!r}')
    return text


def _deviation(text: str) -> tuple[str, float]:
    """An output's name, which is empty for all of them, and a standard deviation."""
    name, _, number = text.rpartition("=")
    try:
        if 0 <= float(number) < math.inf:
            return name.strip(), float(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a standard deviation, as in 0.1 or gain=0.1, and not {text!r}")


def _counts(text: str) -> list[int]:
    return [_whole(1, MAX_RUNS)(part.strip()) for part in text.split(",")]


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="torchshp",
        description="From a table of simulator runs to an emulator with honest error bars.",
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchshp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for name, add_arguments, purpose in (
        ("design", _design, "choose the first runs to make"),
        ("run", _run, "make runs with another program: those of a design, or a whole adaptive study"),
        ("fit", _fit, "fit an emulator to a table of runs, and cross-validate it"),
        ("predict", _predict, "give the mean, sd and interval at new inputs"),
        ("suggest", _suggest, "choose the next runs to make"),
        ("sensitivity", _sensitivity, "say how much of the output's variance is due to each input"),
        ("optimize", _optimize, "find the inputs with the least or the greatest predicted output"),
        ("calibrate", _calibrate, "find the values of unknown inputs that agree with measurements"),
        ("report", _report, "write one HTML page on whether to trust the emulator, and what it shows"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        add_arguments(command)
        if name != "predict":
            command.add_argument("--seed", type=_whole(0, 2**32), default=0, help="of every random choice (default: 0)")
        _table_options(command)
    return parser


def _design(command: ArgumentParser) -> None:
    command.add_argument("--bounds", required=True, metavar="TABLE", help=_BOUNDS)
    command.add_argument(
        "-n", dest="count", type=_counts, help="how many runs (default: 10 for each input). For a fidelity, as in 30,10"
    )
    command.add_argument(
        "--method",
        choices=("maximin", "latin", "sobol", "boundary"),
        default="maximin",
        help="a maximin (the default), random or boundary-weighted Latin hypercube, or a Sobol sequence",
    )
    _constraint_option(command)
    _table_out(command)


def _fit(command: ArgumentParser) -> None:
    command.add_argument("runs", help="a table with a row for each run")
    command.add_argument("results", nargs="?", help="a second table, if the outputs are in a file of their own")
    command.add_argument(
        "--output", **_COLUMNS, help="by name or by position from 1 (default: all of the second table)"
    )
    inputs = command.add_mutually_exclusive_group()
    inputs.add_argument(
        "--input", **_COLUMNS, help="likewise (default: the other columns, less run numbers and labels)"
    )
    inputs.add_argument("--ignore", **_COLUMNS, help="columns that are neither inputs nor outputs")
    command.add_argument("--save", dest="out", metavar="MODEL", help="where to write the emulator")
    command.add_argument(
        "--bounds", metavar="TABLE", help=f"{_BOUNDS}; its names are the inputs (default: the range of the runs)"
    )
    command.add_argument(
        "--transform",
        choices=("auto", "identity", "log", "logit"),
        default="auto",
        help="the scale on which to model the outputs (default: whichever predicts held-out runs clearly best)",
    )
    command.add_argument(
        "--limits", type=_limits, metavar="LOWER,UPPER", help="values at which the outputs stick, as in 0,none or 0,1"
    )
    command.add_argument(
        "--noise",
        type=_noise,
        metavar="NOISE",
        help="varying, for a stochastic simulator; estimate, for one unknown variance; or a known variance",
    )
    _constraint_option(command)
    command.add_argument("--field", action="store_true", help="the outputs of a run are one curve, spectrum or map")
    command.add_argument("--related", action="store_true", help="let each output borrow from the runs of another")
    command.add_argument("--outliers", action="store_true", help="set aside runs that are very unlike those nearby")
    command.add_argument("--json", action="store_true", help="print the verdicts and scores as JSON")
    _validation_options(command)


def _predict(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("points", help="a table with a column for each input, in any order")
    command.add_argument("--level", type=_probability, default=0.95, help="the interval's probability (default: 0.95)")
    command.add_argument(
        "--noisy", action="store_true", help="predict a new run with its noise, and not the mean of many"
    )
    _table_out(command)


def _suggest(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("-n", dest="count", type=_whole(1, _MOST_SUGGESTED), default=1, help="how many (default: 1)")
    command.add_argument("--output", **_COLUMNS, help="the outputs to improve (default: all, in turn)")
    command.add_argument(
        "--criterion",
        choices=("alc", "alm", "proportional"),
        help="the largest fall in mean variance (the default), the largest variance, or sampling in proportion to it",
    )
    _goal_options(command)
    region = command.add_mutually_exclusive_group()
    region.add_argument("--bounds", metavar="TABLE", help=f"{_BOUNDS} (default: those of the fit)")
    region.add_argument("--candidates", metavar="TABLE", help="the only runs that can be made")
    command.add_argument("--pending", metavar="TABLE", help="runs under way, to keep away from")
    _table_out(command)


def _sensitivity(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--output", **_COLUMNS, help="the outputs to analyse (default: all)")
    command.add_argument("--bounds", metavar="TABLE", help=f"{_BOUNDS} (default: those of the fit)")
    _table_out(command)


def _optimize(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--output", **_COLUMNS, help="the output to optimise, if the model has several")
    _goal_options(command)
    command.add_argument(
        "-n", dest="count", type=_whole(2, _MOST_SUGGESTED), help="points of a trade-off (default: 20)"
    )
    command.add_argument("--bounds", metavar="TABLE", help=f"{_BOUNDS} (default: those of the fit)")
    _table_out(command)


def _calibrate(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("measured", help="a table of measured outputs, and of the inputs that are known at each row")
    noise = command.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise-sd",
        type=_deviation,
        action="append",
        default=[],
        metavar="SD",
        help="of a measurement, as in 0.1, or for each output as in gain=0.1 (default: estimated)",
    )
    noise.add_argument("--noise-covariance", metavar="TABLE", help="a square table, if their errors are correlated")
    command.add_argument("--discrepancy", action="store_true", help="let the real system differ from the simulator")
    command.add_argument(
        "--noisy", action="store_true", help="a measurement is like one run with its noise, and not the mean of many"
    )
    command.add_argument("--bounds", metavar="TABLE", help=f"{_BOUNDS} (default: those of the fit)")
    command.add_argument("--level", type=_probability, default=0.95, help="the interval's probability (default: 0.95)")
    command.add_argument(
        "--suggest", type=_whole(1, _MOST_SUGGESTED), metavar="N", help="write the N runs that would sharpen the answer"
    )
    _table_out(command)


def _report(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--out", default="report.html", metavar="FILE", help="(default: report.html)")
    command.add_argument("--output", **_COLUMNS, help="those to show in full (default: up to 12, least trusted first)")
    command.add_argument("--test", metavar="TABLE", help="other runs to judge it by, in place of cross-validation")
    _validation_options(command)


def _run(command: ArgumentParser) -> None:
    command.add_argument("simulator", help="a TOML file with its command, templates and outputs")
    command.add_argument(
        "--runs", dest="table", default="runs.csv", metavar="FILE", help="the table that it adds to (default: runs.csv)"
    )
    command.add_argument("--design", metavar="TABLE", help="the runs to make, or with --budget the first of them")
    command.add_argument("--bounds", metavar="TABLE", help=_BOUNDS)
    command.add_argument("--budget", type=_whole(1, MAX_RUNS), metavar="N", help="choose runs until the table has N")
    _goal_options(command)
    command.add_argument("--jobs", type=_whole(1, MAX_RUNS), default=1, metavar="N", help="runs at once (default: 1)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers make the runs")
    command.set_defaults(out=None)


def _goal_options(command: ArgumentParser) -> None:
    for option, end in (("--minimize", "least"), ("--maximize", "greatest")):
        command.add_argument(option, action="extend", nargs="*", metavar="OUTPUT", help=f"seek the {end} of these")
    _constraint_option(command, 'on an output, as in "mass<=2.5" with the quotes, or on the inputs, as in "a+b<=1"')


def _constraint_option(command: ArgumentParser, purpose: str = 'a linear one on the inputs, as in "a+b==1"') -> None:
    command.add_argument(
        "--constraint",
        type=_constraint,
        action="append",
        default=[],
        metavar="LIMIT",
        help=f"{purpose}. It can be repeated",
    )


def _model(command: ArgumentParser) -> None:
    command.add_argument("model", help="a file from `torchshp fit --save`, or from `save` in Python")


def _table_out(command: ArgumentParser) -> None:
    command.add_argument(
        "--out", metavar="FILE", help="a .csv, .xlsx or .parquet file to write (default: standard output)"
    )


def _validation_options(command: ArgumentParser) -> None:
    choice = command.add_mutually_exclusive_group()
    choice.add_argument("--folds", type=_whole(2, MAX_RUNS), help="cross-validate with this many refits")
    choice.add_argument("--quick", action="store_true", help="leave out one run at a time, with no refit")


def _table_options(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading tables", "Needed only where a file is ambiguous.")
    group.add_argument("--separator", choices=SEPARATORS)
    group.add_argument("--decimal", choices=DECIMALS)
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    group.add_argument("--header-line", type=_whole(0, 10**6), metavar="N", help="the line of the names, or 0 for none")
    group.add_argument(
        "--sheet", metavar="NAME", help="of a workbook, or the variables of an npz or mat file, as in X,y"
    )
    group.add_argument("--missing", action="append", default=[], metavar="MARK", help="of a failed run, such as -999")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ArgumentTypeError(f"give a whole number from {least} to {most:,}, and not {text!r}")
        return int(text)

    return convert


def _probability(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a number between 0 and 1, such as 0.95, and not {text!r}")
