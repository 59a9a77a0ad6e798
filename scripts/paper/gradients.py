"""Slides 55 and 56 of Davis's talk (2008): equally spaced runs of two 1-d functions, with and without derivatives."""

from functools import partial
from pathlib import Path

import pandas as pd
import torch
from common import GP, SHP, parser, show, timed

from torchshp import GPModel, SHPModel, emulate, studies, validation
from torchshp.problems import Problem, damped_cosine, xiong

COLUMNS = ["GP", "SHP", "GP, gradients", "SHP, gradients", "HOPS"]
PUBLISHED = {
    damped_cosine: {
        5: (0.67, 0.579, 0.328, 0.223, 0.35),
        10: (0.229, 0.151, 0.006, 0.0028, 0.145),
        15: (0.017, 0.0038, 0.0016, 0.00038, 0.055),
        20: (0.0049, 0.0034, 0.0005, 0.00014, 0.031),
    },
    xiong: {
        12: (0.066, 0.058, 0.05, 0.028, 0.078),
        18: (0.046, 0.045, 0.011, 0.0078, 0.037),
        24: (0.032, 0.026, 0.0022, 0.001, 0.013),
    },
}


def errors(problem: Problem, runs: int, seed: int) -> list[float]:
    """The RMSE at 501 equally spaced points, for each of `COLUMNS`."""
    x, test = (problem.from_unit(torch.linspace(0, 1, size, dtype=torch.float64)) for size in (runs, 501))
    y, grad, means = problem(x), problem.gradient(x), []
    for given in (None, grad):
        for recipe in (GP, SHP):
            model = recipe(x, y, grad=given, seed=seed)
            model.fit()
            means.append(model.predict(test).mean)
    means.append(studies.taylor_baseline(x, y, grad, test))
    return (torch.stack(means) - problem(test)).square().mean(-1).sqrt().tolist()


def engine(path: Path, replicates: int, seed: int) -> pd.DataFrame:
    """The median RMSE of the thrust, over its standard deviation, on random splits of SMT's B777 engine table."""
    table = pd.read_csv(path)
    inputs = list(table.columns[:3])
    x, y, grad = (torch.tensor(table[c].to_numpy()) for c in (inputs, "thrust", [f"dthrust_d{i}" for i in inputs]))
    order = torch.rand(replicates, len(y), generator=torch.Generator().manual_seed(seed)).argsort(-1)
    found = {}
    for runs in (15, 30):
        train, test = order[:, :runs], order[:, runs:]
        for name, recipe in (("GPModel", GPModel), ("SHPModel", SHPModel), ("emulate", emulate)):
            build = partial(recipe, x[train], y[train], seed=seed)
            for label, model in (("values", build()), ("with gradients", build(grad=grad[train]))):
                if recipe is not emulate:
                    model.fit()
                found[runs, name, label] = float(validation.rmse(model.predict(x[test]), y[test]).median() / y.std())
    return pd.Series(found).unstack(sort=False).rename_axis(["n", "model"])


if __name__ == "__main__":
    options = parser(__doc__, replicates=7)
    options.add_argument("--engine", type=Path, help="b777_engine.csv, to try its real gradients too")
    arguments = options.parse_args()
    with timed():
        for function, published in PUBLISHED.items():
            ours = {size: errors(function, size, arguments.seed) for size in published}
            both = {"ours": pd.DataFrame(ours, COLUMNS).T, "published": pd.DataFrame(published, COLUMNS).T}
            show(f"RMSE on {function.name}", pd.concat(both, names=["", "n"]))
        if arguments.engine:
            show("The engine's thrust", engine(arguments.engine, arguments.replicates, arguments.seed))
