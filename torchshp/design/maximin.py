"""Maximin Latin hypercubes, by exchanges within a column that lower Morris and Mitchell's Σ distance⁻¹⁶.

Greedy exchanges give a fair design, and simulated annealing then improves it. SciPy's own optimisers lower the
discrepancy, or give up the Latin property.
"""

import math
from functools import cache

import numpy as np

from torchshp.numerics import jit, memory
from torchshp.numerics.jit import compiled

_CANDIDATES = 12
_MOST_STEPS = 4000
_SWEEPS = 300  # steps of annealing for each pair of runs
_MOST_WORK = 500_000_000  # steps × runs, which takes about a second
_OVERHEAD = 40  # of a step, in runs
_HOT, _COLD = 2.0, 0.08  # temperatures, over the mean energy of a run for each input
_GOOD = 0.94  # of the best lattice's squared separation. An annealed design is kept if it has that.
_MORE_POINTS = 8
_PERIODS = 6
_MODULUS = 2**31 - 1


def maximin_ranks(count: int, inputs: int, generators: list[np.random.Generator]) -> np.ndarray:
    """[B, count, inputs], each column a permutation of 0, ..., count − 1, with a design for each generator."""
    ranks = greedy_ranks(count, inputs, generators).astype(np.float64)
    if count > 2 and inputs > 1:
        steps = min(_SWEEPS * count * count, _MOST_WORK // (count + _OVERHEAD))
        seeds = np.array([rng.integers(1, 2**31 - 1) for rng in generators])
        jit.run(_anneal, len(ranks), steps * count, steps, seeds, ranks)
    if count > 8 and inputs == 2:
        lattices = _lattices(count)
        for design, rng in zip(ranks, generators, strict=True):
            if _separation(design[design[:, 0].argsort(), 1]) < _GOOD * _separation(lattices[0]):
                lattice = np.c_[np.arange(count), lattices[rng.integers(len(lattices))]]
                design[:] = rng.permutation(np.where(rng.random(2) < 0.5, lattice, count - 1 - lattice))[
                    :, rng.permutation(2)
                ]
    return ranks.astype(np.int64)


def _separation(heights: np.ndarray) -> float:
    """The least squared distance among the points (i, heights[i]). It is under twice their number."""
    lags = range(1, min(len(heights), math.isqrt(2 * len(heights)) + 1))
    return min(lag**2 + np.abs(heights[lag:] - heights[:-lag]).min() ** 2 for lag in lags)


@cache
def _lattices(count: int) -> list[np.ndarray]:
    """The best periodic designs in two dimensions, best first, after van Dam, Husslage, den Hertog and Melissen (2007).

    Annealing cannot find their regularity among many runs.
    """
    found = []
    for modulus in range(count, count + _MORE_POINTS):
        lags = np.arange(1, math.isqrt(2 * modulus) + 1)
        periods = np.arange(2, modulus // 2 + 1)
        rises = periods[:, None] * lags % modulus
        on_torus = (lags**2 + np.minimum(rises, modulus - rises) ** 2).min(1)
        for period in periods[np.argsort(-on_torus, kind="stable")[:_PERIODS]]:
            for first in (0, 1):
                heights = period * np.arange(first, first + count) % modulus
                found.append(heights.argsort(kind="stable").argsort())
    separations = np.array([_separation(heights) for heights in found])
    return [found[i] for i in np.argsort(-separations, kind="stable") if separations[i] >= _GOOD * separations.max()]


def greedy_ranks(count: int, inputs: int, generators: list[np.random.Generator]) -> np.ndarray:
    """The same before any annealing. All designs of a batch move at once."""
    size = memory.capacity(_CANDIDATES * (_MOST_STEPS + 8 * count))
    pieces = memory.pieces(len(generators), size)
    return np.concatenate([_search(count, inputs, generators[piece]) for piece in pieces]).astype(np.int64)


def _search(count: int, inputs: int, generators: list[np.random.Generator]) -> np.ndarray:
    ordered = np.tile(np.arange(count, dtype=np.float64)[:, None], inputs)
    ranks = np.stack([rng.permuted(ordered, axis=0) for rng in generators])
    if count > 2 and inputs > 1:
        steps = min(_MOST_STEPS, 500 + 10 * count * inputs)
        chosen = np.stack([rng.integers(count, size=(steps, _CANDIDATES)) for rng in generators], 1)
        for step, rows in enumerate(chosen):
            _exchange(ranks, rows, step % inputs)
    return ranks


def _exchange(ranks: np.ndarray, rows: np.ndarray, column: int) -> None:
    """Swap the entry in `column` of the most crowded of `rows`, [B, K], with whichever other's helps most, if any."""
    member = np.arange(len(ranks))
    swap = np.arange(rows.shape[1])
    points = ranks[member[:, None], rows]
    norms = np.einsum("bnd,bnd->bn", ranks, ranks)
    squares = norms[member[:, None], rows, None] + norms[:, None] - 2 * points @ ranks.swapaxes(1, 2)  # Whole numbers.
    squares[member[:, None], swap, rows] = np.inf
    crowding = _crowding(squares)
    worst = crowding.argmax(1)
    row = rows[member, worst]

    along = np.square(points[..., column, None] - ranks[:, None, :, column])
    change = along - along[member, worst, None]
    change[member[:, None], swap, rows] = change[member, :, row] = 0  # The pair's own distance stays.
    after = _crowding(squares[member, worst, None] + change) + _crowding(squares - change)
    gain = crowding[member, worst, None] + crowding - after
    partner = np.where(gain.max(1) > 0, rows[member, gain.argmax(1)], row)
    values = ranks[..., column]
    values[member, row], values[member, partner] = values[member, partner], values[member, row]


def _crowding(squares: np.ndarray) -> np.ndarray:
    powers = 1 / squares
    for _ in range(3):
        powers *= powers
    return powers.sum(-1)


@compiled
def _energy(square: float) -> float:
    power = 1 / square
    power *= power
    power *= power
    return power * power


@compiled
def _anneal(start: int, stop: int, steps: int, seeds: np.ndarray, designs: np.ndarray) -> None:
    """A task is one design. Most steps exchange ranks that are close, which moves two runs a little."""
    for task in range(start, stop):
        ranks = designs[task].T.copy()
        inputs, count = ranks.shape
        holder = np.empty((inputs, count), np.int64)
        squares = np.zeros((count, count))
        for j in range(inputs):
            for a in range(count):
                holder[j, int(ranks[j, a])] = a
                for b in range(count):
                    squares[a, b] += (ranks[j, a] - ranks[j, b]) ** 2
        total = 0.0
        for a in range(count):
            squares[a, a] = 1e30
            for b in range(a):
                total += _energy(squares[a, b])

        state = seeds[task]
        reach = max(2.0, 0.5 * count ** (1 - 1 / inputs))
        heat = _HOT / inputs * min(1.0, steps / (20.0 * count * count)) ** 2
        cooling = (_COLD / _HOT) ** (1 / steps)
        for step in range(steps):
            heat *= cooling
            state = state * 48271 % _MODULUS  # Park and Miller's generator, which is the same on every machine
            j = step % inputs
            low = state % count
            high = low + 1 + int(reach * (state // count % 1024 / 1024) ** 2)
            if high >= count:
                continue
            a, b = holder[j, low], holder[j, high]
            between = squares[a, b]
            squares[a, b] = squares[b, a] = 1e30
            rise = 0.0
            for c in range(count):
                change = (high - low) * (high + low - 2 * ranks[j, c])
                rise += _energy(squares[a, c] + change) - _energy(squares[a, c])
                rise += _energy(squares[b, c] - change) - _energy(squares[b, c])
            state = state * 48271 % _MODULUS
            if rise < -heat * total / count * math.log(state / _MODULUS):
                for c in range(count):
                    change = (high - low) * (high + low - 2 * ranks[j, c])
                    squares[a, c] += change
                    squares[b, c] -= change
                for c in range(count):
                    squares[c, a], squares[c, b] = squares[a, c], squares[b, c]
                ranks[j, a], ranks[j, b] = high, low
                holder[j, low], holder[j, high] = b, a
                total += rise
            squares[a, b] = squares[b, a] = between
        designs[task] = ranks.T
