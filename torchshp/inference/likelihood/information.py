"""The average information (Gilmour, Thompson and Cullis, 1995), which stands in for minus the Hessian in θ.

It is the mean of the observed and the expected information, without the terms that need a trace. If a parameter
changes the covariance by C′, it moves the unit residual r by z = C′Qr. The information is (ν/2) zᵀPz, where P is Q
with the trend and r projected out. So it costs O(n²) for each parameter, and is never indefinite.
"""

import torch
from torch import Tensor

from torchshp.inference.likelihood.density import Density, Regression
from torchshp.numerics import linalg


def average_information(
    density: Density, regression: Regression, solved: Tensor, moved: Tensor, shifts: Tensor
) -> Tensor:
    """[K, P, P], given Qr, the z of the stationary parameters, [K, ·, n], and how the latent's own shift h, [K, ·, n].

    The entries of v are parameters too, with a standard normal prior. They follow θ, so they are eliminated.
    """
    size = moved.shape[1] + shifts.shape[1]
    if density.num_knots:
        # Holding v fixed while θ moves sees half the curvature that a parameter of h's covariance has.
        shifts = torch.cat([2**0.5 * shifts, density.loading], 1)
        residual = regression.transform[:, 0, -1:] @ regression.scaled[:, 0]
        matrix = density.factor.precision_and_matrix(solved.shape[-1])[1]
        moved = torch.cat([moved, torch.baddbmm(shifts * residual, shifts * solved[:, None], matrix)], 1)
    whitened = density.factor.whiten(moved)
    # A known σ² cannot take up a change of the residual's size.
    spanned = regression.whitened[:, 0] if density.variance is None else regression.whitened[:, 0, :-1]
    whitened = torch.baddbmm(whitened, whitened @ spanned.mT, spanned, alpha=-1)
    information = (whitened * (regression.counts[..., -1:] / 2)) @ whitened.mT
    if not density.num_knots:
        return information
    lower = torch.linalg.cholesky_ex(linalg.add_diagonal(information[:, size:, size:], 1.0))[0]
    eliminated = torch.linalg.solve_triangular(lower, information[:, size:, :size], upper=False)
    return torch.baddbmm(information[:, :size, :size], eliminated.mT, eliminated, alpha=-1)
