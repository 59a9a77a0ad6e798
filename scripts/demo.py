"""Fit a GP and an SHP to a batch of designs on a built-in simulator, and write the first design to a CSV file."""

import sys
import time

import pandas as pd

from torchshp import GPModel, SHPModel, design, validation
from torchshp.problems import bump

DESIGNS, RUNS = 20, 60

if __name__ == "__main__":
    x, test = design.maximin_latin_hypercube(RUNS, bump.bounds, batch_shape=DESIGNS), design.sobol(1024, bump.bounds)
    y, truth = bump(x), bump(test)
    print(f"{DESIGNS} designs of {RUNS} runs of 10 x1 exp(-x1² - x2²), each model fitted as one batch:\n")
    print(f"{'':10}{'median RMSE':>13}{'95% intervals cover':>21}{'mean width':>12}{'seconds':>9}")
    for kind in (GPModel, SHPModel):
        start, model = time.perf_counter(), kind(x, y, bounds=bump.bounds)
        model.fit()
        seconds, prediction = time.perf_counter() - start, model.predict(test)
        rmse, covered = validation.rmse(prediction, truth).median(), validation.coverage(prediction, truth).mean()
        width = validation.interval_width(prediction).mean()
        print(f"{kind.__name__:10}{rmse:13.3f}{covered:21.1%}{width:12.3f}{seconds:9.1f}")
    if len(sys.argv) > 1:
        pd.DataFrame(x[0].numpy(), columns=["x1", "x2"]).assign(y=y[0].numpy()).to_csv(sys.argv[1], index=False)
