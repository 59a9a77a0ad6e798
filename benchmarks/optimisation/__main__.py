"""Bayesian optimisation with BoTorch's `SingleTaskGP` and with each form of `SingleTaskSHP`, in one and the same loop.

    python -m benchmarks.optimisation results/optimisation

Every step is saved, so an interrupted run goes on from where it stopped. Times are CPU seconds on one thread.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling.get_sampler import get_sampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch import Tensor

from benchmarks.optimisation.objectives import OBJECTIVES, Objective
from torchshp.files import write_atomically
from torchshp.integrations.botorch import SingleTaskSHP

RAW_POINTS, RESTARTS, ITERATIONS, SAMPLES = 256, 4, 20, 128
METHODS = {
    "SingleTaskGP": SingleTaskGP,
    "shp": partial(SingleTaskSHP, emulator="shp"),
    "emulate": partial(SingleTaskSHP, emulator="emulate"),
}


def fitted(method: str, x: Tensor, y: Tensor, is_exact: bool) -> Model:
    """Told that the runs are exact, as far as GPyTorch allows in its own case, or left to infer their noise."""
    least = 1.01e-6 * y.var(0) * (method == "SingleTaskGP")
    model = METHODS[method](x, y, least.expand_as(y) if is_exact else None)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def propose(objective: Objective, model: Model, x: Tensor, y: Tensor) -> Tensor:
    sampler = get_sampler(model.posterior(x[:1]), torch.Size([SAMPLES]), seed=len(x))
    cube = torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
    function = objective.acquisition(model, x, y, sampler)
    options = {"maxiter": ITERATIONS, "maxls": 8, "factr": 1e11}
    return optimize_acqf(function, cube, 1, RESTARTS, RAW_POINTS, options, retry_on_optimization_warning=False)[0]


def optimise(objective: Objective, method: str, seed: int, steps: int, is_exact: bool, path: Path) -> dict:
    """From 2d + 4 Sobol points, the runs `x`, the `seconds` of each step, and the `regret` after the last."""
    first = 2 * objective.size + 4
    x = torch.quasirandom.SobolEngine(objective.size, scramble=True, seed=seed).draw(first, dtype=torch.float64)
    record = json.loads(path.read_text()) if path.exists() else {"x": x.tolist(), "seconds": []}
    if record.get("steps") == steps:
        return record
    x = torch.tensor(record["x"], dtype=torch.float64)[: first + steps]
    errors = objective.noise * torch.as_tensor(np.random.default_rng(seed).normal(size=(first + steps, 1)))
    while True:
        torch.manual_seed(1000 * seed + len(x))
        y = objective(x) + errors[: len(x)]
        start = time.process_time()
        model = fitted(method, x, y, is_exact)
        if len(x) == first + steps:
            break
        x = torch.cat([x, propose(objective, model, x, y)])
        record = {"x": x.tolist(), "seconds": [*record["seconds"], time.process_time() - start]}
        write_atomically(path, json.dumps(record).encode())
    record |= {"steps": steps, "regret": max(objective.regret(x, model.posterior(x).mean.detach()), 1e-12)}
    write_atomically(path, json.dumps(record).encode())
    return record


def compare(regret: np.ndarray, rival: np.ndarray) -> str:
    """The seeds won and lost, and the p-value of Wilcoxon's signed-rank test on the log regrets."""
    ratio = np.nan_to_num(np.log(regret / rival))
    return f"{(ratio < 0).sum()}–{(ratio > 0).sum()}, p = {stats.wilcoxon(ratio).pvalue if ratio.any() else 1:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where the runs are kept; empty it after changing a model")
    parser.add_argument("--functions", nargs="+", choices=OBJECTIVES, default=list(OBJECTIVES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--exact", action="store_true", help="tell each model when the runs have no noise")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Problem | Runs | Model | Regret | Won–lost | Seconds a step |")
    print("|---" * 6 + "|")
    for name in arguments.functions:
        objective = OBJECTIVES[name]
        is_exact = arguments.exact and not objective.noise
        regrets = []
        for method in METHODS:
            stem = f"{name}-{method}{'-exact' * is_exact}"
            records = [
                optimise(objective, method, seed, arguments.steps, is_exact, arguments.folder / f"{stem}-{seed}.json")
                for seed in range(arguments.seeds)
            ]
            regrets.append(regret := np.array([record["regret"] for record in records]))
            cells = [name, len(records[0]["x"]), method, f"{np.median(regret):.2g} ({regret.max():.2g})"]
            cells.append(compare(regret, regrets[0]) if len(regrets) > 1 else "")
            cells.append(f"{np.median([record['seconds'] for record in records]):.2f}")
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
