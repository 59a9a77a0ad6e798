"""What a design's runs have in common: clusters of near neighbours, and levels of an input. All is on the unit cube."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from torchshp.numerics.probes import probes

_PROBES = 256
_NEAR = 0.25  # Runs are near if they are closer than this share of a new point's usual distance from the runs.
_LARGEST_SHARE = 0.7  # of the runs that a fold may remove


def unit_cube(x: np.ndarray) -> np.ndarray:
    """The runs [n, d] scaled by their own range, without the inputs that never vary."""
    width = np.ptp(x, axis=0)
    return (x - x.min(0))[:, width > 0] / width[width > 0]


def clusters(unit: np.ndarray) -> np.ndarray:
    """[n]: each run's cluster, numbered in order of appearance. A cluster is a run and those near it."""
    if unit.shape[1] == 0:
        return np.zeros(len(unit), dtype=int)
    tree = cKDTree(unit)
    gap = np.median(tree.query(probes(_PROBES, unit.shape[1]))[0])
    company = tree.query_ball_point(unit, _NEAR * gap, return_length=True)
    cluster = np.where(company > 1, -1, np.arange(len(unit)))
    for leader in np.argsort(-company, kind="stable"):
        if cluster[leader] < 0:
            runs = np.array(tree.query_ball_point(unit[leader], _NEAR * gap))
            cluster[runs[cluster[runs] < 0]] = leader
    return pd.factorize(cluster)[0]


def without_near_repeats(unit: np.ndarray) -> np.ndarray:
    """The positions of one run of each cluster, if the clusters stand well apart, and otherwise of all the runs."""
    cluster = clusters(unit)
    first = np.unique(cluster, return_index=True)[1]
    if not 2 < len(first) < len(unit):
        return np.arange(len(unit))
    within = np.quantile(np.linalg.norm(unit - unit[first[cluster]], axis=1), 0.9)
    between = np.median(cKDTree(unit[first]).query(unit[first], 2)[0][:, 1])
    return first if within < _NEAR * between else np.arange(len(unit))


def levels(values: np.ndarray) -> np.ndarray:
    """[n]: each run's level of one input, numbered upwards. Values that are near one another are one level."""
    order = values.argsort(kind="stable")
    gaps = np.diff(values[order])
    usual_distance = np.square(gaps).sum() / 4
    level = np.empty(len(values), dtype=int)
    level[order] = np.r_[0, (gaps > _NEAR * usual_distance).cumsum()]
    return level


class Folds(NamedTuple):
    """Each run is predicted by one fold, which removes it, and may remove others that would give it away."""

    fold: np.ndarray  # [n]
    removed: np.ndarray  # [F, n]
    on_levels: int  # How many runs leave with all that share a level with them
    clustered: int  # How many leave with others that are near them, but not at the same place


_NO_FOLDS = Folds(np.zeros(0, dtype=int), np.zeros((1, 0), dtype=bool), 0, 0)


def make_folds(unit: np.ndarray, count: int, seed: int, is_stepped: np.ndarray | bool = False) -> Folds:
    """At most `count` folds in which a run is predicted as a new point is: with no run near it or on its level.

    New points do share the levels of an input that `is_stepped`.
    """
    cluster = clusters(unit)
    leaders = np.unique(cluster, return_index=True)[1]
    is_apart = (unit != unit[leaders[cluster]]).any(1)
    clustered = int(np.isin(cluster, cluster[is_apart]).sum())
    level = np.array([levels(column) for column in unit[leaders].T], dtype=int).reshape(-1, len(leaders))
    distinct = level.max(1, initial=0) + 1
    is_swept = (distinct >= 3) & (distinct <= len(leaders) / 2) & np.logical_not(is_stepped)
    swept = sorted(np.flatnonzero(is_swept), key=lambda column: -distinct[column])
    free = int((distinct > len(leaders) / 2).sum())
    while True:
        groups, chosen = _groups(level[swept], free, seed)
        home = deal(np.bincount(chosen), count, seed)
        leaves_in = np.where(groups < 0, -1, home[groups])
        removed = np.array([(leaves_in == fold).any(0) for fold in range(home.max() + 1)])
        if not swept or removed.mean(1).max() <= _LARGEST_SHARE:
            on_levels = int((np.bincount(groups[groups >= 0]) > 1)[chosen][cluster].sum())
            return Folds(home[chosen][cluster], removed[:, cluster], on_levels, clustered)
        swept.pop()


def folds_of_each(x: np.ndarray, mask: np.ndarray, count: int, seed: int, stepped: Sequence[int] = ()) -> list[Folds]:
    """The folds of each member of x, [B, n, d]. A masked run is in no fit, so any fold can predict it."""
    found = []
    for runs, counts in zip(x, mask, strict=True):
        own = _NO_FOLDS
        if counts.any():
            is_stepped = np.isin(np.flatnonzero(np.ptp(runs[counts], axis=0) > 0), stepped)
            own = _by_sites(unit_cube(runs[counts]), count, seed, is_stepped)
        fold = np.arange(len(runs)) % len(own.removed)
        fold[counts] = own.fold
        removed = np.zeros((len(own.removed), len(runs)), dtype=bool)
        removed[:, counts] = own.removed
        found.append(own._replace(fold=fold, removed=removed))
    return found


def _by_sites(unit: np.ndarray, count: int, seed: int, is_stepped: np.ndarray) -> Folds:
    """`make_folds`, at the cost of the distinct runs if most are replicates."""
    distinct, site = np.unique(unit, axis=0, return_inverse=True)
    if 2 * len(distinct) > len(unit):
        return make_folds(unit, count, seed, is_stepped)
    fold, removed, on_levels, clustered = make_folds(distinct, count, seed, is_stepped)
    each = len(unit) // len(distinct)
    return Folds(fold[site.ravel()], removed[:, site.ravel()], on_levels * each, clustered * each)


def _groups(level: np.ndarray, free: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups to remove that each run is in, [k + 1, n] with -1 for none, and the one [n] that serves it.

    `level` is [k, n], for the swept inputs. The last row is for a run that leaves alone.
    A run takes one input at random, and leaves with all that share its level of it, or alone if that is one of the
    `free` inputs. Inner levels come first, because removing an outer one asks for an extrapolation.
    """
    swept, n = level.shape
    size = np.array([np.bincount(row)[row] for row in level]).reshape(level.shape)
    is_outer = (level == 0) | (level == level.max(1, keepdims=True, initial=0))
    variates = np.random.default_rng(seed).random((swept + free, n))
    # Runs with no inner level all take the first input, so that they need few folds.
    cost = np.where(is_outer, 1 + np.arange(swept)[:, None], variates[:swept])
    cost[size > n / 2] = np.inf
    alone = variates[swept:].min(0, initial=swept + 1)
    choice = np.vstack([cost, alone]).argmin(0)
    key = np.vstack([level, np.arange(n)]) + n * np.arange(swept + 1)[:, None]
    chosen, keys = pd.factorize(key[choice, np.arange(n)])
    group = np.full(key.size, -1)
    group[keys] = np.arange(len(keys))
    return group[key], chosen


def deal(sizes: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each group's fold, which is the smallest so far. The largest groups go first, and equal ones at random."""
    load = np.zeros(count)
    fold = np.empty_like(sizes)
    for group in np.lexsort((np.random.default_rng(seed).random(len(sizes)), -sizes)):
        fold[group] = load.argmin()
        load[fold[group]] += sizes[group]
    return fold
