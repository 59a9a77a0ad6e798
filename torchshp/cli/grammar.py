"""The commands, their options and their help."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from torchshp import __version__
from torchshp.cli import values
from torchshp.tables.format import DECIMALS, MAX_MEGABYTES, MAX_RUNS, SEPARATORS

_EPILOG = f"""\
from start to finish:
  torchshp design --bounds bounds.csv -n 40 --out runs.csv    then run the simulator, and add its output
  torchshp run simulator.toml --design design.csv             or let torchshp run it
  torchshp fit runs.csv --output y --save model.shp
  torchshp predict model.shp new.csv
  torchshp suggest model.shp -n 5
  torchshp sensitivity model.shp
  torchshp yield model.shp --distributions inputs.csv --constraint "y<=2.5"
  torchshp optimize model.shp --maximize
  torchshp calibrate model.shp measured.csv --noise-sd 0.1
  torchshp report model.shp --out report.html
  torchshp export model.shp --out model.c

Tables are CSV, other text, xlsx, Parquet, npy, npz or mat, of at most {MAX_MEGABYTES} MB; - is standard input.
fit takes at most {MAX_RUNS:,} runs. Results go to standard output, and messages to standard error.
Exit codes: 0 done, 1 a fault in a file, 2 wrong arguments, 3 the cli extra is not installed."""
_BOUNDS = "a table with a row for each input, and the header name,lower,upper or name,lower,upper,kind,levels"
_COLUMNS: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "COLUMN"}
_MOST_SUGGESTED = 200


def build_parser() -> ArgumentParser:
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
        ("propagate", _propagate, "give the mean, sd and quantiles of each output when the inputs are random"),
        ("yield", _yield, "give the chance that the outputs meet all their limits, or that they fail"),
        ("optimize", _optimize, "find the inputs with the least or the greatest predicted output"),
        ("calibrate", _calibrate, "find the values of unknown inputs that agree with measurements"),
        ("report", _report, "write one HTML page on whether to trust the emulator, and what it shows"),
        ("export", _export, "write the emulator as ONNX, C or an FMU, which need no Python"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        add_arguments(command)
        if name not in ("predict", "export"):
            command.add_argument(
                "--seed", type=values.whole(0, 2**32), default=0, help="of every random choice (default: 0)"
            )
        if name != "export":
            _table_options(command)
    return parser


def _design(command: ArgumentParser) -> None:
    region = command.add_mutually_exclusive_group(required=True)
    region.add_argument("--bounds", metavar="TABLE", help=_BOUNDS)
    _distribution_options(command, region)
    command.add_argument(
        "-n",
        dest="count",
        type=values.counts,
        help="how many runs (default: 10 for each input). For a fidelity, as in 30,10",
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
        "--limits",
        type=values.limits,
        metavar="LOWER,UPPER",
        help="values at which the outputs stick, as in 0,none or 0,1",
    )
    command.add_argument(
        "--noise",
        type=values.noise,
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
    _level(command)
    command.add_argument(
        "--noisy", action="store_true", help="predict a new run with its noise, and not the mean of many"
    )
    _table_out(command)


def _suggest(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument(
        "-n", dest="count", type=values.whole(1, _MOST_SUGGESTED), default=1, help="how many (default: 1)"
    )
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
    _other_bounds(command)
    _distribution_options(command)
    kind = command.add_mutually_exclusive_group()
    kind.add_argument(
        "--group", type=values.group, action="append", default=[], help="as in shape=width,height. It can be repeated"
    )
    kind.add_argument("--shapley", action="store_true", help="give Shapley effects, as for dependent inputs")
    command.add_argument("--log", action="store_true", help="analyse the logarithm of each output")
    _table_out(command)


def _propagate(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--output", **_COLUMNS, help="the outputs to analyse (default: all)")
    command.add_argument(
        "--quantile", type=values.probability, action="append", help="it can be repeated (default: 0.025, 0.5, 0.975)"
    )
    _uncertainty_options(command)


def _yield(command: ArgumentParser) -> None:
    _model(command)
    _specification_option(command, required=True)
    _sharpening_option(command)
    _uncertainty_options(command)


def _optimize(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--output", **_COLUMNS, help="the output to optimise, if the model has several")
    _goal_options(command)
    command.add_argument(
        "-n", dest="count", type=values.whole(2, _MOST_SUGGESTED), help="points of a trade-off (default: 20)"
    )
    _other_bounds(command)
    _table_out(command)


def _calibrate(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("measured", help="a table of measured outputs, and of the inputs that are known at each row")
    noise = command.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise-sd",
        type=values.deviation,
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
    _other_bounds(command)
    _level(command)
    _distribution_options(command)
    _sharpening_option(command)
    _table_out(command)


def _report(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--out", default="report.html", metavar="FILE", help="(default: report.html)")
    command.add_argument("--output", **_COLUMNS, help="those to show in full (default: up to 12, least trusted first)")
    command.add_argument("--test", metavar="TABLE", help="other runs to judge it by, in place of cross-validation")
    _distribution_options(command)
    _specification_option(command)
    _validation_options(command)


def _export(command: ArgumentParser) -> None:
    _model(command)
    command.add_argument("--out", required=True, metavar="FILE", help="its ending chooses the form: .onnx, .c or .fmu")
    command.add_argument("--draws", type=values.whole(1, 10**4), metavar="N", help="keep only N, for a smaller file")
    command.add_argument("--noisy", action="store_true", help="the standard deviation includes the noise of a new run")


def _run(command: ArgumentParser) -> None:
    command.add_argument("simulator", help="a TOML file with its command, templates and outputs")
    command.add_argument(
        "--runs", dest="table", default="runs.csv", metavar="FILE", help="the table that it adds to (default: runs.csv)"
    )
    command.add_argument("--design", metavar="TABLE", help="the runs to make, or with --budget the first of them")
    command.add_argument("--bounds", metavar="TABLE", help=_BOUNDS)
    command.add_argument(
        "--budget", type=values.whole(1, MAX_RUNS), metavar="N", help="choose runs until the table has N"
    )
    _goal_options(command)
    command.add_argument(
        "--jobs", type=values.whole(1, MAX_RUNS), default=1, metavar="N", help="runs at once (default: 1)"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers make the runs")
    command.set_defaults(out=None)


def _goal_options(command: ArgumentParser) -> None:
    for option, end in (("--minimize", "least"), ("--maximize", "greatest")):
        command.add_argument(option, action="extend", nargs="*", metavar="OUTPUT", help=f"seek the {end} of these")
    _constraint_option(command, 'on an output, as in "mass<=2.5" with the quotes, or on the inputs, as in "a+b<=1"')


def _constraint_option(
    command: ArgumentParser, purpose: str = 'a linear one on the inputs, as in "a+b==1"', **options: Any
) -> None:
    command.add_argument(
        "--constraint",
        type=values.constraint,
        action="append",
        default=[],
        metavar="LIMIT",
        help=f"{purpose}. It can be repeated",
        **options,
    )


def _sharpening_option(command: ArgumentParser) -> None:
    command.add_argument(
        "--suggest",
        type=values.whole(1, _MOST_SUGGESTED),
        metavar="N",
        help="write the N runs that would sharpen the answer",
    )


def _level(command: ArgumentParser) -> None:
    command.add_argument(
        "--level", type=values.probability, default=0.95, help="the interval's probability (default: 0.95)"
    )


def _other_bounds(command: ArgumentParser) -> None:
    command.add_argument("--bounds", metavar="TABLE", help=f"{_BOUNDS} (default: those of the fit)")


def _distribution_options(command: ArgumentParser, choice: Any = None) -> None:
    (choice or command).add_argument(
        "--distributions", metavar="TABLE", help="a row for each input, as in name,distribution,mean,sd; or samples"
    )
    command.add_argument("--correlations", metavar="TABLE", help="rows of two inputs and a number, or a matrix")
    command.add_argument(
        "--correlation-measure",
        choices=("scores", "spearman", "pearson"),
        help="they are those of the normal scores (the default), of the ranks, or of the values",
    )


def _uncertainty_options(command: ArgumentParser) -> None:
    _distribution_options(command)
    _other_bounds(command)
    command.add_argument("--noisy", action="store_true", help="of one run with its noise, and not the mean of many")
    _level(command)
    _table_out(command)


def _specification_option(command: ArgumentParser, **options: Any) -> None:
    _constraint_option(command, 'a limit on an output, as in "gain>=75" with the quotes', **options)


def _model(command: ArgumentParser) -> None:
    command.add_argument("model", help="a file from `torchshp fit --save`, or from `save` in Python")


def _table_out(command: ArgumentParser) -> None:
    command.add_argument(
        "--out", metavar="FILE", help="a .csv, .xlsx or .parquet file to write (default: standard output)"
    )


def _validation_options(command: ArgumentParser) -> None:
    choice = command.add_mutually_exclusive_group()
    choice.add_argument("--folds", type=values.whole(2, MAX_RUNS), help="cross-validate with this many refits")
    choice.add_argument("--quick", action="store_true", help="leave out one run at a time, with no refit")


def _table_options(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading tables", "Needed only where a file is ambiguous.")
    group.add_argument("--separator", choices=SEPARATORS)
    group.add_argument("--decimal", choices=DECIMALS)
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    group.add_argument(
        "--header-line", type=values.whole(0, 10**6), metavar="N", help="the line of the names, or 0 for none"
    )
    group.add_argument(
        "--sheet", metavar="NAME", help="of a workbook, or the variables of an npz or mat file, as in X,y"
    )
    group.add_argument("--missing", action="append", default=[], metavar="MARK", help="of a failed run, such as -999")
