"""Two fidelities, beside BoTorch's MultiTaskGP and SMT's multi-fidelity kriging, and the loop that picks levels.

    python -m benchmarks.fidelity

Each cheap code is a distortion of a test problem that is stated here: another scale, shifted inputs and a smooth bias.
"""

import argparse
import contextlib
import io
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import gmean
from torch import Tensor

import torchshp
from benchmarks import measures
from torchshp import Fidelity, Real, Space, design, problems

PROBLEMS = ("currin", "curved", "ishigami", "sir_infected", "borehole")
COST = 10  # of a run at the last level, in runs at the first
Moments = tuple[np.ndarray, np.ndarray]


class Pair:
    """A problem on the unit cube, with its level as the last input."""

    def __init__(self, name: str) -> None:
        self._problem = getattr(problems, name)
        self.size = self._problem.num_inputs
        self.cube = [[0.0] * self.size, [1.0] * self.size]
        kinds = {f"x{j}": Real(0, 1) for j in range(self.size)}
        self.space = Space(kinds | {"level": Fidelity(["cheap", "dear"], cost=[1, COST])})
        self.x_test = design.sobol(512, self.cube, seed=99)
        self.y_test = self.dear(self.x_test).numpy()

    def dear(self, x: Tensor) -> Tensor:
        return self._problem(self._problem.from_unit(x))

    def cheap(self, x: Tensor) -> Tensor:
        return 0.8 * self.dear(0.02 + 0.97 * x) + 0.3 * self.y_test.std() * (2 * x.mean(-1)).sin()

    def __call__(self, x: Tensor) -> Tensor:
        return torch.where(x[:, -1] == 1, self.dear(x[:, :-1]), self.cheap(x[:, :-1]))

    def crps(self, moments: Moments) -> float:
        return measures.scores(self.y_test, *moments)["crps"]


def _moments(model: torchshp.Surrogate, pair: Pair) -> Moments:
    prediction = model.predict(pair.x_test)
    return prediction.mean.numpy(), prediction.variance.numpy()


def pooled(pair: Pair, x: Tensor, y: Tensor) -> Moments:
    return _moments(torchshp.emulate(x, y, bounds=pair.space), pair)


def alone(pair: Pair, x: Tensor, y: Tensor) -> Moments:
    return _moments(torchshp.emulate(x[x[:, -1] == 1, :-1], y[x[:, -1] == 1], bounds=pair.cube), pair)


def multitask(pair: Pair, x: Tensor, y: Tensor) -> Moments:
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MultiTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    model = MultiTaskGP(x, y[:, None], task_feature=-1, output_tasks=[1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(pair.x_test)
    return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].numpy()


def kriging(pair: Pair, x: Tensor, y: Tensor) -> Moments:
    from smt.applications import MFK

    model, is_dear = MFK(theta0=[1.0] * pair.size, print_global=False), x[:, -1] == 1
    model.set_training_values(x[~is_dear, :-1].numpy(), y[~is_dear].numpy(), name=0)
    model.set_training_values(x[is_dear, :-1].numpy(), y[is_dear].numpy())
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
    points = pair.x_test.numpy()
    return model.predict_values(points)[:, 0], model.predict_variances(points)[:, 0].clip(1e-300)


PEERS: dict[str, Callable[[Pair, Tensor, Tensor], Moments]] = {
    "alone": alone,
    "MultiTaskGP": multitask,
    "SMT MFK": kriging,
}


def against_peers(pair: Pair, seed: int) -> list[float]:
    """Our CRPS over each peer's, on a nested design of 12d and d + 4 runs."""
    x = design.nested([12 * pair.size, pair.size + 4], pair.space, seed=seed)
    ours = pair.crps(pooled(pair, x, pair(x)))
    return [ours / pair.crps(peer(pair, x, pair(x))) for peer in PEERS.values()]


def against_one_level(pair: Pair, seed: int) -> float:
    """The CRPS of a loop that chooses the level, over that of one that spends as much on the last level."""
    runs = 3 * pair.size + 8
    mixed = design.AdaptiveDesign(pair, pair.space, initial=3 * pair.size + 3, count=8, seed=seed).run(cost=COST * runs)
    plain = design.AdaptiveDesign(pair.dear, pair.cube, initial=2 * pair.size + 4, count=2, seed=seed).run(runs)
    return pair.crps(_moments(mixed, pair)) / pair.crps(_moments(plain, pair))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"| Problem | Inputs | {' | '.join(f'Over {name}' for name in PEERS)} | Loop over one level |")
    print("|---" * (len(PEERS) + 3) + "|")
    for name in arguments.problems:
        pair = Pair(name)
        ratios = gmean([[*against_peers(pair, seed), against_one_level(pair, seed)] for seed in range(arguments.seeds)])
        print(f"| {name} | {pair.size} | {' | '.join(f'{each:.2f}' for each in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
