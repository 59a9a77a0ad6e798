"""`torchshp propagate`: the distribution of each output, when the inputs are random."""

from argparse import Namespace

import pandas as pd

from torchshp import analysis
from torchshp.cli import goals, uncertain
from torchshp.cli.messages import say_some
from torchshp.cli.writing import write_table
from torchshp.numerics import progress
from torchshp.report.record import Record
from torchshp.tables.format import Format

_QUANTILES = (0.025, 0.5, 0.975)


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    goals.require_numbers(record, "propagate")
    bounds = record.bounds_in(options.bounds, Format.of(options))
    distributions = uncertain.distributions_for(record, options)
    members = record.members(options.output)
    say_some(record.distrust(members))
    settings = {"noisy": uncertain.is_one_run(record, options), "level": options.level, "seed": options.seed}
    rows = []
    for member in progress.track(members, "Propagating"):
        found = analysis.propagate(record.only(member).model, bounds, distributions=distributions, **settings)
        answers = {"mean": found.mean, "sd": found.std}
        answers |= {f"quantile {each:.12g}": found.quantile(each) for each in options.quantile or _QUANTILES}
        for statistic, each in answers.items():
            rows.append((record.outputs[member], statistic, float(each.value), float(each.lower), float(each.upper)))
    write_table(pd.DataFrame(rows, columns=["output", "statistic", "value", "lower", "upper"]), options.out)
