"""The problems. Each is maximised on the unit cube, and knows its acquisition function and its regret."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from botorch import test_functions
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from scipy import optimize
from torch import Tensor

from torchshp import problems


@dataclass(frozen=True)
class Objective:
    """One exact output. `function` is to be minimised."""

    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    noise: float = 0.0  # a standard deviation

    @property
    def size(self) -> int:
        return self.bounds.shape[-1]

    def points(self, unit: Tensor) -> Tensor:
        return self.bounds[0].lerp(self.bounds[1], unit)

    def __call__(self, unit: Tensor) -> Tensor:
        """[n, outputs], without noise."""
        return -self.function(self.points(unit))[:, None]

    @cached_property
    def best(self) -> float:
        """By local searches from the best of many points, since published values are rounded."""
        points = torch.quasirandom.SobolEngine(self.size, scramble=True, seed=0).draw(2**16, dtype=torch.float64)

        def loss(unit: np.ndarray) -> float:
            return -float(self(torch.as_tensor(unit)[None]))

        starts, box = points[self(points)[:, 0].topk(10).indices].numpy(), [(0, 1)] * self.size
        return -min(optimize.minimize(loss, start, bounds=box, tol=1e-14).fun for start in starts)

    def acquisition(self, model: Model, x: Tensor, y: Tensor, sampler: MCSampler) -> AcquisitionFunction:
        return qLogExpectedImprovement(model, y.max(), sampler)

    def regret(self, x: Tensor, believed: Tensor) -> float:
        """Of the runs x, where the last model `believed` those outputs."""
        return self.best - float(self(x).max())


class Noisy(Objective):
    """The answer is the run that the model believes best."""

    def acquisition(self, model: Model, x: Tensor, y: Tensor, sampler: MCSampler) -> AcquisitionFunction:
        return qLogNoisyExpectedImprovement(model, x, sampler)

    def regret(self, x: Tensor, believed: Tensor) -> float:
        return self.best - float(self(x)[believed.argmax()])


class Constrained(Objective):
    """Every output but the first must be at least zero. With no such run, the regret is infinite."""

    def __call__(self, unit: Tensor) -> Tensor:
        return torch.cat([super().__call__(unit), self.function.evaluate_slack_true(self.points(unit))], -1)

    def acquisition(self, model: Model, x: Tensor, y: Tensor, sampler: MCSampler) -> AcquisitionFunction:
        limits = [lambda samples, j=j: -samples[..., j] for j in range(1, y.shape[1])]
        first = GenericMCObjective(lambda samples, X: samples[..., 0])
        return qLogNoisyExpectedImprovement(model, x, sampler, first, constraints=limits)

    def regret(self, x: Tensor, believed: Tensor) -> float:
        y = self(x)
        return -self.function.optimal_value - float(y[:, 0].masked_fill((y[:, 1:] < 0).any(-1), -torch.inf).max())


class TwoObjectives(Objective):
    """The regret is the hypervolume that the runs lack."""

    def __call__(self, unit: Tensor) -> Tensor:
        return -self.function(self.points(unit))

    def acquisition(self, model: Model, x: Tensor, y: Tensor, sampler: MCSampler) -> AcquisitionFunction:
        return qLogNoisyExpectedHypervolumeImprovement(model, -self.function.ref_point, x, sampler, prune_baseline=True)

    def regret(self, x: Tensor, believed: Tensor) -> float:
        found = DominatedPartitioning(-self.function.ref_point, self(x)).compute_hypervolume()
        return self.function.max_hv - float(found)


def _goldstein_price(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def _of(problem: test_functions.SyntheticTestFunction, kind: type = Objective, noise: float = 0.0) -> Objective:
    return kind(problem, problem.bounds, noise)


OBJECTIVES = {
    "branin": _of(test_functions.Branin()),
    "hartmann3": _of(test_functions.Hartmann(3)),
    "hartmann6": _of(test_functions.Hartmann(6)),
    "ackley2": _of(test_functions.Ackley(2)),
    "six_hump_camel": _of(test_functions.SixHumpCamel()),
    "goldstein_price": Objective(_goldstein_price, torch.tensor([[-2, -2], [2, 2]], dtype=torch.float64)),
    "bump": _of(problems.bump),
    "xiong": _of(problems.xiong),
    "noisy_hartmann3": _of(test_functions.Hartmann(3), Noisy, 0.2),
    "gramacy_constrained": _of(test_functions.synthetic.ConstrainedGramacy(), Constrained),
    "branin_currin": _of(test_functions.BraninCurrin(), TwoObjectives),
    "rosenbrock10": _of(test_functions.Rosenbrock(10)),
}
