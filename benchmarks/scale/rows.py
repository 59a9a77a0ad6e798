"""What `python -m benchmarks.scale` measures."""

import time
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.accuracy.cases import of_problem
from benchmarks.isolation import isolated
from benchmarks.measures import print_row, scores
from benchmarks.scale import large_peers
from benchmarks.speed.timings import batched
from torchshp import emulate, problems, validation


def _hot_spot(x: Tensor) -> Tensor:
    """Ripples that die away from one corner, on a gentle slope."""
    radius = (x[..., :3] - 0.2).norm(dim=-1)
    return torch.exp(-4 * radius) * torch.cos(20 * radius) * (1 + x[..., 3]) + 0.05 * x[..., 4:].square().sum(-1)


PROBLEMS = {"borehole": problems.borehole, "hot spot": problems.Problem("hot spot", _hot_spot, (0,) * 8, (1,) * 8)}
PEERS = {"dgpsi, Vecchia": large_peers.vecchia_gp, "GPyTorch, variational": large_peers.variational_gp}


def measure(problem: str, runs: int, name: str, options: dict[str, int | None]) -> list[float]:
    case, method = of_problem(PROBLEMS[problem], runs, 1), PEERS.get(name) or partial(batched, name, "cpu", **options)
    if name == "dgpsi, Vecchia":  # Its compilation is not timed.
        peers.loop(method, case.x[:, :100], case.y[:, :100], case.x_test[:, :2])
    start, moments = time.perf_counter(), peers.loop(method, case.x, case.y, case.x_test)
    return [*(float(value[0]) for value in scores(case.y_test, *moments).values()), time.perf_counter() - start]


def row(problem: str, runs: int, name: str, **options: int | None) -> None:
    found, peak = isolated(measure, problem, runs, name, options)
    label = name + "".join(", exact" if count is None else ", Vecchia" for count in options.values())
    print_row([problem, f"{runs:,}", label, *found, peak])


def whole_table(path: str, inputs: int) -> None:
    table = pd.read_csv(path).to_numpy(np.float64)
    start, model = time.perf_counter(), emulate(table[:, :inputs], table[:, inputs])
    seconds, q2 = time.perf_counter() - start, float(validation.q2(model.leave_one_out(), model.y))
    print(f"\nemulate on all {len(table):,} runs of {path}: {seconds:.0f} s, with a leave-one-out Q² of {q2:.6f}.")
