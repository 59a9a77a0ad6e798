"""Calling a simulator so that a failure costs only the run that failed."""

import math
from collections.abc import Callable

from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike

Simulator = Callable[[Tensor], ArrayLike]
"""From points [k, d] to k outputs."""


def simulate(simulator: Simulator, x: Tensor) -> list[float | str]:
    """For each of the points [k, d], its output or the reason why there is none."""
    try:
        output = simulator(x.clone())
    except Exception as error:
        if len(x) == 1:
            return [f"{type(error).__name__}: {error}"]
        return [outcome for point in x.split(1) for outcome in simulate(simulator, point)]
    if output is None:
        return ["The simulator returned None."] * len(x)
    y = data.as_tensor(output, "The simulator's output")
    if y.numel() != len(x):
        raise ValueError(
            f"The simulator got points of shape {list(x.shape)} and returned shape {list(y.shape)}. It must return one "
            "number for each row."
        )
    return [value if math.isfinite(value) else f"The simulator returned {value}." for value in y.flatten().tolist()]
