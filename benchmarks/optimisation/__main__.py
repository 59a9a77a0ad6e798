"""Bayesian optimisation with `torchshp.emulate` and with BoTorch's `SingleTaskGP`, in one and the same loop.

    python -m benchmarks.optimisation results/optimisation

Every step is saved, so an interrupted run goes on from where it stopped. Seeds advance together, which lets
`emulate` fit them as one batch.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch import Tensor

import torchshp
from benchmarks.optimisation.objectives import OBJECTIVES, Objective
from torchshp.files import write_atomically
from torchshp.integrations.botorch import as_botorch

RAW_POINTS, RESTARTS, ITERATIONS, SAMPLES = 256, 4, 20, 128

Acquisition = Callable[[Tensor], Tensor]
"""From points [m, seeds, d] to values [m, seeds]."""


def sobol(count: int, size: int, seed: int) -> Tensor:
    return torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def improvement(model: Model, y: Tensor) -> qLogExpectedImprovement:
    sampler = SobolQMCNormalSampler(torch.Size([SAMPLES]), seed=y.shape[-1])
    return qLogExpectedImprovement(model, y.amax(-1), sampler)


def ours(x: Tensor, y: Tensor) -> Acquisition:
    box = [[0] * x.shape[-1], [1] * x.shape[-1]]
    function = improvement(as_botorch(torchshp.emulate(x[:, None], y[:, None], bounds=box)), y)
    return lambda points: function(points[..., None, :])


def single_task_gp(x: Tensor, y: Tensor, *, exact: bool = False) -> Acquisition:
    """With its defaults, which estimate a noise, or told that the runs are as `exact` as GPyTorch allows."""
    functions = []
    for inputs, outputs in zip(x, y, strict=True):
        noise = (1.01e-6 * outputs.var()).expand(len(outputs), 1) if exact else None
        model = SingleTaskGP(inputs, outputs[:, None], noise)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        functions.append(improvement(model, outputs))
    return lambda points: torch.stack([f(points[:, i, None]) for i, f in enumerate(functions)], -1)


METHODS = {"torchshp": ours, "SingleTaskGP": single_task_gp, "SingleTaskGP_exact": partial(single_task_gp, exact=True)}


def propose(acquisition: Acquisition, seeds: int, size: int, step: int) -> Tensor:
    """[seeds, d], by BoTorch's L-BFGS-B from each seed's best raw points."""
    raw = torch.stack([sobol(RAW_POINTS, size, 1000 * step + seed) for seed in range(seeds)], 1)
    with torch.no_grad():
        points = raw.take_along_dim(acquisition(raw).topk(RESTARTS, 0).indices[..., None], 0)

    def loss(active: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        points.view(-1, size)[batch_indices] = torch.as_tensor(active)
        values = -acquisition(trial := points.clone().requires_grad_())
        gradient = torch.autograd.grad(values.sum(), trial)[0]
        return values.detach().flatten()[batch_indices].numpy(), gradient.reshape(-1, size)[batch_indices].numpy()

    start, box = points.view(-1, size).numpy().copy(), [(0, 1)] * size
    options = {"maxiter": ITERATIONS, "maxls": 8, "factr": 1e11, "pass_batch_indices": True}
    ends, losses, _ = fmin_l_bfgs_b_batched(loss, start, box, **options)
    winners = torch.as_tensor(losses).view(RESTARTS, seeds).argmin(0)
    return torch.as_tensor(ends).view(points.shape)[winners, torch.arange(seeds)]


def optimise(objective: Objective, method: str, seeds: int, steps: int, path: Path) -> Tensor:
    """The values found, [seeds, runs], from 2d + 4 Sobol points and `steps` more."""
    first = 2 * objective.size + 4
    x = torch.stack([sobol(first, objective.size, seed) for seed in range(seeds)])
    if path.exists():
        x = torch.tensor(json.loads(path.read_text())["x"], dtype=torch.float64)
    for step in range(x.shape[1] - first, steps):
        torch.manual_seed(step)
        new = propose(METHODS[method](x, -objective(x)), seeds, objective.size, step + 1)
        x = torch.cat([x, new[:, None]], 1)
        write_atomically(path, json.dumps({"x": x.tolist()}).encode())
    return objective(x[:, : first + steps])


def compare(regret: np.ndarray, rival: np.ndarray) -> str:
    """The seeds won and lost, and the p-value of Wilcoxon's signed-rank test on the log regrets."""
    ratio = np.log(regret / rival)
    return f"{(ratio < 0).sum()}–{(ratio > 0).sum()}, p = {stats.wilcoxon(ratio).pvalue if ratio.any() else 1:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where the runs are kept; empty it after changing a model")
    parser.add_argument("--functions", nargs="+", choices=OBJECTIVES, default=list(OBJECTIVES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print("| Function | Runs | torchshp | SingleTaskGP | Won–lost | SingleTaskGP, exact | Won–lost |")
    print("|---" * 7 + "|")
    for name in arguments.functions:
        objective, regrets, cells = OBJECTIVES[name], [], []
        least = objective.minimum()
        for method in METHODS:
            path = arguments.folder / f"{name}-{method}-{arguments.seeds}.json"
            values = optimise(objective, method, arguments.seeds, arguments.steps, path)
            regrets.append(regret := (values.amin(-1) - least).clamp_min(1e-12).numpy())
            cells.append(f"{np.median(regret):.2g} ({regret.max():.2g})")
            if len(regrets) > 1:
                cells.append(compare(regrets[0], regret))
        print(f"| {name} | {values.shape[-1]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
