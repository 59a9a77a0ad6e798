"""Simulation-based calibration: do 95% intervals hold the true parameters when the emulator errs more than the noise?

    python -m benchmarks.calibration

Each case draws true parameters from the prior, runs the simulator there, adds noise and calibrates. The emulators are
of few runs, so that their error is the larger part.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torchshp
from torchshp import analysis, design

GRID = torch.linspace(0, 1, 40, dtype=torch.float64)


def resonance(x: Tensor) -> Tensor:
    """A driven oscillator's gain in decibels."""
    frequency, damping, gain = 0.8 + 0.8 * x[:, :1], 0.1 + 0.3 * x[:, 1:2], 1 + x[:, 2:]
    ratio = (0.2 + 2.3 * GRID) / frequency
    return 20 * (gain / ((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2).sqrt()).log10()


def ringing(x: Tensor) -> Tensor:
    return (0.5 + x[:, :1]) * torch.exp(-(1 + 3 * x[:, 1:2]) * GRID) * torch.cos((6 + 8 * x[:, 2:]) * GRID)


def front(x: Tensor) -> Tensor:
    return (1 + x[:, :1]) * torch.sigmoid((GRID - 0.2 - 0.6 * x[:, 1:2]) / (0.02 + 0.08 * x[:, 2:]))


def epidemic(x: Tensor) -> Tensor:
    """The infected share, by Euler's method."""
    contact, recovery, infected = 0.25 + 0.5 * x[:, 0], 0.05 + 0.15 * x[:, 1], 10 ** (-3.5 + 1.5 * x[:, 2])
    susceptible, curve = 1 - infected, []
    for _ in range(4 * len(GRID)):
        new = 0.5 * contact * susceptible * infected
        susceptible, infected = susceptible - new, infected + new - 0.5 * recovery * infected
        curve.append(infected)
    return torch.stack(curve[::4], -1)


def plume(x: Tensor) -> Tensor:
    """The concentration downstream of a spill, over time."""
    time, spread, speed = 0.1 + 2 * GRID, 0.01 + 0.04 * x[:, :1], 0.6 + x[:, 1:2]
    return (1 + x[:, 2:]) * torch.exp(-((1 - speed * time) ** 2) / (4 * spread * time)) / (spread * time).sqrt()


class Case(NamedTuple):
    simulator: Callable[[Tensor], Tensor]
    runs: int
    points: slice | None = None  # those that are taken as separate outputs, in place of the curve


CASES = {
    "resonance": Case(resonance, 25),
    "ringing": Case(ringing, 20),
    "front": Case(front, 25),
    "epidemic": Case(epidemic, 20),
    "plume": Case(plume, 25),
    "resonance, 6 outputs": Case(resonance, 25, slice(8, 32, 4)),
    "epidemic, 6 outputs": Case(epidemic, 20, slice(6, 30, 4)),
}
NOISE = 0.003  # of the curves' standard deviation


def measure(case: Case, trials: int, designs: int) -> list[float]:
    """The error over the noise, the coverage, the intervals' width over the prior's, and the truths not ruled out."""
    cube, rows = [[0] * 3, [1] * 3], []
    for seed in range(designs):
        x = design.maximin_latin_hypercube(case.runs, cube, seed=seed)
        truths = design.sobol(trials, cube, seed=100 + seed)
        y, exact = (case.simulator(each)[:, case.points or slice(None)] for each in (x, truths))
        noise = NOISE * float(y.var(0).mean().sqrt())
        model = torchshp.emulate(x, y.T, bounds=cube) if case.points else torchshp.emulate_field(x, y, bounds=cube)
        mean = model.predict(truths).mean
        error = float(((mean.T if case.points else mean) - exact).square().mean().sqrt())
        measured = exact + noise * torch.randn(exact.shape, generator=torch.Generator().manual_seed(seed))
        options = {"parameters": [0, 1, 2], "noise_std": noise, "joint": bool(case.points)}
        for truth, values in zip(truths, measured, strict=True):
            found = analysis.calibrate(model, None, values, num_draws=256, **options).parameters
            at_truth = torch.stack([truth, truth + 1e-9])
            match = analysis.history_match(model, None, values, bounds=at_truth, num_points=16, num_draws=2, **options)
            holds = ((found.lower <= truth) & (truth <= found.upper)).double().mean()
            rows.append([error / noise, holds, (found.upper - found.lower).mean() / 0.95, match.plausible.any()])
    return torch.tensor(rows).mean(0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--trials", type=int, default=16, help="for each design")
    parser.add_argument("--designs", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Simulator | Runs | Error over noise | Covers | Width over the prior's | Not ruled out |")
    print("|---" * 6 + "|")
    for name in arguments.cases:
        ratio, *shares = measure(CASES[name], arguments.trials, arguments.designs)
        print(
            f"| {name} | {CASES[name].runs} | {ratio:.0f} | {' | '.join(f'{each:.2f}' for each in shares)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
