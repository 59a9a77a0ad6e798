"""The work that goes to one worker: a batch of replicates of one problem, design and size, for every model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data, validation, workers
from torchshp.design.fitting import Recipe, fitted
from torchshp.models.results.prediction import Prediction
from torchshp.problems import Problem
from torchshp.studies.folder import Columns

Score = Callable[[Prediction, Tensor], Tensor]
"""From a prediction [R, m] of the test points, and their outputs [m], to a number for each replicate."""


@dataclass(frozen=True)
class Piece:
    problem: Problem
    design: str
    first_replicate: int
    x: Tensor  # [R, n, d]
    x_test: Tensor  # [m, d]
    y_test: Tensor  # [m]


def outputs(problem: Problem, x: Tensor) -> Tensor:
    y = data.as_tensor(problem(x), f"The output of {problem.name}", x.device).detach()
    if y.shape != x.shape[:-1]:
        raise ValueError(
            f"{problem.name} gave outputs of shape {list(y.shape)} at points of shape {list(x.shape)}. A study needs "
            "one number for each point: make a problem of each output."
        )
    data.require_finite(y, f"The output of {problem.name}", "A study needs a finite output everywhere in the bounds.")
    return y


def evaluate(
    piece: Piece, models: Mapping[str, Recipe], scores: Mapping[str, Score] | None, seed: int, device: workers.Device
) -> Columns:
    """The piece's rows of the table."""
    problem = piece.problem
    count, size, _ = piece.x.shape
    given = piece.x, outputs(problem, piece.x), piece.x_test, piece.y_test, problem.bounds
    x, y, x_test, y_test, bounds = (tensor.to(workers.own_device(device)) for tensor in given)
    columns: Columns = {}
    for name, recipe in models.items():
        keys = {"problem": problem.name, "design": piece.design, "size": size, "model": name}
        try:
            model = fitted(recipe, x, y, mask=None, bounds=bounds, seed=seed)
            with torch.no_grad():
                found = _score(model.predict(x_test), y_test, scores)
        except Exception as error:
            error.add_note(f"In the study's piece {keys}, from replicate {piece.first_replicate}.")
            raise
        rows: Columns = {key: [value] * count for key, value in keys.items()}
        rows["replicate"] = list(range(piece.first_replicate, piece.first_replicate + count))
        for key, values in (rows | found).items():
            columns.setdefault(key, []).extend(values)
    return columns


def _score(prediction: Prediction, y: Tensor, scores: Mapping[str, Score] | None) -> Columns:
    if scores is None:
        return {name: value.tolist() for name, value in vars(validation.score(prediction, y)).items()}
    found = {name: data.as_tensor(score(prediction, y), name) for name, score in scores.items()}
    for name, value in found.items():
        if value.shape != prediction.mean.shape[:1]:
            raise ValueError(f"The score {name} has shape {list(value.shape)}. Return one number for each replicate.")
    return {name: value.tolist() for name, value in found.items()}
