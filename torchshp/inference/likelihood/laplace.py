"""The objective of the search: f(v*) − ½ log|F|, Laplace's approximation with the expected information F.

F does not depend on the latent and v* maximises f, so the gradient needs no derivative of the mode.
"""

import torch
from torch import Tensor

from torchshp.inference.likelihood.assembly import assemble, density_at
from torchshp.inference.likelihood.density import Density
from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.problem import Problem
from torchshp.inference.solvers.base import isolate_inactive
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.numerics import linalg, newton

MODE_TOLERANCE = 1e-2
"""Of the Newton decrement. One more step follows, which about squares it."""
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
    latent = guess[:, : density.num_knots]
    h = guess[:, density.num_knots :, None]
    starts = [torch.zeros_like(latent), latent]
    if h.shape[1]:
        gram = linalg.add_diagonal(density.loading @ density.loading.mT, 0.05)
        starts.append(torch.cholesky_solve(density.loading @ h, torch.linalg.cholesky_ex(gram)[0])[..., 0])
    candidates = torch.stack(starts, 1)
    best = density.regress(candidates).value.nan_to_num(-torch.inf).argmax(-1)
    start = candidates.take_along_dim(best[:, None, None], 1)[:, 0]
    return newton.maximize(density, start, tolerance=tolerance, max_steps=max_steps)


def as_guess(density: Density, mode: Tensor) -> Tensor:
    """[K, J + n]: the mode and then its h, in one tensor, because that is all that BFGS keeps between steps."""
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


def evaluate(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """The objective [K], its gradient [K, P], and the `guess` for the next call."""
    has_shear = problem.observations.has_gradients and problem.structure.latent.size
    route = in_closed_form if problem.solver.has_closed_gradient and not has_shear else by_autograd
    return route(problem, theta, guess, newton_steps)


def by_autograd(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        density = density_at(problem, theta)
        mode = find_mode(density, guess, max_steps=newton_steps)
        objective = value(density, mode, problem.observations.size)
        (gradient,) = torch.autograd.grad(objective.sum(), theta)
    return objective.detach(), gradient, as_guess(density, mode)


def in_closed_form(problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Autograd follows θ only as far as R, the nugget and A. The derivatives by those are written out."""
    structure = problem.structure
    observations = problem.observations
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        values = structure.layout.unpack(theta)
        loading = structure.latent.loading(values, observations)
        correlation = structure.matrix(values, observations)
        nugget = structure.nugget(values)
    with torch.inference_mode():  # Small operations are quicker here than under `no_grad`.
        diagonal = nugget + problem.objective.nugget_floor(problem)
        factor = DenseFactor.of(isolate_inactive(correlation, diagonal, observations), diagonal)
        density = assemble(problem, values, factor, loading)
        mode = find_mode(density, guess, max_steps=newton_steps)
        objective, cotangents = _derivatives(density, factor, mode, observations)
        mode = as_guess(density, mode)
    pairs = zip((correlation, nugget, loading.at_runs), cotangents, strict=True)
    outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    (gradient,) = torch.autograd.grad(outputs, theta, weights)
    return objective.clone(), gradient, mode.clone()


def _derivatives(
    density: Density, factor: DenseFactor, mode: Tensor, observations: Observations
) -> tuple[Tensor, list[Tensor]]:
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
    return objective, [by_correlation, by_correlation.diagonal(dim1=-2, dim2=-1).sum(-1), by_loading]
