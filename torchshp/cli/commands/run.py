"""`torchshp run`: make the runs of a design, or of a whole study, with another program."""

import time
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import pandas as pd

from torchshp.alerts import UserError, note
from torchshp.cli import goals
from torchshp.cli.messages import say
from torchshp.cli.writing import write_table
from torchshp.design import External, Goal
from torchshp.design.external.logbook import NUMBER
from torchshp.design.external.program import as_text
from torchshp.design.simulation import FAILURE
from torchshp.findings.phrases import counted, on_lines, quoted
from torchshp.tables import numbers
from torchshp.tables.format import Format
from torchshp.tables.points import bounds_for, read_bounds, read_points, select_bounds
from torchshp.tables.roles import is_label
from torchshp.tables.table import Table


def run(options: Namespace) -> None:
    if bool(options.bounds) != bool(options.budget) or not (options.bounds or options.design):
        raise UserError("Give --design for runs that you have chosen, or --bounds and --budget for an adaptive study.")
    simulator, form = External.from_file(options.simulator), Format.of(options)
    limits, constraints = goals.parted(options.constraint, simulator.output_names)
    goal = goals.goal_of(options, limits, simulator.output_names)
    design = _design(read_points(options.design, form, simulator.input_names), simulator) if options.design else None
    if constraints and not options.bounds:
        raise UserError(
            f"--constraint {constraints[0]!r} limits no output, and a --design is run as it is. Correct it."
        )
    observer = _Progress(goal, options.budget)
    with _executor(options.scheduler) as executor:
        own: dict[str, Any] = {"jobs": options.jobs, "executor": executor, "on_run": observer}
        if options.bounds:
            table = read_bounds(options.bounds, form)
            names = list(select_bounds(table))
            space = goals.constrained(
                goals.as_space(bounds_for(table, names), names), constraints, simulator.output_names
            )
            own |= {"criterion": goal or "alc", "initial": design, "seed": options.seed}
            runs = simulator.study(space, options.budget, options.table, **own)
        else:
            runs = simulator.run(design, options.table, **own)
    failed = int(runs[FAILURE].ne("").sum())
    say(
        f"{options.table} has {counted(len(runs), 'run')}."
        + f" Of those, {failed} failed: see its last column." * bool(failed)
    )
    if goal is not None:
        _write_best(goal, runs)


def _design(table: Table, simulator: External) -> pd.DataFrame:
    """Cells stay as they are written, but for a decimal comma or grouped thousands."""
    wanted = {name: table.match(name) for name in simulator.input_names}
    if lacking := [name for name, column in wanted.items() if column is None]:
        raise UserError(
            f"The simulator has a placeholder for {quoted(lacking)}, and {table.source} has the columns "
            f"{quoted(table.columns)}. Correct the name, or make it a constant."
        )
    others = [name for name in table.columns if name not in wanted.values()]
    if idle := [
        name for name in others if not is_label(table, name) and name not in (*simulator.output_names, FAILURE)
    ]:
        raise UserError(
            f"No template or word of the command uses {quoted(idle)} of {table.source}. Add it, or remove it."
        )
    if others:
        note("other_columns", source=table.source, names=others)
    names = {column: name for name, column in wanted.items()}
    return pd.DataFrame({names[column]: _cells(table, column) for column in table.columns if column in names})


def _cells(table: Table, name: str) -> list[str]:
    cells = table.columns[name]
    if gaps := [line for line, cell in zip(table.lines, cells, strict=True) if not cell]:
        say(f'{table.source}, {on_lines(gaps)}: "{name}" is empty, and so is its placeholder.')
    if not all(numbers.is_number(cell) for cell in cells if cell):
        return list(map(str, cells))
    is_plain = table.decimal == "." and not table.grouped
    return [
        str(cell) if is_plain or not cell else as_text(value)
        for cell, value in zip(cells, table.values(name), strict=True)
    ]


def _executor(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    if find_spec("distributed") is None:
        raise UserError('--scheduler needs Dask. Run `pip install ".[dask]"` in the torchshp checkout.')
    return import_module("distributed").Client(address)


class _Progress:
    """A line for each run."""

    def __init__(self, goal: Goal | None, budget: int | None) -> None:
        self._goal = goal
        self._total = f" of {budget}" if budget else ""
        self._start = time.monotonic()

    def __call__(self, runs: pd.DataFrame) -> None:
        last = runs.iloc[-1]
        minutes, seconds = divmod(round(time.monotonic() - self._start), 60)
        outcome = f"failed. {last[FAILURE]}" if last[FAILURE] else "is done."
        stage = f"[{len(runs)}{self._total}, {minutes}:{seconds:02}]"
        say(f"{stage} Run {as_text(last[NUMBER])} {outcome}{self._best(runs)}")

    def _best(self, runs: pd.DataFrame) -> str:
        if self._goal is None or not set(self._goal.outputs) <= set(runs):
            return ""
        best = self._goal.best(runs)
        if best is None:
            return " No run meets the limits yet."
        if isinstance(best, pd.DataFrame):
            return f" The trade-off has {counted(len(best), 'run')}."
        (name,) = self._goal.objectives
        return f" The best {name} is {best[name]:.5g}."


def _write_best(goal: Goal, runs: pd.DataFrame) -> None:
    if (best := goal.best(runs)) is None:
        say("No run meets the limits. Raise --budget, or loosen a --constraint.")
    else:
        write_table(runs.loc[best.index if isinstance(best, pd.DataFrame) else [best.name]].drop(columns=FAILURE), None)
