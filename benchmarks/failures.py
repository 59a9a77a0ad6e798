"""The log loss of `success_probability`, beside scikit-learn's GP classifier and the plain share of successes.

python -m benchmarks.failures
"""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.metrics import log_loss

import torchshp

INPUTS, RUNS, SEEDS = 4, 60, 6


def output(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + x[:, 3]


CHANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Beyond a plane": lambda x: 1.0 * (x[:, 0] + x[:, 1] < 1.3),
    "In a small corner": lambda x: 1.0 * (x[:, :3].sum(-1) < 2.3),
    "In a hole": lambda x: 1.0 * (np.hypot(x[:, 0] - 0.4, x[:, 2] - 0.6) > 0.25),
    "Where the output is large": lambda x: 1.0 * (output(x) < 2.3),
    "At random": lambda x: np.full(len(x), 0.85),
    "Beyond a plane, and at random": lambda x: 0.9 * (x[:, 0] + x[:, 1] < 1.3),
}


def losses(chance: Callable[[np.ndarray], np.ndarray], seed: int) -> list[float]:
    rng, cube = np.random.default_rng(seed), [[0] * INPUTS, [1] * INPUTS]
    x, new = torchshp.design.latin_hypercube(RUNS, cube, seed=seed).numpy(), rng.random((2000, INPUTS))
    worked, truth = (rng.random(len(each)) < chance(each) for each in (x, new))
    model = torchshp.emulate(x, np.where(worked, output(x), np.nan), mask=worked, bounds=cube)
    peer = GaussianProcessClassifier(ConstantKernel() * Matern([1.0] * INPUTS, nu=2.5)).fit(x, worked)
    found = model.success_probability(new).numpy(), peer.predict_proba(new)[:, 1], np.full(len(new), worked.mean())
    return [log_loss(truth, each) for each in found]


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Runs fail | Ours | scikit-learn | The share alone |\n|---|---|---|---|")
    for name, chance in CHANCES.items():
        means = np.mean([losses(chance, seed) for seed in range(SEEDS)], 0)
        print(f"| {name} | {' | '.join(f'{each:.3f}' for each in means)} |", flush=True)


if __name__ == "__main__":
    main()
