"""`torchshp sensitivity`: which inputs matter."""

from argparse import Namespace
from typing import Any

import pandas as pd

from torchshp import analysis
from torchshp.alerts import UserError
from torchshp.cli import goals, uncertain
from torchshp.cli.messages import say, say_some
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import quoted
from torchshp.numerics import progress
from torchshp.report.ground import Ground
from torchshp.report.record import Record
from torchshp.tables.format import Format


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    bounds = record.bounds_in(options.bounds, Format.of(options))
    distributions = uncertain.distributions_for(record, options)
    members = record.members(options.output)
    groups = _groups(record, options.group)
    say_some(record.distrust(members))
    if distributions is None and (gaps := Ground(record.only(members[0]).model).remark_on_gaps(bounds)):
        say(f"{gaps} The indices average over all of it, so they rest partly on extrapolation.")
    if record.traits.has_noise:
        say("These are shares of the variance of the mean of many runs. The scatter between runs is left out.")
    is_shapley = options.shapley or (not groups and uncertain.is_dependent(distributions))
    if is_shapley or options.log:
        goals.require_numbers(record, "analyse that way")
    if is_shapley and not options.shapley:
        say("The inputs depend on one another, so these are Shapley effects. For Sobol's indices, give --group.")
    settings = {
        "distributions": distributions,
        "log": options.log,
        "noisy": False,
        "num_draws": 128,
        "seed": options.seed,
    }
    frames = []
    for member in progress.track(members, "Sensitivity"):
        model = record.only(member).model
        if is_shapley:
            effects = analysis.shapley(model, bounds, **settings).effects
            names, indices = record.inputs, {"shapley": (effects.value, effects.lower, effects.upper)}
        else:
            names, indices = _of_sobol(analysis.sobol(model, bounds, groups=groups or None, **settings), record)
        frame = pd.DataFrame({"output": record.outputs[member], "input": names})
        for index, ends in indices.items():
            frame[index], frame[f"{index}_lower"], frame[f"{index}_upper"] = (each.numpy() for each in ends)
        if distributions is None:
            frame = frame.sort_values(list(indices)[-1], ascending=False, kind="stable")
        frames.append(frame.round(4))
    write_table(pd.concat(frames), options.out)


def _of_sobol(found: analysis.Sensitivity, record: Record) -> tuple[list[str], dict[str, Any]]:
    indices = {name: (getattr(found, name), *getattr(found, f"{name}_interval")) for name in ("first_order", "total")}
    return list(found.groups or record.inputs), indices


def _groups(record: Record, given: list[tuple[str, list[str]]]) -> dict[str, list[int]]:
    if unknown := [name for _, names in given for name in names if name not in record.inputs]:
        raise UserError(f"--group names {quoted(unknown)}. Choose among the inputs {quoted(record.inputs)}.")
    if len(dict(given)) < len(given):
        raise UserError("Two groups have the same name. Rename one.")
    return {group: list(map(record.inputs.index, names)) for group, names in given}
