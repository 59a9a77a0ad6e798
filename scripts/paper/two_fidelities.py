"""Equations 27 and 28 of Wang et al. (2008), on two standard pairs of codes, with designs that are not nested."""

import pandas as pd
import torch
from common import parser, show, timed
from torch import Tensor

from torchshp import GPModel, SHPModel, TwoFidelityModel, design, emulate, validation
from torchshp.problems import Problem, currin

forrester = Problem("forrester", lambda x: (6 * x[..., 0] - 2) ** 2 * torch.sin(12 * x[..., 0] - 4), (0,), (1,))


def cheap_forrester(x: Tensor) -> Tensor:
    return forrester(x) / 2 + 10 * (x[..., 0] - 0.5) - 5


def cheap_currin(x: Tensor) -> Tensor:
    """The mean at the corners of a small square."""
    shifts = 0.05 * x.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return torch.stack([currin(x + shift) for shift in shifts]).mean(0)


PAIRS = ((forrester, cheap_forrester, 6, 15), (currin, cheap_currin, 10, 40))
"""The expensive code, the cheap one, and the number of runs of each."""


def table(replicates: int, seed: int) -> pd.DataFrame:
    rows = {}
    for problem, cheap_code, few, many in PAIRS:
        x = design.maximin_latin_hypercube(few, problem.bounds, batch_shape=replicates, seed=seed)
        cheap_x = design.maximin_latin_hypercube(many, problem.bounds, batch_shape=replicates, seed=seed + 1)
        test, shared = design.sobol(1024, problem.bounds), {"bounds": problem.bounds, "seed": seed}
        models = {"emulate, expensive runs alone": emulate(x, problem(x), **shared)}
        for name, kind in (("GP", GPModel), ("SHP", SHPModel)):
            cheap = kind(cheap_x, cheap_code(cheap_x), **shared)
            models[f"two fidelities, {name}s"] = model = TwoFidelityModel(
                cheap, x, problem(x), discrepancy=name.lower()
            )
            model.fit()
        for name, model in models.items():
            prediction, truth = model.predict(test), problem(test)
            rows[problem.name, name] = {
                "median RMSE": float(validation.rmse(prediction, truth).median()),
                "coverage": float(validation.coverage(prediction, truth).mean()),
            }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=20).parse_args()
    with timed():
        show("Errors in the expensive code", table(arguments.replicates, arguments.seed))
