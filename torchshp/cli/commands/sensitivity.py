"""`torchshp sensitivity`: which inputs matter."""

from argparse import Namespace

import pandas as pd

from torchshp import analysis
from torchshp.cli.messages import say, say_some
from torchshp.cli.writing import write_table
from torchshp.numerics import progress
from torchshp.report.ground import Ground
from torchshp.report.record import Record
from torchshp.tables.format import Format


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    bounds = record.bounds_in(options.bounds, Format.of(options))
    members = record.members(options.output)
    say_some(record.distrust(members))
    if gaps := Ground(record.only(members[0]).model).remark_on_gaps(bounds):
        say(f"{gaps} The indices average over all of it, so they rest partly on extrapolation.")
    if record.traits.has_noise:
        say("These are shares of the variance of the mean of many runs. The scatter between runs is left out.")
    frames = []
    for member in progress.track(members, "Sensitivity"):
        found = analysis.sobol(record.only(member).model, bounds, noisy=False, num_draws=128, seed=options.seed)
        frame = pd.DataFrame({"output": record.outputs[member], "input": record.inputs})
        for index in ("first_order", "total"):
            frame[index] = getattr(found, index).numpy()
            frame[f"{index}_lower"], frame[f"{index}_upper"] = (e.numpy() for e in getattr(found, f"{index}_interval"))
        frames.append(frame.sort_values("total", ascending=False, kind="stable").round(4))
    write_table(pd.concat(frames), options.out)
