"""A separable kernel at K values of θ as plain arrays, for compiled loops that go all the way from points."""

from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchshp.kernels import loops, products, separable
from torchshp.kernels.families import ExponentialFamily
from torchshp.kernels.values import Values
from torchshp.kernels.warps import REACH, RULE
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled


class CompiledKernel(NamedTuple):
    """An array is empty if the kernel lacks that part."""

    form: ndarray
    share: ndarray  # [K, f]
    rates: ndarray  # [K, d]: the family's rate over each lengthscale
    slope: ndarray  # [K, 2, d], of the warp
    hidden: ndarray  # [K, 2, d]: the direction and the bend, times the rate over their lengthscale

    @classmethod
    def of(
        cls, kernel: separable.SeparableKernel, family: ExponentialFamily, values: Values, inputs: int
    ) -> Self | None:
        """None for a family that the loops do not know, or a kernel with an embedding."""
        if (form := products.compiled_form(family)) is None or hasattr(kernel, "embedding"):
            return None
        rates = family.rate / kernel.raw_lengthscale_constraint.transform(values["raw_lengthscale"])[:, 0]
        count = len(rates)
        hidden = none = np.zeros((count, 0, inputs))
        if hasattr(kernel, "hidden"):
            both = np.concatenate([jit.as_array(values[f"hidden.raw_{name}"]) for name in ("direction", "bend")], 1)
            hidden = both * jit.as_array(family.rate / values["hidden.raw_length"].exp())
        share = separable.shares(kernel, values)
        return cls(
            form,
            jit.as_array(products.flat_shares(share, count)),
            jit.as_array(rates.expand(count, inputs)),
            jit.as_array(values.get("warp.raw_slope", none)),
            hidden,
        )

    def features(self, x: Tensor, columns: int) -> tuple[Tensor, Tensor]:
        """The features [K, f, columns] of points [K, n, d], and their ranges [K, f, 2]."""
        size = x.shape[2] + (self.hidden.shape[1] > 0)
        found = x.new_zeros(len(x), size, columns), x.new_empty(len(x), size, 2)
        jit.run(_tabulate, len(x), 20 * x[0].numel(), self, x, *found)
        return found


@compiled
def _tabulate(start: int, stop: int, kernel: CompiledKernel, x: ndarray, out: ndarray, ranges: ndarray) -> None:
    for k in range(start, stop):
        features(kernel, k, x[k], out[k])
        loops.find_ranges(out[k], ranges[k])


@compiled
def features(kernel: CompiledKernel, k: int, x: ndarray, u: ndarray) -> None:
    """`separable.features` of the points [m, d], times the rate. u starts as zeros. The last point fills its end."""
    m, inputs = x.shape
    columns = u.shape[1]
    for j in range(inputs):
        for i in range(columns):
            u[j, i] = x[min(i, m - 1), j]
    if kernel.slope.shape[1]:
        warped = np.zeros((1, columns))
        for j in range(inputs):
            loops.warp_input(RULE, REACH, kernel.slope[k, 0, j], kernel.slope[k, 1, j], u[j], warped)
            for i in range(columns):
                u[j, i] = warped[0, i]
    for j in range(inputs):
        if kernel.hidden.shape[1]:
            for i in range(columns):
                t = 2 * u[j, i] - 1
                near = min(max(t, -REACH), REACH)
                u[inputs, i] += kernel.hidden[k, 0, j] * t + kernel.hidden[k, 1, j] * near * (2 * t - near)
        for i in range(columns):
            u[j, i] *= kernel.rates[k, j]


@compiled
def cross(kernel: CompiledKernel, k: int, x: ndarray, u: ndarray, ranges: ndarray) -> ndarray:
    """[m, n]: the correlations of the points [m, d] with those whose features, and their ranges, are given."""
    own = np.zeros((len(u), len(x)))
    features(kernel, k, x, own)
    result = np.empty((len(x), u.shape[1]))
    sums = np.empty(u.shape[1])
    for i in range(len(x)):
        loops.correlate(kernel.form, kernel.share[k], own, i, u, ranges, loops.START, result[i], sums)
    return result
