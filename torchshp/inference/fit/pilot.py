"""The search on many runs, where each step is expensive: exact fits to ever more of them lead the way."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort, Start, climb, search
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.layout import Layout
from torchshp.inference.solvers.dense import DenseSolver
from torchshp.numerics.quasi_newton import Search

RUNS = 250
"""Of the first pilot fit. A second has four times as many, if there are more still."""


def lead(problem: Problem, effort: Effort) -> Start:
    """Where the search on all the runs starts."""
    n = _most_runs(problem)
    first = search(_thinned(problem, RUNS), None, effort)
    if n <= RUNS:
        return Start(first.point, first.memo, first.inverse_hessian)
    size = 4 * RUNS if n > 6 * RUNS else n
    start = Start(_revive(problem.structure.layout, first.point), first.memo, first.inverse_hessian * RUNS / size)
    if size == n:
        return start
    second = refine(_thinned(problem, size), start, effort)
    return Start(second.point, second.memo, second.inverse_hessian * size / n)


def refine(problem: Problem, start: Start, effort: Effort) -> Search:
    """Search once. A gain that is small for each run is not worth a pass, least of all over thousands."""
    extra_runs = _most_runs(problem) - RUNS
    runs_for_a_unit = 200 if extra_runs < 10 * RUNS else 20
    return climb(problem, start, effort.no_finer_than(effort.tolerance**0.5 * extra_runs / runs_for_a_unit))


def _most_runs(problem: Problem) -> int:
    return int(problem.observations.counted.sum(-1).max())


def _thinned(problem: Problem, count: int) -> Problem:
    return replace(
        problem, observations=problem.observations.thinned(count, problem.seed), solver=DenseSolver(), cutoff=None
    )


def _revive(layout: Layout, theta: Tensor) -> Tensor:
    """θ with no lengthscale of Z over ten times the shortest.

    A pilot fit gives up an input whose effect is too weak for so few runs. The likelihood is flat in a lengthscale
    that long, so more runs alone would not bring the input back.
    """
    scales = layout.entries("kernel", "raw_lengthscale")
    longest = theta.masked_fill(~scales, torch.inf).amin(-1, keepdim=True) + math.log(10)
    return torch.where(scales, torch.minimum(theta, longest), theta)
