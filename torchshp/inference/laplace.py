"""The objective of the search: f(v*) − ½ log|F|, Laplace's approximation with the expected information F.

F does not depend on the latent and v* maximises f, so the gradient needs no derivative of the mode.
"""

import torch
from torch import Tensor

from torchshp.inference.density import Density
from torchshp.inference.factor import DenseFactor
from torchshp.inference.observations import Observations
from torchshp.inference.structure import Structure
from torchshp.numerics import linalg, newton

MODE_TOLERANCE = 1e-2
"""Of the Newton decrement. One more step follows, which about squares it."""
QUICK_NEWTON_STEPS = 4
"""Enough for a rough search. An unfinished mode makes the objective erratic, so a close search takes more."""


@torch.no_grad()
def find_mode(density: Density, guess: Tensor, tolerance: float = MODE_TOLERANCE, max_steps: int = 60) -> Tensor:
    """v*, [K, J], by Newton's method from the best of zero and `guess`.

    `guess` is a latent, which may be followed by its h under another θ. The runs often pin h down while v moves with
    θ, so the latent that comes nearest to that h is tried too.
    """
    if density.num_knots == 0:
        return guess[:, :0]
    if density.mode_knots is not None:
        mode = find_mode(density.leading(), guess[:, : density.mode_knots], tolerance, max_steps)
        return torch.nn.functional.pad(mode, (0, density.num_knots - mode.shape[1]))
    latent, h = guess[:, : density.num_knots], guess[:, density.num_knots :, None]
    starts = [torch.zeros_like(latent), latent]
    if h.shape[1]:
        gram = linalg.add_diagonal(density.loading @ density.loading.mT, 0.05)
        starts.append(torch.cholesky_solve(density.loading @ h, torch.linalg.cholesky_ex(gram)[0])[..., 0])
    candidates = torch.stack(starts, 1)
    best = density.regress(candidates).value.nan_to_num(-torch.inf).argmax(-1)
    start = candidates.take_along_dim(best[:, None, None], 1)[:, 0]
    return newton.maximize(density, start, tolerance=tolerance, max_steps=max_steps)


def _with_h(density: Density, mode: Tensor) -> Tensor:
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


def evaluate(
    structure: Structure,
    data: Observations,
    theta: Tensor,
    guess: Tensor,
    steps: int = QUICK_NEWTON_STEPS,
    *,
    fast: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """The objective [K], its gradient [K, P] and the mode with its h. Without `fast`, autograd does all the work."""
    runs = data.active.sum(-1)
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        matrices = structure.matrices(theta, data, fast=fast)
        if not (fast and _has_closed_form(data)):
            density = structure.assemble(matrices, data)
            mode = find_mode(density, guess, max_steps=steps)
            objective = value(density, mode, runs)
            return objective.detach(), torch.autograd.grad(objective.sum(), theta)[0], _with_h(density, mode)
    with torch.inference_mode():  # Small operations are quicker here than under `no_grad`.
        density = structure.assemble(matrices, data)
        mode = find_mode(density, guess, max_steps=steps)
        objective, cotangents = _closed_form(density, mode, data, runs)
        mode = _with_h(density, mode)
    outputs, weights = zip(
        *((m, c) for m, c in zip(matrices[:3], cotangents, strict=True) if m.requires_grad), strict=True
    )
    (gradient,) = torch.autograd.grad(outputs, theta, weights)
    return objective.clone(), gradient, mode.clone()


def _has_closed_form(data: Observations) -> bool:
    return data.noise is None and data.neighbours is None and not (data.has_gradients and data.num_knots)


def _closed_form(density: Density, mode: Tensor, data: Observations, runs: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The objective, and its derivatives by R, the nugget and A.

    With W = L⁻¹U and T = AᵀF⁻¹A, the derivative by R is ½ L⁻ᵀ(Σ_k c_k W_k W_kᵀ − I + L⁻¹(T ⊙ R)L⁻ᵀ)L⁻¹ − ½ T ⊙ Q.
    The bracket is formed in whitened coordinates: multiplying by Q twice would lose every digit.
    """
    factor, loading = density.factor, density.loading
    if not isinstance(factor, DenseFactor) or factor.matrix is None:
        raise TypeError("The closed form needs the dense factor.")
    fit = density.regress(mode[:, None])
    objective, by_loading = fit.value[:, 0], loading
    solved = factor.whiten_transposed(fit.whitened)[:, 0]
    twice = torch.baddbmm(factor.precision, solved.mT * fit.counts, solved, beta=-1)
    if density.num_knots:
        lower = _information_factor(density, runs)
        objective = objective - linalg.log_determinant(lower) / 2
        reduced = torch.cholesky_solve(loading, lower)
        spread = loading.mT @ reduced
        inner = factor.inverse @ (spread * factor.matrix) @ factor.inverse.mT
        twice = twice.baddbmm_(factor.inverse.mT @ inner, factor.inverse).addcmul_(spread, factor.precision, value=-1)
        centred = reduced - reduced.sum(-1, keepdim=True) * (2 * (density.variance is None) / runs[:, None, None])
        by_loading = mode[:, :, None] * density.by_log_volatility(fit)
        by_loading = by_loading - torch.baddbmm(centred, reduced, factor.precision * factor.matrix)
    by_correlation = twice.mul_(0.5 if data.complete else data.active[:, :, None] * (data.active[:, None] / 2))
    return objective, [by_correlation, by_correlation.diagonal(dim1=-2, dim2=-1).sum(-1), by_loading]
