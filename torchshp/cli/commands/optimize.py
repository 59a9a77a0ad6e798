"""`torchshp optimize`: the inputs with the best predicted output."""

from argparse import Namespace
from typing import Any

import pandas as pd
from torch import Tensor

from torchshp import analysis
from torchshp.alerts import UserError
from torchshp.cli import goals
from torchshp.cli.messages import say, say_some
from torchshp.cli.writing import write_table
from torchshp.design.goal import Goal, limits_in
from torchshp.findings.phrases import quoted
from torchshp.report.ground import Ground
from torchshp.report.record import Record


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    goals.require_numbers(record)
    limits, constraints = goals.parted(options.constraint, [*record.outputs, *record.numbered])
    goal = _goal(record, options, limits)
    members = {name: record.members([name])[0] for name in goal.outputs}
    models: dict[str, Any] = {name: record.only(member).model for name, member in members.items()}
    bounds = goals.region_of(record, options, constraints)
    say_some(record.distrust(list(members.values())))
    if len(goal.objectives) > 1:
        front = analysis.pareto(
            record.model, goals.on_model(goal, record), options.count or 20, bounds=bounds, seed=options.seed
        )
        x, feasibility, extra = front.x, front.feasibility, {}
    else:
        if options.count:
            say("-n has no effect, since there is one objective.")
        best = analysis.optimize(
            models[goal.objectives[0]],
            bounds,
            maximize=bool(goal.maximize),
            constraints={models[name]: ends for name, ends in limits_in(limits).items()},
            noisy=False,
            seed=options.seed,
        )
        x, feasibility, extra = best.x[None], best.feasibility[None], {"possible_gain": best.regret.upper[None]}
    results: dict[str, Tensor] = {}
    for name, model in models.items():
        prediction = model.predict(x)
        values = prediction.mean, prediction.std, *prediction.interval()
        for kind, value in zip(("mean", "sd", "lower", "upper"), values, strict=True):
            results[f"{record.outputs[members[name]]}_{kind}"] = value
    results |= extra | ({"probability_feasible": feasibility} if limits else {})
    if Ground(models[goal.objectives[0]]).is_far(x).any():
        say("That point is far from every run, so the prediction there is an extrapolation.")
    if record.traits.success.failures.any():
        say("Some runs failed, so the search kept to where a run is likely to succeed.")
    if record.traits.has_noise:
        say("The predictions and any limits are about the mean of many runs. A single run scatters about it.")
    say("This is the emulator's best guess. Run the simulator there to confirm it.")
    numbers = pd.DataFrame({name: column.numpy() for name, column in results.items()})
    write_table(pd.concat([record.model.space.to_frame(x), numbers], axis=1), options.out)


def _goal(record: Record, options: Namespace, limits: list[str]) -> Goal:
    """--output names what an option with no name after it means, and the default is to minimise that."""
    chosen = [record.outputs[k] for k in record.members(options.output)]
    if options.minimize or options.maximize:
        if options.output:
            raise UserError("Name the objectives after --minimize or --maximize, or with --output, and not both.")
        return goals.goal_of(options, limits, record.outputs) or Goal()
    if len(chosen) > 1:
        raise UserError(f"Name one output to optimise with --output. The model has {quoted(record.outputs)}.")
    if options.minimize is not None and options.maximize is not None:
        raise UserError("Give one of --minimize and --maximize, or name an output after each.")
    return Goal(chosen, subject_to=limits) if options.maximize is None else Goal(maximize=chosen, subject_to=limits)
