"""`torchshp optimize`: the inputs with the best predicted output."""

import math
from argparse import Namespace
from typing import Any

import pandas as pd

from torchshp import analysis
from torchshp.alerts import UserError
from torchshp.cli.messages import say, say_some
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import quoted
from torchshp.report.ground import Ground
from torchshp.report.record import Record
from torchshp.tables.format import Format


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    if record.traits.points:
        raise UserError("A field has no one value to optimise. Put that number in a column, and fit it with --output.")
    goals = record.members(options.output)
    if len(goals) > 1:
        raise UserError(f"Name one output to optimise with --output. The model has {quoted(record.outputs)}.")
    limits = _limits(record, options.constraint)
    models: dict[int, Any] = {member: record.only(member).model for member in (*goals, *limits)}
    say_some(record.distrust(list(models)))
    best = analysis.optimize(
        models[goals[0]],
        record.bounds_in(options.bounds, Format.of(options)),
        maximize=options.maximize,
        constraints={models[member]: ends for member, ends in limits.items()},
        noisy=False,
        seed=options.seed,
    )
    x = best.x[None]
    results = {}
    for member, model in models.items():
        prediction = model.predict(x)
        values = prediction.mean, prediction.std, *prediction.interval()
        for kind, value in zip(("mean", "sd", "lower", "upper"), values, strict=True):
            results[f"{record.outputs[member]}_{kind}"] = float(value)
    results["possible_gain"] = float(best.regret.upper)
    if limits:
        results["probability_feasible"] = float(best.feasibility)
    if Ground(models[goals[0]]).is_far(x):
        say("That point is far from every run, so the prediction there is an extrapolation.")
    if record.traits.has_noise:
        say("The predictions and any limits are about the mean of many runs. A single run scatters about it.")
    say("This is the emulator's best guess. Run the simulator there to confirm it.")
    write_table(pd.concat([record.model.space.to_frame(x), pd.DataFrame([results])], axis=1), options.out)


def _limits(record: Record, constraints: list[tuple[str, float, float]]) -> dict[int, tuple[float, float]]:
    limits: dict[int, tuple[float, float]] = {}
    for name, lower, upper in constraints:
        if name in record.inputs and name not in record.outputs:
            raise UserError(f'"{name}" is an input, and --constraint limits outputs. Narrow its range with --bounds.')
        for member in record.members([name]):
            least, greatest = limits.get(member, (-math.inf, math.inf))
            limits[member] = max(least, lower), min(greatest, upper)
            if limits[member][0] >= limits[member][1]:
                raise UserError(f'No value of "{name}" lies between its limits. Correct a --constraint.')
    return limits
