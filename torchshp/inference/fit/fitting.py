"""Fitting, as a function. An average, a fold and a refit all call it, and it changes nothing that it is given."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.inference.fit import pilot, small_sample
from torchshp.inference.fit.search import Effort, Start, search
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics import progress


@dataclass(frozen=True)
class Fit:
    """The θ that maximises a problem's objective, for each member."""

    problem: Problem  # with its solver ready for use
    theta: Tensor  # [B, P]
    mode: Tensor  # [B, J], of the latent
    peak: Tensor  # [B]: the objective there
    inverse_hessian: Tensor  # [B, P, P]: the search's own estimate
    metric: Tensor | None  # [B, 1, d]: how much each input matters, if the solver was told
    status: Tensor  # [B], a `Status`
    steps: Tensor  # [B]
    rough: Start | None = None  # where Laplace's approximation peaks, if θ has been polished since


@torch.no_grad()
def fit(problem: Problem, start: Start | None, effort: Effort) -> Fit:
    """Search once from `start`, or from scratch if there is none."""
    metric = None
    if problem.has_many_runs:
        with progress.stages(2, "Fitting") as next_stage:
            start = pilot.lead(problem, effort) if start is None else start
            next_stage()
            metric = problem.structure.metric(start.theta, problem.observations)
            problem = replace(problem, solver=problem.solver.measuring_by(metric, problem.observations))
            found = pilot.refine(problem, start, effort)
    else:
        found = small_sample.apart(problem, lambda own, rows: search(own, start and start.take(rows), effort))
    return Fit(problem, found.point, found.memo, -found.value, found.inverse_hessian, metric, found.status, found.steps)
