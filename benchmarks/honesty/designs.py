"""Designs that people bring, on the unit cube. Each takes the number of inputs and a generator."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.stats import qmc

Design = Callable[[int, Generator], np.ndarray]


def _latin(count: int, inputs: int, rng: Generator) -> np.ndarray:
    return qmc.LatinHypercube(inputs, rng=rng).random(count)


def _product(*levels: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*levels)))


def _axes(inputs: int, levels: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The centre, and sweeps of one input at a time through it."""
    sweeps = [np.where(np.arange(inputs) == j, level, centre) for j in range(inputs) for level in levels]
    return np.array([centre, *sweeps])


def grid(inputs: int, rng: Generator) -> np.ndarray:
    return _product(*[np.linspace(0, 1, {2: 6, 3: 4}.get(inputs, 3))] * inputs)


def uneven_grid(inputs: int, rng: Generator) -> np.ndarray:
    """One input is swept finely, at a few settings of the others."""
    counts = rng.permutation({2: [10, 3], 3: [7, 3, 3], 4: [5, 3, 2, 2]}[inputs])
    return _product(*(np.linspace(0, 1, count) for count in counts))


def one_at_a_time(inputs: int, rng: Generator) -> np.ndarray:
    return _axes(inputs, np.linspace(0, 1, 5), rng.uniform(0.3, 0.7, inputs))


def composite(inputs: int, rng: Generator) -> np.ndarray:
    """An inscribed central composite design."""
    corners = _product(*[np.array([0.15, 0.85])] * inputs)
    return np.vstack([corners, _axes(inputs, np.array([0.0, 1.0]), np.full(inputs, 0.5))])


def box_behnken(inputs: int, rng: Generator) -> np.ndarray:
    points = _product(*[np.array([0, 0.5, 1])] * inputs)
    return points[np.isin((points != 0.5).sum(-1), (0, 2))]


def optimiser(inputs: int, rng: Generator) -> np.ndarray:
    """A few spread runs, and then a walk whose steps shrink."""
    steps = np.geomspace(0.15, 0.002, 7 * inputs)[:, None] * rng.normal(size=(7 * inputs, inputs))
    walk = rng.uniform(0.3, 0.7, inputs) + steps.cumsum(0)
    return np.vstack([_latin(3 * inputs, inputs, rng), np.abs(1 - np.abs(1 - walk))])


def clusters(inputs: int, rng: Generator) -> np.ndarray:
    centres = 0.05 + 0.9 * _latin(3 * inputs, inputs, rng)
    return (centres.repeat(4, 0) + rng.normal(0, 0.015, (12 * inputs, inputs))).clip(0, 1)


def correlated(inputs: int, rng: Generator) -> np.ndarray:
    """Runs in a band about the diagonal."""
    return 0.6 * rng.random((10 * inputs, 1)) + 0.4 * _latin(10 * inputs, inputs, rng)


def two_levels(inputs: int, rng: Generator) -> np.ndarray:
    """A two-level factorial design with a centre point."""
    return np.vstack([_product(*[np.array([0.0, 1.0])] * inputs), np.full(inputs, 0.5)])


def lines(inputs: int, rng: Generator) -> np.ndarray:
    """Fine sweeps along a few straight paths."""
    start, end = _latin(2 * inputs, inputs, rng).reshape(2, inputs, 1, inputs)
    return (start + np.linspace(0, 1, 12)[:, None] * (end - start)).reshape(-1, inputs)


def faces(inputs: int, rng: Generator) -> np.ndarray:
    """Every run has one input at a bound."""
    x = _latin(8 * inputs, inputs, rng)
    x[np.arange(len(x)), rng.integers(inputs, size=len(x))] = rng.integers(2, size=len(x))
    return x


def jittered_grid(inputs: int, rng: Generator) -> np.ndarray:
    """Settings that were met only roughly."""
    x = _product(*[np.linspace(0.02, 0.98, {2: 4, 3: 3}[inputs])] * inputs)
    return x + rng.uniform(-0.01, 0.01, x.shape)


DESIGNS: dict[str, tuple[range, Design]] = {
    "few runs": (range(1, 9), lambda inputs, rng: _latin(4 * inputs + 1, inputs, rng)),
    "Latin hypercube": (range(1, 9), lambda inputs, rng: _latin(10 * inputs, inputs, rng)),
    "inner box": (range(1, 9), lambda inputs, rng: 0.2 + 0.6 * _latin(8 * inputs, inputs, rng)),
    "grid": (range(2, 5), grid),
    "uneven grid": (range(2, 5), uneven_grid),
    "one at a time": (range(2, 9), one_at_a_time),
    "fine sweeps": (range(2, 5), lambda inputs, rng: _axes(inputs, np.linspace(0, 1, 14), np.full(inputs, 0.5))),
    "two levels": (range(3, 6), two_levels),
    "jittered grid": (range(2, 4), jittered_grid),
    "lines": (range(2, 5), lines),
    "faces": (range(2, 9), faces),
    "composite": (range(2, 6), composite),
    "Box-Behnken": (range(3, 6), box_behnken),
    "optimiser": (range(2, 9), optimiser),
    "clusters": (range(2, 9), clusters),
    "correlated": (range(2, 9), correlated),
}
"""Each with the numbers of inputs that it suits."""
