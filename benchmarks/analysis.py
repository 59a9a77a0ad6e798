"""How near `torchshp.analysis` comes to known answers, and how often its 95% intervals hold them.

python -m benchmarks.analysis
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from scipy import stats
from torch import Tensor

import torchshp
from torchshp import analysis
from torchshp.design import latin_hypercube
from torchshp.problems import ishigami

Answer = tuple[str, Tensor, Tensor, Tensor, list[float]]
"""A name, the estimate, the ends of its interval, and the truth."""


def ishigami_answers(seed: int) -> Iterator[Answer]:
    first, second, both = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500
    variance = first + second + both
    x = latin_hypercube(200, ishigami.bounds, seed=seed)
    model = torchshp.emulate(x, ishigami(x), bounds=ishigami.bounds, seed=seed)
    indices, output = analysis.sobol(model, seed=seed), analysis.propagate(model, seed=seed)
    alone, total = ([part / variance for part in parts] for parts in ([first, second, 0], [first + both, second, both]))
    yield "Ishigami, 200 runs: first-order indices", indices.first_order, *indices.first_order_interval, alone
    yield "Ishigami, 200 runs: total indices", indices.total, *indices.total_interval, total
    yield "Ishigami, 200 runs: mean", output.mean.value, output.mean.lower, output.mean.upper, [3.5]


def robust_answers(seed: int) -> Iterator[Answer]:
    """y = (c − 0.8)² + c e with e ~ N(0.2, 0.4²). A variance of at most 0.04 holds c to 0.5."""
    x = latin_hypercube(30, bounds := [[0, -2], [1, 2]], seed=seed)
    model = torchshp.emulate(x, (x[:, 0] - 0.8) ** 2 + x.prod(-1), bounds=bounds, seed=seed)
    options = {"criterion": "M", "max_variance": 0.04, "seed": seed}
    design = analysis.robust_design(model, environment={1: stats.norm(0.2, 0.4)}, **options)
    control = float(design.x)
    yield "Quadratic, 30 runs: M-robust control", design.x, design.location.lower, design.location.upper, [0.5]
    mean = (control - 0.8) ** 2 + 0.2 * control
    yield "Quadratic, 30 runs: the mean there", design.mean.value, design.mean.lower, design.mean.upper, [mean]


def calibration_answers(seed: int) -> Iterator[Answer]:
    """Ten measurements of a decay, with noise of 0.02 and both parameters drawn from their uniform priors."""

    def decay(t: Tensor, size: Tensor, rate: Tensor) -> Tensor:
        return (1 + size) * torch.exp(-3 * rate * t)

    x, times = latin_hypercube(30, bounds := [[0] * 3, [1] * 3], seed=seed), torch.linspace(0, 1, 10)
    model = torchshp.emulate(x, decay(*x.T), bounds=bounds, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    planted = torch.rand(2, generator=generator)
    measured = decay(times, *planted) + 0.02 * torch.randn(10, generator=generator)
    found = analysis.calibrate(model, times, measured, parameters=[1, 2], noise_std=0.02, seed=seed).parameters
    yield "Decay, 30 runs: planted parameters", found.value, found.lower, found.upper, planted.tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", type=int, default=10)
    errors, hits = defaultdict(list), defaultdict(list)
    for seed in range(parser.parse_args().designs):
        for answers in (ishigami_answers, robust_answers, calibration_answers):
            for name, value, lower, upper, exact in answers(seed):
                truth = value.new_tensor(exact)
                errors[name] += (value - truth).abs().tolist()
                hits[name] += ((lower <= truth) & (truth <= upper)).tolist()
    print("| Answer | Largest error | Inside its interval |\n|---|---|---|")
    for name, held in hits.items():
        print(f"| {name} | {max(errors[name]):.2g} | {sum(held)} of {len(held)} |")


if __name__ == "__main__":
    main()
