"""`torchshp suggest`: the next runs to make."""

from argparse import Namespace
from typing import Any

import numpy as np

from torchshp import Space, design
from torchshp.alerts import UserError
from torchshp.cli import goals
from torchshp.cli.messages import say
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import counted, listed
from torchshp.report import next_runs
from torchshp.report.record import Record
from torchshp.tables.format import Format


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    form = Format.of(options)

    def points_in(path: str) -> np.ndarray:
        table = record.read_points(path, form)
        return record.points_in(table, record.columns_in(table))

    limits, constraints = goals.parted(options.constraint, [*record.outputs, *record.numbered])
    goal = goals.goal_of(options, limits, record.outputs)
    if goal and (options.output or options.criterion):
        raise UserError("--minimize and --maximize take the place of --output and --criterion. Leave those out.")
    if options.candidates and constraints:
        raise UserError("A --constraint on the inputs does not apply to --candidates. Remove those that break it.")
    bounds = None if options.candidates else goals.region_of(record, options, constraints)
    candidates = points_in(options.candidates) if options.candidates else None
    pending = points_in(options.pending) if options.pending else None
    own: dict[str, Any] = {"candidates": candidates, "bounds": bounds, "seed": options.seed}
    if goal:
        goals.require_numbers(record)
        criterion = goals.on_model(goal, record)
        chosen = design.suggest(record.model, count=options.count, criterion=criterion, pending=pending, **own).numpy()
    else:
        shares = next_runs.shares(record.members(options.output), options.count)
        chosen = next_runs.choose(record, shares, pending, criterion=options.criterion or "alc", **own)
        if len(record.outputs) > 1:
            say("In order: " + listed(f"{counted(n, 'run')} for {record.outputs[k]}" for k, n in shares.items()) + ".")
    frame = record.model.space.to_frame(chosen)
    for name, kind in bounds.items() if isinstance(bounds, Space) else ():
        if name not in record.levels:
            frame[name] = kind.to_column(frame[name].to_numpy())
    write_table(frame, options.out)
