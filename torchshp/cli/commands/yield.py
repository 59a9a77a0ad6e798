"""`torchshp yield`: the share of parts that meet all the limits."""

from argparse import Namespace

import pandas as pd

from torchshp import analysis
from torchshp.cli import goals, uncertain
from torchshp.cli.messages import say, say_some
from torchshp.cli.writing import write_table
from torchshp.design.goal import limits_in
from torchshp.report.record import Record
from torchshp.tables.format import Format


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    goals.require_numbers(record, "limit")
    limits = record.limits_on_model(options.constraint)
    say_some(record.distrust(record.members(list(limits_in(options.constraint)))))
    found = analysis.specification_yield(
        record.model,
        limits,
        record.bounds_in(options.bounds, Format.of(options)),
        distributions=uncertain.distributions_for(record, options),
        noisy=uncertain.is_one_run(record, options),
        num_runs=options.suggest or 0,
        level=options.level,
        seed=options.seed,
    )
    answer = pd.DataFrame(
        {"quantity": ["yield", "failure probability", *(f"share of failures: {text}" for text in options.constraint)]}
    )
    for end in ("value", "lower", "upper"):
        parts = (getattr(each, end).flatten().tolist() for each in (found.probability, found.failure, found.shares))
        answer[end] = [value for part in parts for value in part]
    if options.suggest:
        say(answer.to_string(index=False))
    write_table(record.model.space.to_frame(found.next_runs.flatten(0, -2)) if options.suggest else answer, options.out)
