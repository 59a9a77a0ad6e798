"""Constrained optimisation with a `Goal`, beside a plain loop of BoTorch's `SingleTaskGP` and constrained log EI.

    python -m benchmarks.goals

The amplifier needs ngspice. The other problems are published ones, as BoTorch has them. Both loops begin with the same
3d + 3 runs. Ours makes two runs between fits, and the peer one. Times are the CPU seconds of choosing.
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from shutil import copytree
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch import test_functions
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import SumMarginalLogLikelihood

from torchshp import Real, Space, design
from torchshp.design.goal import limits_in
from torchshp.space.domain import Domain

AMPLIFIER = Path(__file__).parents[1] / "docs" / "tutorials" / "amplifier"


class Problem(NamedTuple):
    simulator: Any
    space: Space
    goal: design.Goal
    budget: int
    on_log_scale: tuple[str, ...] = ()  # the outputs that the peer is told to model so

    @property
    def initial(self) -> int:
        return 3 * len(self.space) + 3


def amplifier(folder: Path) -> Problem:
    bounds = pd.read_csv(copytree(AMPLIFIER, folder / "amplifier") / "opamp_bounds.csv")
    space = Space({row.name: Real(row.lower, row.upper, log=True) for row in bounds.itertuples(index=False)})
    goal = design.Goal("power_mw", subject_to=["gain_db >= 75", "ugf >= 3e7", "pm_deg >= 60"])
    return Problem(
        design.External.from_file(folder / "amplifier" / "opamp.toml"), space, goal, 100, ("power_mw", "ugf")
    )


def published(function: Any, budget: int) -> Callable[[Path], Problem]:
    def simulator(x: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"f": function.evaluate_true(x)} | {
            f"g{j}": each for j, each in enumerate(function.evaluate_slack_true(x).T)
        }

    space = Space({f"x{j}": Real(*ends) for j, ends in enumerate(function.bounds.T.tolist())})
    goal = design.Goal("f", subject_to=[f"g{j} >= 0" for j in range(function.num_constraints)])
    return lambda folder: Problem(simulator, space, goal, budget)


PROBLEMS = {
    "amplifier": amplifier,
    "Gramacy": published(test_functions.synthetic.ConstrainedGramacy(), 25),
    "spring": published(test_functions.synthetic.TensionCompressionString(), 36),
    "welded beam": published(test_functions.synthetic.WeldedBeamSO(), 36),
}


def ours(problem: Problem, folder: Path, seed: int) -> Any:
    if isinstance(problem.simulator, design.External):
        options = {"criterion": problem.goal, "jobs": 2, "seed": seed}
        return problem.goal.best(problem.simulator.study(problem.space, problem.budget, folder / "runs.csv", **options))
    loop = design.AdaptiveDesign(
        problem.simulator, problem.space, initial=problem.initial, criterion=problem.goal, count=2, seed=seed
    )
    loop.run(problem.budget)
    return loop.best


def peer(problem: Problem, folder: Path, seed: int) -> Any:
    torch.manual_seed(seed)
    domain, goal = Domain.of(problem.space), problem.goal
    simulator = problem.simulator.on(domain) if isinstance(problem.simulator, design.External) else problem.simulator

    def scaled(name: str, values: Any) -> Any:
        return np.log(values) if name in problem.on_log_scale else values

    limits = {
        goal.outputs.index(name): (scaled(name, ends[0]), None) for name, ends in limits_in(goal.subject_to).items()
    }
    x = design.maximin_latin_hypercube(problem.initial, problem.space, seed=seed)
    runs = pd.DataFrame(simulator(x))
    cube = torch.tensor([[0.0] * domain.size, [1.0] * domain.size], dtype=x.dtype)
    while len(x) < problem.budget:
        columns = [torch.tensor(scaled(name, runs[name].to_numpy())) for name in goal.outputs]
        model = ModelListGP(*(SingleTaskGP(domain.to_unit(x)[y.isfinite()], y[y.isfinite(), None]) for y in columns))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        name, best = goal.objectives[0], goal.best(runs)
        incumbent = scaled(name, runs[name].max() if best is None else best[name])
        acquisition = LogConstrainedExpectedImprovement(model, incumbent, 0, limits, maximize=False)
        point = domain.from_unit(optimize_acqf(acquisition, cube, 1, 8, 512)[0])
        x, runs = torch.cat([x, point]), pd.concat([runs, pd.DataFrame(simulator(point))], ignore_index=True)
    return goal.best(runs)


METHODS = {"Goal": ours, "SingleTaskGP": peer}


def measure(name: str, method: str, seed: int) -> tuple[float, float]:
    """The best value that meets the limits, and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        problem, start = PROBLEMS[name](Path(folder)), time.process_time()
        best = METHODS[method](problem, Path(folder), seed)
    return math.inf if best is None else best[problem.goal.objectives[0]], time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Problem | Loop | Seeds | Median | Best | Worst | Seconds |\n" + "|---" * 7 + "|")
    for name in arguments.problems:
        for method in arguments.methods:
            values, seconds = np.array([measure(name, method, seed) for seed in range(arguments.seeds)]).T
            figures = " | ".join(f"{each:.4g}" for each in (np.median(values), values.min(), values.max()))
            print(f"| {name} | {method} | {len(values)} | {figures} | {np.median(seconds):.0f} |", flush=True)


if __name__ == "__main__":
    main()
