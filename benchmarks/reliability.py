"""Failure probabilities on three standard problems, with runs that the adaptive loop chooses.

python -m benchmarks.reliability
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.measures import print_header, print_row
from torchshp import analysis, design


class Case(NamedTuple):
    """A simulator that fails below zero, and the most runs that it may be given."""

    name: str
    margin: Callable[[np.ndarray], np.ndarray]
    distributions: list[Any]
    initial: int
    budget: int


def four_branch(x: np.ndarray) -> np.ndarray:
    along = (x[:, 0] + x[:, 1]) / 2**0.5
    across = x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 6 / 2**0.5 - np.abs(across))


def oscillator(x: np.ndarray) -> np.ndarray:
    mass, first, second, reach, force, duration = x.T
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - np.abs(2 * force / (mass * frequency**2) * np.sin(frequency * duration / 2))


def lognormal_sum(x: np.ndarray) -> np.ndarray:
    return x.shape[1] + 3 * 0.2 * x.shape[1] ** 0.5 - x.sum(-1)


_OSCILLATOR = [stats.norm(*each) for each in ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2))]
_LOGNORMAL = stats.lognorm(np.log(1.04) ** 0.5, scale=1.04**-0.5)  # of mean 1 and standard deviation 0.2
CASES = (
    Case("Four branches", four_branch, [stats.norm()] * 2, 12, 60),
    Case("Oscillator", oscillator, _OSCILLATOR, 12, 30),
    Case("Lognormal sum", lognormal_sum, [_LOGNORMAL] * 40, 44, 56),
)


def exact(case: Case) -> float:
    """By twenty million plain samples."""
    generator = np.random.default_rng(0)
    blocks = (np.stack([each.rvs(200_000, generator) for each in case.distributions], -1) for _ in range(100))
    return float(np.mean([(case.margin(x) < 0).mean() for x in blocks]))


def solve(case: Case, seed: int) -> tuple[int, analysis.Estimate]:
    """The runs made, and the probability that they give."""
    bounds = np.array([each.ppf(stats.norm.cdf([-5, 5])) for each in case.distributions]).T
    goal = analysis.Reliability(0.0, case.distributions, below=True)
    loop = design.AdaptiveDesign(
        lambda x: case.margin(x.numpy()), bounds, initial=case.initial, criterion=goal, seed=seed
    )
    with warnings.catch_warnings(action="ignore"):
        model = loop.run(case.budget)
        found = analysis.failure_probability(model, 0.0, distributions=case.distributions, below=True, seed=seed)
    return len(loop.y), found.probability


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", type=int, default=5)
    parser.add_argument("--cases", nargs="+", choices=[case.name for case in CASES], help="only these")
    options = parser.parse_args()
    designs = options.designs
    print_header("Problem", "Inputs", "Probability", "Budget", "Median runs", "Median error", "Largest error", "Inside")
    for case in CASES:
        if options.cases and case.name not in options.cases:
            continue
        truth = exact(case)
        runs, found = zip(*(solve(case, seed) for seed in range(designs)), strict=True)
        errors = [abs(float(each.value) / truth - 1) for each in found]
        inside = sum(bool(each.lower <= truth <= each.upper) for each in found)
        sizes = len(case.distributions), truth, case.budget, int(np.median(runs))
        print_row([case.name, *sizes, f"{np.median(errors):.1%}", f"{max(errors):.1%}", f"{inside} of {designs}"])


if __name__ == "__main__":
    main()
