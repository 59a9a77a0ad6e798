"""A separable kernel as plain arrays, for compiled loops that go all the way from θ and points to correlations."""

from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.kernels import loops, products, separable
from torchshp.kernels.embedding import PLANE
from torchshp.kernels.families import ExponentialFamily
from torchshp.kernels.values import Values
from torchshp.kernels.warps import REACH, RULE
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled, in_place, inner
from torchshp.numerics.loops import add_multiple, scale
from torchshp.numerics.matrices import add
from torchshp.space.topology import CORNER, Topology

ABSENT = -1
_FEATURE = np.dtype(
    [
        (name, np.int64)
        for name in ("lengthscale", "share", "apart", "slope", "curve", "direction", "bend", "place", "levels", "plane")
    ]
)
"""Where a feature's parameters are in θ. The features are those of `separable.features`.

`slope` and `curve` are the warp's, and `direction` and `bend` say what it adds to the projection. The indicator of a
level adds to the features from `plane` on, by the entries `place` and `place + levels`.
"""
Places = tuple[tuple[str, int, int], ...]
"""Each parameter's name, and where it starts and stops in θ."""


class CompiledKernel(NamedTuple):
    """Points reach it as `Topology.spread` gives them."""

    form: ndarray
    rate: float
    features: ndarray  # [f], of `_FEATURE`

    @classmethod
    def of(cls, kernel: separable.SeparableKernel, places: Places, inputs: int) -> Self | None:
        """None for a family that the loops do not know."""
        family = kernel.family
        if not isinstance(family, ExponentialFamily) or (form := products.compiled_form(family)) is None:
            return None
        topology = kernel.embedding.topology if hasattr(kernel, "embedding") else Topology(inputs)
        parents = getattr(kernel, "embedding", topology).parents
        return cls(form, family.rate, _features(places, topology, tuple(parents)))


NO_KERNEL = CompiledKernel(np.zeros(0), 0.0, np.zeros(0, _FEATURE))


class KernelAt(NamedTuple):
    """A kernel at K values of its own parameters."""

    kernel: CompiledKernel
    theta: ndarray  # [K, P], with the logarithms of the lengthscales whatever their constraint

    @classmethod
    def of(cls, kernel: separable.SeparableKernel, values: Values, inputs: int) -> Self | None:
        logs = {"raw_lengthscale": kernel.raw_lengthscale_constraint.transform(values["raw_lengthscale"]).log()}
        parts = [each.flatten(1) for each in {**values, **logs}.values()]
        ends = [0, *accumulate(each.shape[1] for each in parts)]
        found = CompiledKernel.of(kernel, tuple(zip(values, ends, ends[1:], strict=False)), inputs)
        return None if found is None else cls(found, jit.as_array(torch.cat(parts, 1)))


def coordinates(topology: Topology, x: Tensor) -> ndarray:
    return jit.as_array(topology.spread(x))


@lru_cache(maxsize=256)
def _features(places: Places, topology: Topology, inputs_of_features: tuple[int, ...]) -> ndarray:
    entries = {name: np.arange(start, stop) for name, start, stop in places}
    spread = len(topology.parents)
    parents = list(inputs_of_features)
    table = np.full(len(parents) + ("hidden.raw_length" in entries), ABSENT, _FEATURE)
    table["lengthscale"][: len(parents)] = np.resize(entries["raw_lengthscale"], topology.inputs)[parents]
    if "raw_share" in entries:
        table["share"][: len(parents)] = entries["raw_share"][parents]
    if "warp.raw_slope" in entries:
        lines = table[: len(topology.lines)]
        lines["slope"], lines["curve"] = entries["warp.raw_slope"].reshape(2, -1)[:, topology.lines]
    if "hidden.raw_length" in entries:
        table["lengthscale"][-1:] = entries["hidden.raw_length"]
        table["direction"][:spread] = entries["hidden.raw_direction"]
        table["bend"][:spread] = entries["hidden.raw_bend"]
    if "embedding.raw_place" in entries:
        counts = list(topology.simplices.values())
        levels = table[spread - sum(counts) : spread]
        levels["apart"] = entries["embedding.raw_apart"].repeat(counts)
        levels["place"] = entries["embedding.raw_place"][: len(levels)]
        levels["levels"] = len(levels)
        levels["plane"] = (spread + PLANE * np.arange(len(counts))).repeat(counts)
    return table


@in_place
def rate_of(kernel: CompiledKernel, theta: ndarray, j: int) -> float:
    """The family's rate over the lengthscale of a feature."""
    return kernel.rate * np.exp(-theta[kernel.features[j].lengthscale])


@inner
def shares(kernel: CompiledKernel, theta: ndarray) -> ndarray:
    """`separable.shares`, or nothing unless it is additive."""
    result = np.empty(len(kernel.features) if kernel.features[0].share != ABSENT else 0)
    for j in range(len(result)):
        entry = kernel.features[j].share
        result[j] = separable.GREATEST_SHARE / (1.0 if entry == ABSENT else 1 + np.exp(-theta[entry]))
    return result


@inner
def warped(kernel: CompiledKernel, theta: ndarray, x: ndarray, columns: int, layers: int) -> ndarray:
    """[coordinates, layers, columns]: the points after any warp, and with three layers their derivatives by it.

    The last point fills the end.
    """
    result = np.zeros((x.shape[1], layers, columns))
    given = np.empty(columns)
    for j in range(x.shape[1]):
        feature = kernel.features[j]
        for i in range(columns):
            given[i] = x[min(i, len(x) - 1), j]
        if feature.slope == ABSENT:
            add_multiple(result[j, 0], 1.0, given)
        else:
            loops.warp_input(RULE, REACH, theta[feature.slope], theta[feature.curve], given, result[j])
    return result


@inner
def features(kernel: CompiledKernel, theta: ndarray, points: ndarray) -> ndarray:
    """[f, columns]: `separable.features` times the family's rate, of points as `warped` gives them."""
    u = np.zeros((len(kernel.features), points.shape[2]))
    for j in range(len(points)):
        feature = kernel.features[j]
        z = points[j, 0]
        add_multiple(u[j], 1.0 if feature.apart == ABSENT else np.exp(theta[feature.apart]), z)
        for axis in range(0 if feature.plane == ABSENT else PLANE):
            add_multiple(u[feature.plane + axis], theta[feature.place + axis * feature.levels] / CORNER, z)
        if feature.direction != ABSENT:
            direction, bend = theta[feature.direction], theta[feature.bend]
            projection = u[-1]
            for i in range(len(z)):
                t = 2 * z[i] - 1
                near = min(max(t, -REACH), REACH)
                projection[i] += direction * t + bend * near * (2 * t - near)
    for j in range(len(u)):
        scale(u[j], rate_of(kernel, theta, j))
    return u


@inner
def features_of(kernel: CompiledKernel, theta: ndarray, x: ndarray, columns: int) -> ndarray:
    return features(kernel, theta, warped(kernel, theta, x, columns, 1))


@compiled
def tabulate(start: int, stop: int, kernel: CompiledKernel, theta: ndarray, x: ndarray, out: ndarray) -> None:
    """The features of points [K, n, coordinates]. `out` starts as zeros."""
    for k in range(start, stop):
        add(out[k], 1.0, features_of(kernel, theta[k], x[k], out.shape[2]))


@inner
def cross(kernel: CompiledKernel, theta: ndarray, left: ndarray, right: ndarray) -> ndarray:
    """The correlations between two sets of points, given their features."""
    share = shares(kernel, theta)
    ranges = loops.ranges_of(right)
    result = np.empty((left.shape[1], right.shape[1]))
    sums = np.empty(right.shape[1])
    for i in range(len(result)):
        loops.correlate(kernel.form, share, left, i, right, ranges, 0, result[i], sums)
    return result
