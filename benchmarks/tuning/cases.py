"""What the policy is tuned on: tables of real runs, formulas, and formulas on everyday designs."""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.accuracy import cases as accuracy
from benchmarks.accuracy.simulators import SIMULATORS
from benchmarks.honesty.designs import DESIGNS
from torchshp.problems import PROBLEMS, Problem

TEST_POINTS = 400
_RUNS = {"few runs": (4, 16, 100), "usual runs": (10, 40, 200)}  # for each input, at least and at most
_ON_EVERY_DESIGN = ("currin", "ridges", "resonance", "curved", "shock", "call_option", "reaction", "borehole")


class Case(NamedTuple):
    """One fit, or a batch of replicates."""

    group: str  # Each group counts equally.
    simulator: str  # Simulators are left out whole.
    x: Any
    y: np.ndarray
    x_test: Any
    y_test: np.ndarray


def _generator(*words: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(" ".join(map(str, words)).encode()))


def tables(folder: Path, splits: int) -> Iterator[Case]:
    """Each CSV file has its inputs first. Its last column is the output, unless the folder's index.json says more.

    That has an entry for each table, such as `"wing": {"inputs": 6, "cases": ["lift", "drag"]}`.
    """
    index = json.loads(path.read_text()) if (path := folder / "index.json").exists() else {}
    for path in sorted(folder.glob("*.csv")):
        table = pd.read_csv(path)
        entry = index.get(path.stem, {"inputs": table.shape[1] - 1, "cases": table.columns[-1:]})
        for output in entry["cases"]:
            runs = table.dropna(subset=[output])
            x, y = runs.iloc[:, : entry["inputs"]], runs[output].to_numpy(float)
            for group, train, test in _splits(x, splits, _generator(path.stem, output)):
                yield Case(group, path.stem, x.iloc[train], y[train], x.iloc[test], y[test])


def _splits(x: pd.DataFrame, count: int, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Random runs, and for a table that is a full sweep, a few evenly spread levels of each input too."""
    for group, (each, least, most) in _RUNS.items():
        size = min(int(np.clip(each * x.shape[1], least, most)), int(0.6 * len(x)))
        for _ in range(count):
            order = rng.permutation(len(x))
            yield group, order[:size], order[size : size + TEST_POINTS]
    if x.nunique().astype(float).prod() < 2 * len(x) and x.nunique().min() > 4:
        for levels in range(3, 8 - x.shape[1]):
            is_kept = x.apply(_is_on_levels, count=levels).all(axis=1).to_numpy()
            yield "sweeps", np.flatnonzero(is_kept), rng.permutation(np.flatnonzero(~is_kept))[:TEST_POINTS]


def _is_on_levels(column: pd.Series, count: int) -> pd.Series:
    levels = np.unique(column)
    return column.isin(levels[np.linspace(0, len(levels) - 1, count).round().astype(int)])


def formulas(replicates: int) -> Iterator[Case]:
    for name, x, y, x_test, y_test in accuracy.built_in(replicates):
        yield Case("formulas", name, x, y, x_test[:, :TEST_POINTS], y_test[:, :TEST_POINTS])


def designs(replicates: int) -> Iterator[Case]:
    problems = PROBLEMS | {problem.name: problem for problem, _ in SIMULATORS}
    for kind, (sizes, _) in DESIGNS.items():
        for name in _ON_EVERY_DESIGN:
            if problems[name].num_inputs in sizes:
                rng = _generator(kind, name)
                each = [_on_design(problems[name], kind, rng) for _ in range(replicates)]
                yield Case("designs", name, *map(np.stack, zip(*each, strict=True)))


def _on_design(problem: Problem, kind: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each replicate sees its own part of the box, so that a fixed design meets a different response."""
    inputs = problem.num_inputs
    width = rng.uniform(0.6, 1, inputs)
    corner = rng.uniform(0, 1 - width)
    x, x_test = DESIGNS[kind][1](inputs, rng), rng.random((TEST_POINTS, inputs))
    y, y_test = (problem(problem.from_unit(corner + width * each)).numpy() for each in (x, x_test))
    return x, y, x_test, y_test
