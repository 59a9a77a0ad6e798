"""Space-filling designs of `count` points in `bounds`, [..., 2, d], as [..., count, d].

`batch_shape` asks for independent replicates. Each has its own stream, so the first ones are the same however many
are asked for.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import stats
from scipy.stats import qmc
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.design.maximin import maximin_ranks

Shape = int | Sequence[int]
Generators = list[np.random.Generator]


def latin_hypercube(count: int, bounds: ArrayLike, *, batch_shape: Shape = (), seed: int = 0) -> Tensor:
    """A random Latin hypercube: each of `count` equal slices of each input holds one point."""

    def unit(inputs: int, generators: Generators) -> np.ndarray:
        return np.stack([qmc.LatinHypercube(inputs, rng=rng).random(count) for rng in generators])

    return _sample(unit, count, bounds, batch_shape, seed)


def maximin_latin_hypercube(count: int, bounds: ArrayLike, *, batch_shape: Shape = (), seed: int = 0) -> Tensor:
    """A Latin hypercube on the slices' centres, arranged to keep its closest points far apart."""

    def unit(inputs: int, generators: Generators) -> np.ndarray:
        return (maximin_ranks(count, inputs, generators) + 0.5) / count

    return _sample(unit, count, bounds, batch_shape, seed)


def sobol(count: int, bounds: ArrayLike, *, batch_shape: Shape = (), seed: int = 0) -> Tensor:
    """The start of a scrambled Sobol sequence, which a larger `count` extends. A power of 2 is the most even."""

    def unit(inputs: int, generators: Generators) -> np.ndarray:
        power = (int(count) - 1).bit_length()
        return np.stack([qmc.Sobol(inputs, rng=rng).random_base2(power)[:count] for rng in generators])

    return _sample(unit, count, bounds, batch_shape, seed)


def boundary_weighted(
    count: int, bounds: ArrayLike, *, uniformity: float = 0.0, batch_shape: Shape = (), seed: int = 0
) -> Tensor:
    """The generalised maximin Latin hypercube of the MUCM report, chapter 4, with more points near the boundary.

    Each input's levels are the quantiles 0, 1/(count − 1), ..., 1 of Beta((1 + a)/2, (1 + a)/2), with a the
    `uniformity`: 0 is the arcsine distribution, and 1 is uniform.
    """
    if not 0 <= uniformity <= 1:
        raise ValueError(f"uniformity must be from 0 (most points near the boundary) to 1 (even); got {uniformity!r}.")

    def unit(inputs: int, generators: Generators) -> np.ndarray:
        shape = (1 + uniformity) / 2
        levels = stats.beta.ppf(np.linspace(0, 1, count) if count > 1 else [0.5], shape, shape)
        return levels[maximin_ranks(count, inputs, generators)]

    return _sample(unit, count, bounds, batch_shape, seed)


def as_shape(batch_shape: Shape) -> tuple[int, ...]:
    sizes = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
    return tuple(data.require_count(size, "Each size in batch_shape") for size in sizes)


def _sample(
    unit: Callable[[int, Generators], np.ndarray], count: int, bounds: ArrayLike, batch_shape: Shape, seed: int
) -> Tensor:
    count = data.require_count(count, "count")
    bounds = data.as_bounds(bounds)
    shape = data.broadcast(batch_shape=as_shape(batch_shape), bounds=bounds.shape[:-2])
    generators = np.random.default_rng(data.require_count(seed, "seed", 0)).spawn(shape.numel())
    points = torch.as_tensor(unit(bounds.shape[-1], generators), device=bounds.device)
    return from_unit(points.reshape(*shape, count, -1), bounds)


def from_unit(unit: Tensor, bounds: Tensor) -> Tensor:
    """Points of the unit cube in the bounds, whose ends are met exactly."""
    return torch.lerp(bounds[..., :1, :], bounds[..., 1:, :], unit)
