"""`torchshp design`: the first runs to make."""

from argparse import Namespace
from typing import Any

import pandas as pd

import torchshp
from torchshp.alerts import UserError
from torchshp.cli.messages import say
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import listed
from torchshp.tables.format import MAX_EXACT_RUNS, Format
from torchshp.tables.kinds import has_fidelity
from torchshp.tables.points import bounds_for, read_bounds, select_bounds

_METHODS = {
    "maximin": "maximin_latin_hypercube",
    "latin": "latin_hypercube",
    "sobol": "sobol",
    "boundary": "boundary_weighted",
}


def run(options: Namespace) -> None:
    if options.distributions:
        _from_distributions(options)
        return
    if options.correlations:
        raise UserError(
            "--correlations needs the inputs' own distributions. Give --distributions in place of --bounds."
        )
    table = read_bounds(options.bounds, Format.of(options), prefix="x")
    names = list(select_bounds(table))
    bounds = bounds_for(table, names)
    if options.constraint:
        from torchshp.cli import goals

        bounds = goals.constrained(goals.as_space(bounds, names), options.constraint)
    counts = _counts(options, len(names))
    if has_fidelity(table):
        points = _nested(counts, bounds, options)
    elif len(counts) > 1:
        raise UserError(f"-n has a count for each level of a fidelity, and {table.source} has none. Give one count.")
    else:
        points = getattr(torchshp.design, _METHODS[options.method])(counts[0], bounds, seed=options.seed)
    is_space = isinstance(bounds, torchshp.Space)
    write_table(bounds.to_frame(points) if is_space else pd.DataFrame(points.numpy(), columns=names), options.out)


def _counts(options: Namespace, inputs: int) -> list[int]:
    counts = options.count or [min(10 * inputs, MAX_EXACT_RUNS)]
    if options.method in ("maximin", "boundary") and counts[0] > MAX_EXACT_RUNS:
        raise UserError(f"--method {options.method} takes at most {MAX_EXACT_RUNS:,} runs. Give --method sobol.")
    return counts


def _from_distributions(options: Namespace) -> None:
    from torchshp.cli.uncertain import joint_of
    from torchshp.tables.distributions import marginals_in, read_distributions

    marginals = marginals_in(read_distributions(options.distributions, Format.of(options)), None, {})
    count, *more = _counts(options, len(marginals))
    if more or options.constraint or options.method == "boundary":
        raise UserError("A design from --distributions takes one count, and no --constraint or --method boundary.")
    points = getattr(torchshp.design, _METHODS[options.method])(count, joint_of(marginals, options), seed=options.seed)
    write_table(pd.DataFrame(points.numpy(), columns=list(marginals)), options.out)


def _nested(counts: list[int], space: Any, options: Namespace) -> Any:
    from torchshp.design.samplers import nested_counts
    from torchshp.space.domain import Domain

    if options.method != "maximin":
        raise UserError("A design over the levels of a fidelity is a nested maximin one. Leave out --method.")
    if len(counts) == 1:
        counts = nested_counts(counts[0], Domain.of(space))
        say(f"The levels have {listed(map(str, counts))} runs. To choose, give -n a count for each.")
    return torchshp.design.nested(counts, space, seed=options.seed)
