"""Section 4.3 of Wang et al. (2008): the distribution of the SIR model's mean number infected, from 64 runs."""

import numpy as np
import pandas as pd
import torch
from common import GP, SHP, parser, show, timed
from scipy import stats

from torchshp import design, studies
from torchshp.problems import sir_infected as problem

PUBLISHED = {"HOPS": 0.057, "GP": 0.053, "SHP": 0.044}


def distances(replicates: int, seed: int) -> pd.DataFrame:
    """The Kolmogorov-Smirnov distance between predicted and true outputs at 30,000 points, over the designs."""
    points = problem.from_unit(
        torch.rand(30_000, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    )
    x = design.latin_hypercube(64, problem.bounds, batch_shape=replicates, seed=seed)
    y, truth = problem(x), problem(points).numpy()
    predicted = {"HOPS": studies.taylor_baseline(x, y, problem.gradient(x), points, bounds=problem.bounds)}
    for name, recipe in (("GP", GP), ("SHP", SHP)):
        model = recipe(x, y, bounds=problem.bounds, seed=seed)
        model.fit()
        predicted[name] = model.predict(points).mean
    rows = {}
    for name, values in predicted.items():
        found = [stats.ks_2samp(own, truth, method="asymp").statistic for own in values.numpy()]
        rows[name] = *np.quantile(found, [0.25, 0.5, 0.75]), PUBLISHED[name]
    return pd.DataFrame(rows, index=["25%", "median", "75%", "published"]).T


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=20).parse_args()
    with timed():
        show("Kolmogorov-Smirnov distance", distances(arguments.replicates, arguments.seed))
