"""Accuracy, coverage and time on tables of real runs, at two sizes, beside three peers on the same runs.

OMP_NUM_THREADS=1 python -m benchmarks.real FOLDER

The folder is as for `benchmarks.tuning`. The peers see the inputs on the unit cube, with a column for each level.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import torchshp
from benchmarks import peers
from benchmarks.measures import print_header, print_row, scores
from benchmarks.speed.timings import shares
from benchmarks.tuning.cases import Case, tables

PEERS = {"scikit-learn": peers.plain_scikit_learn, "BoTorch": peers.botorch, "libKriging": peers.libkriging}


def ours(case: Case) -> peers.Moments:
    prediction = torchshp.emulate(case.x, case.y).predict(case.x_test)
    return prediction.mean.numpy(), prediction.variance.numpy()


def theirs(peer: peers.Peer, case: Case) -> peers.Moments:
    both = pd.get_dummies(pd.concat([case.x, case.x_test])).to_numpy(float)
    runs = both[: len(case.x)]
    width = np.ptp(runs, axis=0)
    unit = (both - runs.min(0))[:, width > 0] / width[width > 0]
    mean, variance = peer(unit[: len(runs)], case.y, unit[len(runs) :])
    return np.ravel(mean), np.ravel(variance)


def judged(method: Callable[[Case], peers.Moments], case: Case) -> dict[str, float]:
    start = time.process_time()
    moments = method(case)
    return {"seconds": time.process_time() - start} | {k: float(v) for k, v in scores(case.y_test, *moments).items()}


def measure(case: Case) -> pd.Series:
    """By library and score. A peer that fails on a case has none."""
    found = {"emulate": judged(ours, case)}
    found["emulate"] |= zip(("algebra", "loops"), shares(partial(ours, case)), strict=True)
    for name, peer in PEERS.items():
        try:
            found[name] = judged(partial(theirs, peer), case)
        except RuntimeError as error:
            print(f"{name} failed on {case.simulator}: {error}", file=sys.stderr)
    return pd.DataFrame(found).unstack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [case for case in tables(options.folder, options.splits) if case.group != "sweeps"]
    measure(cases[0])  # Imports and compilation are not timed.
    results = pd.DataFrame(map(measure, cases), [case.group for case in cases])
    sizes = list(results.groupby(level=0))
    print_header(
        "Runs", "Fits", "CRPS over scikit-learn's", "Over the best peer's", "Lost", "Coverage", "scikit-learn's"
    )
    for size, own in sizes:
        crps, coverage = (own.xs(score, axis=1, level=1) for score in ("crps", "coverage"))
        plain, best = (crps.emulate / other for other in (crps["scikit-learn"], crps[list(PEERS)].min(axis=1)))
        covered = coverage[["emulate", "scikit-learn"]].mean()
        print_row([size, len(own), plain.median(), best.median(), f"{(best > 1).mean():.0%}", *covered])
    print_header(
        "Runs", "Seconds", "Over BoTorch's", "Worst", "Over scikit-learn's", "BLAS and LAPACK", "Compiled loops"
    )
    for size, own in sizes:
        botorch, plain = (own.emulate.seconds / own[name].seconds for name in ("BoTorch", "scikit-learn"))
        parts = own.emulate[["algebra", "loops"]].median()
        print_row([size, own.emulate.seconds.median(), gmean(botorch), botorch.max(), gmean(plain), *parts])


if __name__ == "__main__":
    main()
