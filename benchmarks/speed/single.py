"""One emulator's fit beside BoTorch's GP, and its predictions beside scikit-learn's."""

from functools import partial

import numpy as np
import torch
from scipy.stats import gmean, qmc
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks import peers
from benchmarks.measures import print_header, print_row
from benchmarks.speed import operations
from benchmarks.speed.timings import batched, best_time, shares
from torchshp import emulate, problems

SIZES = ((30, 3), (70, 7), (150, 20), (400, 8), (150, 60))
POINTS = 10_000


def padded_runs(runs: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The borehole, with any missing inputs at their middle, and a faint effect of each input beyond its eight."""
    x = qmc.LatinHypercube(inputs, rng=0).random(runs)
    own = np.pad(x[:, :8], ((0, 0), (0, max(0, 8 - inputs))), constant_values=0.5)
    y = problems.borehole(problems.borehole.from_unit(torch.as_tensor(own))).numpy()
    return x, y + 0.5 * np.sin(3 * x[:, 8:]).sum(-1)


def measure(runs: int, inputs: int, repeats: int) -> list[float]:
    """The ratios of the fit, of means, of intervals and of one point; then the fit's seconds and their shares."""
    x, y = padded_runs(runs, inputs)
    new = np.random.default_rng(1).random((POINTS, inputs))
    fit = partial(batched, "emulate", "cpu", x, y, new[:1000])
    model = emulate(x, y)
    plain = GaussianProcessRegressor(kernels.Matern(np.ones(inputs), nu=2.5), alpha=1e-8, optimizer=None).fit(x, y)
    pairs = (
        (fit, partial(peers.botorch, x, y, new[:1000]), repeats),
        (lambda: model.predict(new).mean, partial(plain.predict, new), 2),
        (lambda: model.predict(new).interval(), partial(plain.predict, new, return_std=True), 2),
        (lambda: model.predict(new[:1]).std, partial(plain.predict, new[:1], return_std=True), 30),
    )
    times = [(best_time(ours, count)[0], best_time(theirs, count)[0]) for ours, theirs, count in pairs]
    return [*(ours / theirs for ours, theirs in times), times[0][0], *shares(fit)]


def report(repeats: int) -> None:
    measure(*SIZES[0], 1)  # Imports and compilation are not timed.
    print_header("(n, d)", "Fit", "Means", "Intervals", "One point", "Fit, s", "BLAS and LAPACK", "Compiled loops")
    rows = []
    for size in SIZES:
        rows.append(measure(*size, repeats))
        print_row([size, *rows[-1]])
    print_row(["Geometric mean", *gmean(rows)[:4].tolist(), "", "", ""])
    print_header("Members, without the compiled loops", "Torch operations", "Waits")
    x, y = padded_runs(*SIZES[0])
    for members in (1, 32):
        print_row([members, *operations.count(partial(emulate, x, np.tile(y, (members, 1))))])
