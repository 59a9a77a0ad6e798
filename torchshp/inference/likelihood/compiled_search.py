"""The search for θ as one compiled loop, in which each member goes its own way and may have its own thread.

An evaluation is a search that takes no step, so the two share their machine code.
"""

import numpy as np
import torch
from torch import Tensor

from torchshp.inference.likelihood import compiled_laplace
from torchshp.inference.likelihood.compiled_laplace import CURVATURE, CompiledProblem
from torchshp.numerics import compiled_marquardt as marquardt
from torchshp.numerics import jit, steps
from torchshp.numerics.compiled_marquardt import Searches
from torchshp.numerics.jit import compiled
from torchshp.numerics.loops import scale
from torchshp.numerics.quasi_newton import Evaluation, Rules, Search

_USUAL_STEPS = 20


def evaluate(problem: CompiledProblem, theta: Tensor, guess: Tensor, newton_steps: int, depth: int) -> Evaluation:
    """`LogPosterior.evaluate`, but with a gradient of zero in the entries that are not free."""
    rules = Rules(np.ones(theta.shape[1]), cutoff=None, tolerance=0.0, max_steps=0, starts_each=1, basin=0.0)
    found = _run(problem, theta, guess, rules, newton_steps, depth)
    value, gradient, memo = map(torch.from_numpy, (-found.numbers["value"], -found.gradient, found.memo))
    return Evaluation(value, gradient, memo, torch.from_numpy(found.curvature) if depth == CURVATURE else None)


def minimize(problem: CompiledProblem, start: Tensor, guess: Tensor, rules: Rules, newton_steps: int) -> Search:
    """`quasi_newton.minimize` of minus the log posterior, from `rules.starts_each` rows for each member."""
    found = _run(problem, start, guess, rules, newton_steps, CURVATURE)
    point, curvature, memo = map(torch.from_numpy, (found.point, found.curvature, found.memo))
    value, taken, status = (torch.from_numpy(found.numbers[name].copy()) for name in ("value", "steps", "status"))
    return Search(point, value, steps.inverse_of(curvature), memo, taken, status)


def _run(
    problem: CompiledProblem, start: Tensor, guess: Tensor, rules: Rules, newton_steps: int, depth: int
) -> Searches:
    searches = Searches.of(jit.as_array(start), jit.as_array(guess))
    cutoff = np.full(len(start), np.inf) if rules.cutoff is None else jit.as_array(rules.cutoff)
    rules = rules._replace(longest_step=jit.as_array(rules.longest_step), cutoff=cutoff)
    members, n, inputs = problem.rows.x.shape
    assert len(start) == len(guess) == members * rules.starts_each, "The loop checks no index."
    assert guess.shape[1] >= problem.latent.used.shape[1], "The loop checks no index."
    work = (1 + min(rules.max_steps, _USUAL_STEPS)) * rules.starts_each * n * n * (4 * inputs + n // 8)
    jit.run(_search, members, work, problem, searches, rules, newton_steps, depth)
    return searches


@compiled
def _search(
    start: int, stop: int, problem: CompiledProblem, searches: Searches, rules: Rules, newton_steps: int, depth: int
) -> None:
    """A task is one member."""
    for task in range(start, stop):
        member = compiled_laplace.member_of(problem.rows, task)
        first = task * rules.starts_each
        goes_on = True
        while goes_on:
            for row in range(first, first + rules.starts_each):
                if searches.numbers[row].status == marquardt.RUNNING:
                    theta = marquardt.next_point(searches, row, rules)
                    found = compiled_laplace.evaluate(problem, member, theta, searches.memo[row], newton_steps, depth)
                    value, gradient, curvature, guess = found
                    scale(gradient, -1.0)
                    marquardt.learn(searches, row, theta, -value, gradient, curvature, guess)
                    if rules.max_steps:
                        marquardt.aim(searches, row, problem.prior.metric)
            goes_on = marquardt.judge(searches, first, rules)
