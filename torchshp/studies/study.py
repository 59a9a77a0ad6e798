"""Every model on the same replicate designs, in batches."""

import os
from collections.abc import Callable, Mapping, Sequence

import pandas as pd
from torch import Tensor

from torchshp import __version__, data, workers
from torchshp.data import ArrayLike
from torchshp.design import latin_hypercube, sobol
from torchshp.design.fitting import Recipe, require_recipe
from torchshp.numerics import memory
from torchshp.problems import Problem
from torchshp.studies.fingerprint import fingerprint
from torchshp.studies.folder import Columns, Folder
from torchshp.studies.piece import Piece, Score, evaluate, outputs
from torchshp.studies.ratios import KEYS

Sampler = Callable[..., Tensor]
"""Called as `sampler(size, bounds, batch_shape=, seed=)`, like those of `torchshp.design`."""


def run_study(
    problems: Problem | Sequence[Problem],
    models: Mapping[str, Recipe],
    sizes: int | Sequence[int],
    *,
    designs: Mapping[str, Sampler] | None = None,
    replicates: int = 20,
    test: int | ArrayLike = 1024,
    scores: Mapping[str, Score] | None = None,
    seed: int = 0,
    batch_size: int = 10,
    executor: workers.Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    device: workers.Device = None,
) -> pd.DataFrame:
    """A table with the columns problem, design, size, model and replicate, and one for each score.

    Args:
        problems: Each of one output.
        models: By name. Each is called as `model(x, y, mask=, bounds=, seed=)`, and fitted if it is not yet.
        sizes: Numbers of runs.
        designs: By name. Each is called as `design(size, bounds, batch_shape=(replicates,), seed=seed)`. The default
            is `latin_hypercube`.
        replicates: How many designs of each kind and size. Every model sees the same ones.
        test: The test points, [m, d], or how many Sobol points to take in each problem's bounds.
        scores: By name, functions of a prediction and the true outputs, such as `validation.rmse`. The default is
            all that `validation.score` gives.
        seed: Of the designs, the test points and the models.
        batch_size: The most replicates that are fitted as one batch. A batch is what a worker gets and what is saved.
        executor: A `concurrent.futures` executor or a Dask client. The results do not depend on it.
        folder: Keeps each batch as it finishes. The same call goes on from there; other settings are refused.
        device: Where to fit. The default is each worker's GPU, if it has one.
    """
    problems = [problems] if isinstance(problems, Problem) else list(problems)
    sizes = [data.require_count(n, "A size", 2) for n in pd.Series(sizes, dtype=object)]
    designs = {"latin_hypercube": latin_hypercube} if designs is None else designs
    _check(problems, sizes, models=models, designs=designs, **({} if scores is None else {"scores": scores}))
    replicates = data.require_count(replicates, "replicates")
    seed = data.require_count(seed, "seed", 0)
    batch_size = data.require_count(batch_size, "batch_size")
    pieces = [piece for each in problems for piece in _cut(each, designs, sizes, replicates, batch_size, test, seed)]

    store = None
    if folder is not None:
        settings = {"version": __version__, "seed": seed, "sizes": sizes, "replicates": replicates}
        settings |= {"batch_size": batch_size, "test": fingerprint([piece.x_test for piece in pieces])}
        # Problems and designs are known by what they give, and models and scores by how they are made.
        settings["problems"] = {piece.problem.name: fingerprint(piece.y_test) for piece in pieces}
        settings["designs"] = [*designs, fingerprint([piece.x for piece in pieces])]
        for role, named in (("models", models), ("scores", scores or {})):
            settings[role] = [[name, fingerprint(function)] for name, function in named.items()]
        store = Folder(folder, settings)
    results = [store and store.read(position) for position in range(len(pieces))]
    missing = [position for position, columns in enumerate(results) if columns is None]

    def keep(task: int, columns: Columns) -> None:
        results[missing[task]] = columns
        if store is not None:
            store.write(missing[task], columns)

    tasks = [(pieces[position], dict(models), scores, seed, device) for position in missing]
    workers.run(evaluate, tasks, executor, keep, "Running the study")
    table = pd.concat([pd.DataFrame(columns) for columns in results])
    as_first_seen = table.sort_values(KEYS, key=lambda column: pd.Series(pd.factorize(column)[0]))
    return as_first_seen.reset_index(drop=True)


def _check(problems: list[Problem], sizes: list[int], **roles: Mapping[str, Callable]) -> None:
    if not all(isinstance(problem, Problem) for problem in problems):
        raise TypeError("problems must hold torchshp.problems.Problem objects: Problem(name, function, lower, upper).")
    for role, values in (("problems", [problem.name for problem in problems]), ("sizes", sizes)):
        if not values or len(set(values)) < len(values):
            raise ValueError(f"{role} must hold at least one entry and none twice; got {values}.")
    for role, named in roles.items():
        if not (isinstance(named, Mapping) and named and all(isinstance(name, str) for name in named)):
            raise TypeError(f'{role} must be a dict from names to functions, such as {{"name": function}}.')
    for recipe in roles["models"].values():
        require_recipe(recipe)
    if taken := set(roles.get("scores", ())) & set(KEYS):
        raise ValueError(f"A score cannot be called {taken.pop()!r}, which is a column of the table. Rename it.")


def _cut(
    problem: Problem,
    designs: Mapping[str, Sampler],
    sizes: list[int],
    replicates: int,
    batch_size: int,
    test: int | ArrayLike,
    seed: int,
) -> list[Piece]:
    bounds = problem.bounds
    pieces = []
    if getattr(test, "ndim", 0) or isinstance(test, list | tuple):
        x_test = data.as_points(test, problem.num_inputs, bounds.device, name="test")
    else:  # With the designs' own seed, a Sobol design would be part of the test.
        x_test = sobol(data.require_count(test, "test"), bounds, seed=seed + 2**32)
    if x_test.ndim != 2:
        raise ValueError(f"test has shape {list(x_test.shape)}. All replicates share one set of points, [m, d].")
    y_test = outputs(problem, x_test)
    for name, sampler in designs.items():
        for size in sizes:
            x = data.as_tensor(sampler(size, bounds, batch_shape=(replicates,), seed=seed), name, bounds.device)
            if x.shape != (shape := (replicates, size, problem.num_inputs)):
                raise ValueError(
                    f"The design {name} gave points of shape {list(x.shape)}, and must give {list(shape)}."
                )
            for rows in memory.pieces(replicates, batch_size):
                pieces.append(Piece(problem, name, rows.start, x[rows].clone(), x_test, y_test))
    return pieces
