"""`torchshp suggest`: the next runs to make."""

from argparse import Namespace

import numpy as np

from torchshp import Space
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

    bounds = record.bounds_in(options.bounds, form)
    candidates = points_in(options.candidates) if options.candidates else None
    pending = points_in(options.pending) if options.pending else None
    shares = next_runs.shares(record.members(options.output), options.count)
    chosen = next_runs.choose(
        record, shares, pending, candidates=candidates, criterion=options.criterion, bounds=bounds, seed=options.seed
    )
    if len(record.outputs) > 1:
        say("In order: " + listed(f"{counted(n, 'run')} for {record.outputs[k]}" for k, n in shares.items()) + ".")
    frame = record.model.space.to_frame(chosen)
    for name, kind in bounds.items() if isinstance(bounds, Space) else ():
        if name not in record.levels:
            frame[name] = kind.to_column(frame[name].to_numpy())
    write_table(frame, options.out)
