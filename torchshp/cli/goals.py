"""--minimize, --maximize and --constraint, as a goal on the outputs and constraints on the inputs."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import torchshp
from torchshp.alerts import UserError
from torchshp.cli.messages import say
from torchshp.design.goal import Goal, limits_in
from torchshp.findings.phrases import quoted
from torchshp.report import next_runs
from torchshp.report.record import Record
from torchshp.space import linear
from torchshp.tables.format import Format


def parted(constraints: Sequence[str], outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """The limits on outputs, and the rest, which are on the inputs."""

    def is_limit(text: str) -> bool:
        try:
            return set(limits_in([text])) <= set(outputs)
        except ValueError:
            return False

    return [text for text in constraints if is_limit(text)], [text for text in constraints if not is_limit(text)]


def constrained(space: torchshp.Space, constraints: Sequence[str], outputs: Sequence[str] = ()) -> torchshp.Space:
    for text in constraints:
        if unknown := sorted(linear.names_in(text) - set(space)):
            choice = f", or limit one of the outputs {quoted(outputs)}" * bool(outputs)
            raise UserError(
                f"--constraint {text!r} names {quoted(unknown)}. Relate the inputs {quoted(space)}{choice}."
            )
    return torchshp.Space(space, [*space.constraints, *constraints])


def as_space(bounds: Any, names: Sequence[str]) -> torchshp.Space:
    if isinstance(bounds, torchshp.Space):
        return bounds
    return torchshp.Space({name: torchshp.Real(*ends) for name, ends in zip(names, np.asarray(bounds).T, strict=True)})


def goal_of(options: Namespace, limits: Sequence[str], outputs: Sequence[str]) -> Goal | None:
    """An option with no name after it means the one output."""
    named = {}
    for option in ("minimize", "maximize"):
        words = getattr(options, option)
        if words == [] and len(outputs) > 1:
            raise UserError(f"Name the output after --{option}. There are {quoted(outputs)}.")
        named[option] = (
            list(outputs)
            if words == []
            else [part for w in words or () for part in ([w] if w in outputs else w.split(","))]
        )
    if any(named.values()):
        return Goal(**named, subject_to=limits)
    if limits:
        raise UserError("A limit on an output needs an objective. Give --minimize or --maximize.")
    return None


def require_numbers(record: Record, purpose: str = "optimise") -> None:
    if record.traits.points:
        raise UserError(
            f"A field has no one value to {purpose}. Put that number in a column, and fit it with --output."
        )


def on_model(goal: Goal, record: Record) -> Goal:
    """With the names that the model itself has for its outputs."""
    least, greatest = (list(map(record.name_on_model, names)) for names in (goal.minimize, goal.maximize))
    return Goal(least, greatest, record.limits_on_model(goal.subject_to) if goal.subject_to else ())


def region_of(record: Record, options: Namespace, constraints: Sequence[str]) -> Any:
    """The bounds to search, with the constraints that are given and any tie that all the runs keep."""
    bounds = record.bounds_in(options.bounds, Format.of(options))
    has_equality = any(each.is_equality for text in constraints for each in linear.parse(text))
    for tie in [] if has_equality else next_runs.ties(record):
        if options.bounds:
            say(f"Every run keeps the tie {tie}, and with --bounds this does not. To keep it, give it as a constraint.")
        else:
            say(f"Every run keeps the tie {tie}, so this does too. To leave it, give --bounds.")
            constraints = [*constraints, tie]
    if not constraints:
        return bounds
    space = bounds if isinstance(bounds, torchshp.Space) else record.traits.domain.within(bounds).as_space()
    return constrained(space, constraints, record.outputs)
