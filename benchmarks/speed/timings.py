"""What `python -m benchmarks.speed` measures."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.stats import gmean
from torch import Tensor

from benchmarks import peers
from benchmarks.accuracy.cases import Case, of_problem
from benchmarks.measures import print_header, print_row, scores
from torchshp import Emulator, GPModel, SHPModel, emulate, problems
from torchshp.numerics import jit

MEMBERS, DEEP_GP_MEMBERS, SINGLES = 32, 2, 8
SIZES = ((problems.currin, 20), (problems.bump, 40), (problems.sir_infected, 70))
MODELS: dict[str, Callable[..., Emulator]] = {"GPModel": GPModel, "SHPModel": SHPModel, "emulate": emulate}
RATIOS = (
    ("GPModel", "libKriging"),
    ("SHPModel", "BoTorch"),
    ("emulate", "BoTorch"),
    ("emulate", "dgpsi"),
    ("emulate, unbatched", "BoTorch"),
)
_LINEAR_ALGEBRA = (
    "mm",
    "bmm",
    "bmm_",
    "linalg_cholesky_ex",
    "solve_triangular",
    "cholesky_solve_helper",
    "linalg_eigh",
)

Timed = dict[str, tuple[float, np.ndarray]]
"""By name: the seconds for each member, and each member's RMSE."""


def fitted(name: str, x: Tensor, y: Tensor, **options: Any) -> Emulator:
    model = MODELS[name](x, y, **options)
    if name != "emulate":
        model.fit()
    return model


def batched(name: str, device: str, *given: np.ndarray, **options: Any) -> peers.Moments:
    x, y, x_new = (torch.as_tensor(array, device=device) for array in given)
    prediction = fitted(name, x, y, **options).predict(x_new)
    return prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy()


def best_time(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start, result = time.perf_counter(), call()
        times.append(time.perf_counter() - start)
    return min(times), result


def measure(case: Case, device: str, repeats: int, deep: bool) -> Timed:
    plans = {name: (partial(batched, name, device), MEMBERS) for name in MODELS}
    plans["emulate, unbatched"] = partial(peers.loop, partial(batched, "emulate", device)), SINGLES
    plans["libKriging"] = partial(peers.loop, peers.libkriging), MEMBERS
    plans["BoTorch"] = partial(peers.loop, partial(peers.botorch, device=device)), MEMBERS
    if deep:
        plans["dgpsi"] = partial(peers.loop, peers.deep_gp), DEEP_GP_MEMBERS
    found = {}
    for name, (method, count) in plans.items():
        method(case.x[:1, :12], case.y[:1, :12], case.x_test[0, :2])
        call = partial(method, case.x[:count], case.y[:count], case.x_test[0])
        seconds, moments = best_time(call, 1 if name == "dgpsi" else repeats)
        found[name] = seconds / count, scores(case.y_test[:count], *moments)["rmse"]
    return found


def latency(name: str, case: Case, device: str) -> float:
    """Seconds for one model's mean and variance at one point, with their gradient."""
    x, y, point = (torch.as_tensor(array[0], device=device) for array in (case.x, case.y, case.x_test[:, :1]))
    model, point = fitted(name, x, y), point.requires_grad_()

    def call() -> Tensor:
        prediction = model.predict(point)
        return torch.autograd.grad((prediction.mean + prediction.variance).sum(), point)[0].cpu()

    return best_time(call, 20)[0]


def shares(job: Callable[[], Any]) -> tuple[float, float]:
    """Of a job's time on the CPU, the shares in BLAS and LAPACK, and in the compiled loops.

    The loops have linear algebra of their own, which counts as theirs.
    """
    in_loops = []
    run = jit.run

    def timed(*arguments: Any) -> None:
        in_loops.append(best_time(partial(run, *arguments), 1)[0])

    with mock.patch.object(jit, "run", timed):
        seconds = best_time(job, 1)[0]
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        job()
    events = profile.profiler.kineto_results.events()
    spans = sorted((event.start_ns(), event.end_ns()) for event in events if event.name().endswith(_LINEAR_ALGEBRA))
    total = end = 0
    for start, stop in spans:  # One operator may call another.
        total, end = total + max(0, stop - max(start, end)), max(end, stop)
    return total / 1e9 / seconds, sum(in_loops) / seconds


def report(device: str, repeats: int, deep: bool) -> None:
    cases = [of_problem(problem, runs, MEMBERS) for problem, runs in SIZES]
    sizes, found = [str(case.x.shape[1:]) for case in cases], [measure(case, device, repeats, deep) for case in cases]
    print_header("Milliseconds for each member, by (n, d)", *sizes)
    for name in found[0]:
        print_row([name, *(1000 * each[name][0] for each in found)])
    print_header("Ours", "Beside", "Time ratio", "RMSE ratio")
    for ours, peer in (pair for pair in RATIOS if pair[1] in found[0]):
        times = [each[ours][0] / each[peer][0] for each in found]
        errors = [gmean([a / b for a, b in zip(each[ours][1], each[peer][1], strict=False)]) for each in found]
        print_row([ours, peer, gmean(times), gmean(errors)])
    many, together = of_problem(*SIZES[0], 100), partial(batched, "SHPModel", device)
    calls = (partial(f, many.x, many.y, many.x_test[0]) for f in (together, partial(peers.loop, together)))
    batch, loop = (best_time(call, repeats)[0] for call in calls)
    print_row(["A batch of 100 SHPModels", "our loop of 100", batch / loop, ""])
    print_header("Milliseconds for one prediction with its gradient", *sizes)
    for name in MODELS:
        print_row([name, *(1000 * latency(name, case, device) for case in cases)])
