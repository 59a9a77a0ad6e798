"""Maximin Latin hypercubes, by exchanges within a column that lower Morris and Mitchell's Σ distance⁻¹⁶.

SciPy's own optimisers lower the discrepancy, or give up the Latin property. All designs of a batch move at once.
"""

import numpy as np

from torchshp.numerics import memory

_RIVALS = 12
_MOST_STEPS = 4000


def maximin_ranks(count: int, inputs: int, generators: list[np.random.Generator]) -> np.ndarray:
    """[B, count, inputs], each column a permutation of 0, ..., count − 1, with a design for each generator."""
    size = memory.capacity(_RIVALS * (_MOST_STEPS + 8 * count))
    pieces = memory.pieces(len(generators), size)
    return np.concatenate([_search(count, inputs, generators[piece]) for piece in pieces]).astype(np.int64)


def _search(count: int, inputs: int, generators: list[np.random.Generator]) -> np.ndarray:
    ordered = np.tile(np.arange(count, dtype=np.float64)[:, None], inputs)
    ranks = np.stack([rng.permuted(ordered, axis=0) for rng in generators])
    if count > 2 and inputs > 1:
        steps = min(_MOST_STEPS, 500 + 10 * count * inputs)
        chosen = np.stack([rng.integers(count, size=(steps, _RIVALS)) for rng in generators], 1)
        for step, rows in enumerate(chosen):
            _exchange(ranks, rows, step % inputs)
    return ranks


def _exchange(ranks: np.ndarray, rows: np.ndarray, column: int) -> None:
    """Swap the entry in `column` of the most crowded of `rows`, [B, K], with whichever other's helps most, if any."""
    member = np.arange(len(ranks))
    rival = np.arange(rows.shape[1])
    points = ranks[member[:, None], rows]
    norms = np.einsum("bnd,bnd->bn", ranks, ranks)
    squares = norms[member[:, None], rows, None] + norms[:, None] - 2 * points @ ranks.swapaxes(1, 2)  # Whole numbers.
    squares[member[:, None], rival, rows] = np.inf
    crowding = _crowding(squares)
    worst = crowding.argmax(1)
    row = rows[member, worst]

    along = np.square(points[..., column, None] - ranks[:, None, :, column])
    change = along - along[member, worst, None]
    change[member[:, None], rival, rows] = change[member, :, row] = 0  # The pair's own distance stays.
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
