"""The search for the θ that maximises a problem's objective, from several starts for each member."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.fit import starts
from torchshp.inference.likelihood import compiled_search
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics import progress, quasi_newton
from torchshp.numerics.batch import Rows
from torchshp.numerics.quasi_newton import Evaluation, Rules, Search, Status

_LONGEST_STEP = 1.2  # in prior standard deviations
_BASIN = 0.3  # Near starts of a stationary fit can still part for different nuggets, so only an SHP's are merged.
_ROUGH_TOLERANCE = 0.5  # for the stationary fit that an SHP starts from
_LEARNING_TOLERANCE = 0.05  # The same, where that fit must also learn the curvature
_SAMPLED_TOLERANCE = 0.01  # An objective that is itself a sample is not worth more.
_WIDEST_TIE = 1.0  # in log density


@dataclass(frozen=True)
class Effort:
    """How hard to search."""

    starts: int = 2
    tolerance: float = 1e-3  # in log density
    max_steps: int = 200
    newton_steps: int = 8  # towards the latent's mode, in each evaluation
    latent_starts: int | None = None  # for the latent's parameters, if not as many as `starts`

    def no_finer_than(self, tolerance: float) -> "Effort":
        return replace(self, tolerance=max(self.tolerance, tolerance))


@dataclass
class Start(Rows):
    """A point to search from, such as the end of an earlier search."""

    theta: Tensor  # [B, P]
    mode: Tensor  # [B, J], of the latent
    inverse_hessian: Tensor | None = None  # [B, P, P]


def search(problem: Problem, start: Start | None, effort: Effort) -> Search:
    """Search once from `start`, or else from scratch. The result's `memo` is the latent's mode."""
    # Laplace's approximation on the knots alone finds θ, or the start, for every objective.
    latent = problem.structure.latent
    structure = replace(problem.structure, latent=latent.low_rank())
    rough = replace(problem, structure=structure, objective=problem.objective.approximation())
    if start is not None:
        found = climb(rough, replace(start, mode=start.mode[:, : latent.mode_size]), effort)
    elif latent.size:
        found = _by_way_of_stationary(rough, effort)
    else:
        found = _stationary(rough, effort)
    found.memo = torch.nn.functional.pad(found.memo, (0, latent.size - latent.mode_size))
    if rough.objective is problem.objective:
        return found
    start = Start(found.point, found.memo, found.inverse_hessian)
    return climb(problem, start, effort.no_finer_than(_SAMPLED_TOLERANCE))


def climb(problem: Problem, start: Start, effort: Effort) -> Search:
    """One search for each member."""
    return best_of(problem, start.theta[:, None], start.mode, start.inverse_hessian, effort)


def _stationary(problem: Problem, effort: Effort) -> Search:
    points = starts.stationary_starts(problem.structure.layout, starts.first_guess(problem), effort.starts)
    return best_of(problem, points, problem.structure.zero_latent(), None, effort)


def _by_way_of_stationary(problem: Problem, effort: Effort) -> Search:
    """Start from a rough fit without the latent, taking its parameters and their curvature."""
    has_curvature = problem.objective.has_curvature(problem)
    rough = effort.no_finer_than(_ROUGH_TOLERANCE if has_curvature else _LEARNING_TOLERANCE)
    with progress.stages(2, "Fitting") as next_stage:
        simpler = _stationary(problem.stationary(), rough)
        next_stage()
        shared = slice(simpler.point.shape[1])
        centre = starts.first_guess(problem)
        centre[:, shared] = simpler.point
        inverse_hessian = starts.initial_inverse_hessian(problem)
        inverse_hessian[:, shared] = 0
        inverse_hessian[:, :, shared] = 0
        inverse_hessian[:, shared, shared] = simpler.inverse_hessian
        offsets = starts.VOLATILE_FIRST if has_curvature else starts.CENTRE_FIRST
        points = starts.latent_starts(
            problem.structure.layout, centre, offsets[: effort.latent_starts or effort.starts]
        )
        return best_of(problem, points, problem.structure.zero_latent(), inverse_hessian, effort)


def best_of(problem: Problem, points: Tensor, mode: Tensor, inverse_hessian: Tensor | None, effort: Effort) -> Search:
    """The best of the searches from `points`, [B, count, P], over pieces of the batch that fit the memory budget."""
    if inverse_hessian is None:
        inverse_hessian = starts.initial_inverse_hessian(problem)
    pieces = problem.pieces(len(points), points.shape[1], problem.objective.draws)
    return Search.join(
        [
            _race(problem.take(rows), points[rows], mode[rows], inverse_hessian[rows], effort)
            for rows in progress.track(pieces, "Fitting")
        ]
    )


def _race(problem: Problem, points: Tensor, mode: Tensor, inverse_hessian: Tensor, effort: Effort) -> Search:
    layout = problem.structure.layout
    members, count = points.shape[:2]
    first = torch.arange(members, device=points.device)
    owner = first.repeat_interleave(count)
    knots = problem.structure.latent.size
    room_for_h = problem.observations.active.shape[1] if knots else 0
    start = Start(points.flatten(0, 1), torch.nn.functional.pad(mode[owner], (0, room_for_h)), inverse_hessian[owner])
    rules = Rules(
        longest_step=_LONGEST_STEP * torch.linalg.inv(layout.precision).diagonal().sqrt(),
        cutoff=None if problem.cutoff is None else -problem.cutoff[owner],
        tolerance=float(effort.tolerance),
        max_steps=int(effort.max_steps),
        starts_each=count,
        basin=_BASIN if knots else 0.0,
    )
    ends = _minimize(problem, owner, start, rules, effort.newton_steps)
    # Starts that reach one optimum tie; the earlier wins, so that rounding cannot change the choice.
    values = ends.value.masked_fill(ends.status == Status.ABANDONED, torch.inf).view(members, count)
    margin = min(20 * effort.tolerance, _WIDEST_TIE)
    best = (values <= values.amin(-1, keepdim=True) + margin).to(torch.uint8).argmax(-1)
    ends = ends.take(first * count + best)
    moves = layout.free & layout.free[:, None]
    return replace(ends, memo=ends.memo[:, :knots], inverse_hessian=ends.inverse_hessian * moves)


def _minimize(problem: Problem, owner: Tensor, start: Start, rules: Rules, newton_steps: int) -> Search:
    """From each row of `start`, which is for the member `owner`."""
    assert start.inverse_hessian is not None
    has_curvature = problem.objective.has_curvature(problem)
    if has_curvature and (compiled := problem.objective.compile(problem)):
        return compiled_search.minimize(compiled, start.theta, start.mode, rules, newton_steps)
    objective = partial(_loss_of_running, _Running(problem, owner), newton_steps)
    options: dict[str, Any] = rules._asdict() | {"metric": problem.structure.layout.metric}
    # Small operations are much quicker in inference mode, and written derivatives need no autograd.
    with torch.inference_mode(has_curvature), torch.no_grad():
        return quasi_newton.minimize(objective, start.theta, start.mode, start.inverse_hessian, **options)


class _Running:
    """The problem of each search that is still running. Searches only ever leave, so their number tells which."""

    def __init__(self, problem: Problem, owner: Tensor) -> None:
        self._whole = problem
        self._owner = owner
        self._count = 0

    def __call__(self, rows: Tensor) -> Problem:
        if len(rows) != self._count:
            self._count = len(rows)
            self._problem = self._whole.take(self._owner[rows])
        return self._problem


def _loss_of_running(running: _Running, newton_steps: int, rows: Tensor, theta: Tensor, guess: Tensor) -> Evaluation:
    return _loss(running(rows), newton_steps, theta, guess)


def loss(problem: Problem, owner: Tensor, newton_steps: int, rows: Tensor, theta: Tensor, guess: Tensor) -> Evaluation:
    """Minus the objective at values of θ for the members `owner[rows]`."""
    return _loss(problem.take(owner[rows]), newton_steps, theta, guess)


def _loss(problem: Problem, newton_steps: int, theta: Tensor, guess: Tensor) -> Evaluation:
    layout = problem.structure.layout
    value, gradient, guess, curvature = problem.objective.evaluate(problem, theta, guess, newton_steps)
    curvature = None if curvature is None else layout.among_free(curvature)
    return Evaluation(-value, torch.where(layout.free, -gradient, 0), guess, curvature)
