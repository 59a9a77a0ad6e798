"""Three comparisons of the MUCM report (2009) for the GP: estimator and kernel, design, and trend."""

from functools import partial

import pandas as pd
from common import parser, show, timed

from torchshp import GPModel, design, studies, validation
from torchshp.problems import asymptotes, currin, curved, ridges

GAUSSIAN = partial(GPModel, kernel="gaussian")
MAXIMIN = {"maximin": design.maximin_latin_hypercube}
SCORES = {"rmse": validation.rmse, "coverage": validation.coverage}


def beside(table: pd.DataFrame, keys: list[str], published: list[float]) -> pd.DataFrame:
    """Our median RMSE and mean coverage, with the published RMSEs, which are given in the table's order."""
    ours = table.groupby(keys, sort=False).agg({"rmse": "median", "coverage": "mean"})
    return ours.assign(published=published)


def estimators(replicates: int, seed: int) -> pd.DataFrame:
    """Tables 1.2 and 1.3. The report's Bayesian estimator is the restricted likelihood."""
    models = {
        f"{kernel}, {estimator}": partial(GPModel, kernel=kernel, estimator=estimator, trend="linear", nugget=0)
        for kernel in ("gaussian", "rational_quadratic", "matern72")
        for estimator in ("reml", "cross_validation")
    }
    table = studies.run_study(
        [currin, ridges], models, 30, designs=MAXIMIN, replicates=replicates, scores=SCORES, seed=seed
    )
    published = [0.410, 0.247, 0.110, 0.138, 0.141, 0.174, 0.064, 0.056, 0.043, 0.036, 0.051, 0.045]
    return beside(table, ["problem", "model"], published)


def designs(replicates: int, seed: int) -> pd.DataFrame:
    """Tables 4.1 and 4.2."""
    table = studies.run_study(
        [asymptotes, curved],
        {"GP": partial(GAUSSIAN, trend="linear")},
        [30, 50, 90],
        designs=MAXIMIN | {"boundary-weighted": design.boundary_weighted},
        replicates=replicates,
        scores=SCORES,
        seed=seed,
    )
    published = [0.344, 0.281, 0.1491, 0.321, 0.228, 0.0577, 0.944, 0.128, 0.0595, 0.688, 0.064, 0.0237]
    return beside(table, ["problem", "design", "size"], published)


def trends(replicates: int, seed: int) -> pd.DataFrame:
    """Table 7.1."""
    models = {trend: partial(GAUSSIAN, trend=trend) for trend in ("constant", "linear", "pure_quadratic", "quadratic")}
    table = studies.run_study(
        currin, models, [30, 60], designs=MAXIMIN, replicates=replicates, scores=SCORES, seed=seed
    )
    return beside(table, ["size", "model"], [0.47, 0.41, 0.33, 0.30, 0.20, 0.16, 0.11, 0.10])


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=20).parse_args()
    with timed():
        for title, comparison in (("Estimator and kernel", estimators), ("Design", designs), ("Trend", trends)):
            show(title, comparison(arguments.replicates, arguments.seed))
