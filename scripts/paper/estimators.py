"""The SHP estimator of Wang et al. (2008) beside the default, on the paper's 2-d function and its SIR model."""

import time
import warnings

import pandas as pd
from common import GRID, SHP, first_design, parser, show, timed

from torchshp import FitWarning, design, validation
from torchshp.problems import bump
from torchshp.problems import sir_infected as sir

DRAWS = 256


def table(replicates: int, seed: int) -> pd.DataFrame:
    cases = (
        (bump, first_design(replicates, seed), GRID),
        (sir, design.latin_hypercube(70, sir.bounds, batch_shape=replicates, seed=seed), design.sobol(512, sir.bounds)),
    )
    rows = {}
    for problem, x, test in cases:
        for estimator in ("posterior", "importance", "published"):
            model = SHP(x, problem(x), estimator=estimator, num_draws=DRAWS, bounds=problem.bounds, seed=seed)
            with warnings.catch_warnings(action="ignore", category=FitWarning):  # The table shows what it warns of.
                start, report = time.perf_counter(), model.fit()
            seconds, prediction, truth = time.perf_counter() - start, model.predict(test), problem(test)
            rows[problem.name, estimator] = {
                "median RMSE": float(validation.rmse(prediction, truth).median()),
                "coverage": float(validation.coverage(prediction, truth).mean()),
                f"median ESS of {DRAWS}": float(report.ess.median()),
                "seconds a fit": seconds / replicates,
            }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=20).parse_args()
    with timed():
        show("The SHP's estimators", table(arguments.replicates, arguments.seed))
