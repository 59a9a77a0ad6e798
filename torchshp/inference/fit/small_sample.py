"""The average information rests on one vector of residuals, so it misleads where the runs say little."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchshp.inference.likelihood.objectives import SmallSamplePosterior
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics.batch import Index, Rows, indices

R = TypeVar("R", bound=Rows)
_FEWEST_RUNS = 20
_FEWEST_FOR_EACH_INPUT = 4
_MOST_INPUTS = 8  # Of many inputs, few matter.


def has_few_runs(problem: Problem) -> Tensor:
    """[B]."""
    inputs = min(problem.observations.x.shape[-1], _MOST_INPUTS)
    return problem.observations.size < max(_FEWEST_RUNS, _FEWEST_FOR_EACH_INPUT * inputs)


def apart(problem: Problem, function: Callable[[Problem, Index], R]) -> R:
    """`function` of some members and their rows, with the small samples given an objective that lacks it."""
    is_small_sample = has_few_runs(problem) if problem.is_small_sample is None else problem.is_small_sample
    if not problem.objective.has_curvature(problem) or not is_small_sample.any():
        return function(problem, slice(None))
    without = replace(problem, objective=SmallSamplePosterior())
    if is_small_sample.all():
        return function(without, slice(None))
    groups = [indices(is_small_sample), indices(~is_small_sample)]
    results = [function(own.take(rows), rows) for own, rows in zip((without, problem), groups, strict=True)]
    return type(results[0]).join(results).take(torch.cat(groups).argsort())
