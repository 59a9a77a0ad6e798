"""The functions to minimise, on the unit cube, with their least values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch import test_functions
from scipy import optimize
from torch import Tensor

from torchshp import problems


@dataclass(frozen=True)
class Objective:
    function: Callable[[Tensor], Tensor]
    bounds: Tensor

    @property
    def size(self) -> int:
        return self.bounds.shape[-1]

    def __call__(self, unit: Tensor) -> Tensor:
        return self.function(self.bounds[0].lerp(self.bounds[1], unit))

    def minimum(self) -> float:
        """By local searches from the best of many points, since published values are rounded."""
        points = torch.quasirandom.SobolEngine(self.size, scramble=True, seed=0).draw(2**16, dtype=torch.float64)

        def value(unit: np.ndarray) -> float:
            return float(self(torch.as_tensor(unit)[None]))

        starts, box = points[self(points).argsort()[:10]].numpy(), [(0, 1)] * self.size
        return min(optimize.minimize(value, start, bounds=box, tol=1e-14).fun for start in starts)


def _goldstein_price(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def _of(problem: test_functions.SyntheticTestFunction | problems.Problem) -> Objective:
    return Objective(problem, problem.bounds)


OBJECTIVES = {
    "branin": _of(test_functions.Branin()),
    "hartmann3": _of(test_functions.Hartmann(3)),
    "hartmann6": _of(test_functions.Hartmann(6)),
    "ackley2": _of(test_functions.Ackley(2)),
    "six_hump_camel": _of(test_functions.SixHumpCamel()),
    "goldstein_price": Objective(_goldstein_price, torch.tensor([[-2, -2], [2, 2]], dtype=torch.float64)),
    "bump": _of(problems.bump),
    "xiong": _of(problems.xiong),
}
