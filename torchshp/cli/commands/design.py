"""`torchshp design`: the first runs to make."""

from argparse import Namespace

import pandas as pd

import torchshp
from torchshp.cli.tables.format import MAX_RUNS, Format
from torchshp.cli.tables.points import select_bounds
from torchshp.cli.tables.table import read_table
from torchshp.cli.tables.writing import write_table

_METHODS = {
    "maximin": "maximin_latin_hypercube",
    "latin": "latin_hypercube",
    "sobol": "sobol",
    "boundary": "boundary_weighted",
}


def run(options: Namespace) -> None:
    bounds = select_bounds(read_table(options.bounds, Format.of(options), prefix="x"))
    sampler = getattr(torchshp.design, _METHODS[options.method])
    points = sampler(options.count or min(10 * bounds.shape[1], MAX_RUNS), bounds, seed=options.seed)
    write_table(pd.DataFrame(points.numpy(), columns=bounds.columns), options.out)
