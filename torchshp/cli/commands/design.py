"""`torchshp design`: the first runs to make."""

from argparse import Namespace

import pandas as pd

import torchshp
from torchshp.alerts import UserError
from torchshp.cli.writing import write_table
from torchshp.tables.format import MAX_EXACT_RUNS, Format
from torchshp.tables.points import bounds_for, read_bounds, select_bounds

_METHODS = {
    "maximin": "maximin_latin_hypercube",
    "latin": "latin_hypercube",
    "sobol": "sobol",
    "boundary": "boundary_weighted",
}


def run(options: Namespace) -> None:
    table = read_bounds(options.bounds, Format.of(options), prefix="x")
    names = list(select_bounds(table))
    bounds = bounds_for(table, names)
    if options.method in ("maximin", "boundary") and (options.count or 0) > MAX_EXACT_RUNS:
        raise UserError(f"--method {options.method} takes at most {MAX_EXACT_RUNS:,} runs. Give --method sobol.")
    sampler = getattr(torchshp.design, _METHODS[options.method])
    points = sampler(options.count or min(10 * len(names), MAX_EXACT_RUNS), bounds, seed=options.seed)
    is_space = isinstance(bounds, torchshp.Space)
    write_table(bounds.to_frame(points) if is_space else pd.DataFrame(points.numpy(), columns=names), options.out)
