"""The objective of the search: f(v*) − ½ log|F|, Laplace's approximation with the expected information F.

F does not depend on the latent and v* maximises f, so the gradient needs no derivative of the mode.
"""

import torch
from torch import Tensor

from torchshp.inference.likelihood.assembly import assemble, density_at
from torchshp.inference.likelihood.chain import AtMode, chain_of
from torchshp.inference.likelihood.density import MODE_TOLERANCE, Density
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.observations import Observations
from torchshp.inference.solvers.base import isolate_inactive
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.numerics import linalg
from torchshp.numerics.quasi_newton import Evaluation

QUICK_NEWTON_STEPS = 4
"""Enough for a rough search. An unfinished mode makes the objective erratic, so a close search takes more."""


@torch.no_grad()
def find_mode(density: Density, guess: Tensor, tolerance: float = MODE_TOLERANCE, max_steps: int = 60) -> Tensor:
    """v*, [K, J], by Newton's method from the best of zero and `guess`.

    `guess` is a latent [K, J], or what `as_guess` made under another θ. The runs often pin h down while v moves with
    θ, so the latent that comes nearest to that h is tried too.
    """
    if density.num_knots == 0:
        return guess[:, :0]
    if density.mode_size is not None:
        mode = find_mode(density.leading(), guess[:, : density.mode_size], tolerance, max_steps)
        return torch.nn.functional.pad(mode, (0, density.num_knots - mode.shape[1]))
    return density.maximise(guess, tolerance, max_steps)


def as_guess(density: Density, mode: Tensor) -> Tensor:
    """[K, J + n]: the mode and then its h, in one tensor, because that is all that a search keeps between steps."""
    return torch.cat([mode, (mode[:, None] @ density.loading.detach())[:, 0]], -1) if density.num_knots else mode


def value(density: Density, mode: Tensor, runs: Tensor) -> Tensor:
    """The objective, [K], in a form that autograd can follow."""
    peak = density.regress(mode[:, None]).value[:, 0]
    if density.num_knots == 0:
        return peak
    return peak - linalg.log_determinant(_information_factor(density, runs)) / 2


def _information_factor(density: Density, runs: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(density.information(runs))
    return factor.masked_fill((info > 0)[:, None, None], torch.nan)


def evaluate(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
    """The objective [K], its gradient [K, P], the `guess` for the next call, and any average information."""
    has_shear = problem.observations.has_gradients and problem.structure.latent.size
    route = in_closed_form if problem.solver.has_closed_gradient and not has_shear else by_autograd
    return route(problem, theta, guess, newton_steps)


def by_autograd(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        density = density_at(problem, theta)
        mode = find_mode(density, guess, max_steps=newton_steps)
        objective = value(density, mode, problem.observations.size)
        (gradient,) = torch.autograd.grad(objective.sum(), theta)
    return Evaluation(objective.detach(), gradient, as_guess(density, mode))


def in_closed_form(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
    """The derivatives by R, the nugget and A are written out, and the structure's chain takes them back to θ."""
    observations = problem.observations
    chain = chain_of(problem.structure, observations, theta)
    with torch.inference_mode():  # Small operations are quicker here than under `no_grad`.
        diagonal = chain.nugget + problem.objective.nugget_floor(problem)
        factor = DenseFactor.of(isolate_inactive(chain.correlation, diagonal, observations), diagonal)
        density = assemble(problem, chain.values, factor, chain.loading)
        mode = find_mode(density, guess, max_steps=newton_steps)
        objective, at_mode = _derivatives(density, factor, mode, observations)
        gradient, inform = chain.derivatives(at_mode)
        information = inform() if inform and problem.objective.has_curvature(problem) else None
        mode = as_guess(density, mode)
    return Evaluation(objective.clone(), gradient.clone(), mode.clone(), information)


def _derivatives(
    density: Density, factor: DenseFactor, mode: Tensor, observations: Observations
) -> tuple[Tensor, AtMode]:
    """The objective, and its derivatives by R, the nugget and A.

    With W = L⁻¹U and T = AᵀF⁻¹A, the derivative by R is ½ L⁻ᵀ(Σ_k c_k W_k W_kᵀ − I + L⁻¹(T ⊙ R)L⁻ᵀ)L⁻¹ − ½ T ⊙ Q.
    The bracket is formed in whitened coordinates: multiplying by Q twice would lose every digit.
    """
    if factor.matrix is None:
        raise TypeError("A lean factor serves prediction alone.")
    regression = density.regress(mode[:, None])
    objective = regression.value[:, 0]
    solved = factor.whiten_transposed(regression.whitened)[:, 0]
    twice = torch.baddbmm(factor.precision, solved.mT * regression.counts, solved, beta=-1)
    by_loading = density.loading
    if density.num_knots:
        runs = observations.size
        lower = _information_factor(density, runs)
        objective = objective - linalg.log_determinant(lower) / 2
        reduced = torch.cholesky_solve(density.loading, lower)
        of_h = density.loading.mT @ reduced  # T
        inner = factor.inverse @ (of_h * factor.matrix) @ factor.inverse.mT
        twice = twice.baddbmm_(factor.inverse.mT @ inner, factor.inverse).addcmul_(of_h, factor.precision, value=-1)
        centred = reduced - reduced.sum(-1, keepdim=True) * (2 * (density.variance is None) / runs[:, None, None])
        by_loading = mode[:, :, None] * density.by_log_volatility(regression)
        by_loading = by_loading - torch.baddbmm(centred, reduced, factor.precision * factor.matrix)
    active = observations.active
    by_correlation = twice.mul_(0.5 if observations.complete else active[:, :, None] * (active[:, None] / 2))
    if density.num_knots:  # Rounding leaves the two triangles apart, and only their sum is accurate.
        by_correlation = (by_correlation + by_correlation.mT).mul_(0.5)
    by_nugget = by_correlation.diagonal(dim1=-2, dim2=-1).sum(-1)
    return objective, AtMode(by_correlation, by_nugget, by_loading, density, mode, regression, solved[:, -1])
