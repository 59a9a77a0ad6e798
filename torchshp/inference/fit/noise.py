"""Noise whose variance depends on the inputs: its logarithm g is a Gaussian process on knots.

Each site has a sum of squares q on ν degrees of freedom, which is exp(g) times a χ² variable. So this is a gamma
regression, whose expected information ν/2 does not depend on g. Laplace's approximation with it finds θ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.problem.latent import farthest_points
from torchshp.kernels import families, products
from torchshp.kernels.priors import ExchangeablePrior
from torchshp.numerics import linalg, quasi_newton
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import TINY

_FAMILY = families.Matern(2.5)
_KNOTS = 64
_JITTER = 1e-6
_LEVEL_SD = 10.0  # of the prior on the constant in g, about the pooled estimate
_LEAST_SHARE = 1e-4  # of the pooled variance. A site whose runs all agree is not taken to prove that there is no noise.
_MOST_VARIANCE = 1.0  # The greatest variance of g that may add to the expected noise
_STEPS = 25


def _correlate(x1: Tensor, x2: Tensor) -> Tensor:
    return products.plain(_FAMILY, x1.mT, x2.mT, None)


@dataclass
class LogNoise(Rows):
    """With φ a constant and the correlations to the knots, g has the mean `weights`·φ and the variance φᵀ`form` φ."""

    rates: Tensor  # [B, 1, f], one over each lengthscale
    knots: Tensor  # [B, J, f], in lengthscales
    weights: Tensor  # [B, 1, 1 + J]
    form: Tensor  # [B, 1 + J, 1 + J]

    def variance(self, x: Tensor) -> Tensor:
        """[B, m]: the expected noise variance at points [B, m, f]."""
        terms = torch.nn.functional.pad(_correlate(self.knots, x * self.rates), (0, 0, 1, 0), value=1.0)
        variance = (terms * (self.form @ terms)).sum(1).clamp(0, _MOST_VARIANCE)
        return ((self.weights @ terms)[:, 0] + variance / 2).exp()


@dataclass
class _Regression(Rows):
    x: Tensor  # [B, s, f]
    knots: Tensor  # [B, J, f]
    used: Tensor  # [B, J]
    squares: Tensor  # [B, s], over the pooled variance
    df: Tensor  # [B, s]


class _Basis(NamedTuple):
    to_weights: Tensor  # [B, 1 + J, 1 + J]: from the whitened latent v
    loading: Tensor  # [B, 1 + J, s]: g = vA
    information: Tensor  # its Cholesky factor


def fit_log_noise(x: Tensor, squares: Tensor, df: Tensor) -> LogNoise:
    """From the sites x, [B, s, f] on the unit cube, and their q and ν, [B, s]. A site with ν = 0 does not count."""
    pooled = (squares.sum(-1, keepdim=True) / df.sum(-1, keepdim=True).clamp_min(TINY)).clamp_min(TINY**0.5)
    index, used = farthest_points(x, (df > 0).to(x.dtype), min(_KNOTS, x.shape[1]))
    squares = (squares / pooled).maximum(_LEAST_SHARE * df)
    data = _Regression(x, x.take_along_dim(index[..., None], 1), used.to(x.dtype), squares, df)
    prior = ExchangeablePrior(x.new_full(x.shape[-1:], math.log(0.5 * math.sqrt(x.shape[-1]))), 1.0, 1.0)
    theta = torch.nn.functional.pad(prior.loc, (1, 0)).expand(len(x), -1)
    theta, mode = _search(data, prior, theta, x.new_zeros(len(x), 1 + index.shape[1]))

    # Noise with heavier tails than the normal scatters the sums of squares more than χ² does, so they count for less.
    dispersion = _dispersion(data, _basis(data, theta), mode)
    data = _Regression(x, data.knots, data.used, squares / dispersion, df / dispersion)
    theta, mode = _search(data, prior, theta, mode)

    to_weights, _, information = _basis(data, theta)
    known = torch.linalg.solve_triangular(information, to_weights, upper=False)
    form = known.mT @ known - to_weights[:, 1:].mT @ to_weights[:, 1:]
    form[:, 0, 0] += (2 * theta[:, 0]).exp()
    weights = mode[:, None] @ to_weights
    weights[..., 0] += pooled.log()
    rates = (-theta[:, None, 1:]).exp()
    return LogNoise(rates, data.knots * rates, weights, form)


def _basis(data: _Regression, theta: Tensor) -> _Basis:
    """θ is the log of g's standard deviation, and then the log lengthscales."""
    rates = (-theta[:, None, 1:]).exp()
    knots = data.knots * rates
    used = data.used[..., None]
    among = linalg.add_diagonal(_correlate(knots, knots) * used * used.mT, 1 + _JITTER - data.used)
    inverse = linalg.invert_lower(torch.linalg.cholesky_ex(among)[0]) * used * theta[:, :1, None].exp()
    to_weights = torch.nn.functional.pad(inverse, (1, 0, 1, 0))
    to_weights[:, 0, 0] = _LEVEL_SD
    loading = to_weights @ torch.nn.functional.pad(_correlate(knots, data.x * rates), (0, 0, 1, 0), value=1.0)
    information = linalg.add_diagonal((loading * data.df[:, None] / 2) @ loading.mT, 1.0)
    return _Basis(to_weights, loading, torch.linalg.cholesky_ex(information)[0])


def _log_density(data: _Regression, loading: Tensor, latent: Tensor) -> Tensor:
    """[B, T], for latents [B, T, 1 + J]."""
    g = (latent @ loading).clamp_min(-100)
    return -((data.df[:, None] * g + data.squares[:, None] * (-g).exp()).sum(-1) + latent.square().sum(-1)) / 2


@torch.no_grad()
def _mode(data: _Regression, loading: Tensor, guess: Tensor) -> Tensor:
    """By Newton's method, with the best of a few step lengths, since the density is concave."""
    starts = torch.stack([guess, 0 * guess], 1)
    point = starts.take_along_dim(_log_density(data, loading, starts).argmax(1)[:, None, None], 1)
    lengths = point.new_tensor([0, 0.03, 0.2, 0.5, 1, 2, 4])[:, None]
    for _ in range(_STEPS):
        scaled = data.squares[:, None] * (-(point @ loading)).clamp_max(100).exp() / 2
        gradient = (scaled - data.df[:, None] / 2) @ loading.mT - point
        lower = torch.linalg.cholesky_ex(linalg.add_diagonal((loading * scaled) @ loading.mT, 1.0))[0]
        step = torch.cholesky_solve(gradient.mT, lower).mT.nan_to_num(0.0)
        is_open = (step * gradient).sum(-1, keepdim=True) > 1e-5
        if not is_open.any():
            break
        trials = point + lengths * step * is_open
        point = trials.take_along_dim(_log_density(data, loading, trials).argmax(1)[:, None, None], 1)
    return point[:, 0]


def _search(data: _Regression, prior: ExchangeablePrior, start: Tensor, mode: Tensor) -> tuple[Tensor, Tensor]:
    def loss(rows: Tensor, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = data.take(rows)
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            _, loading, information = _basis(own, theta)
            found = _mode(own, loading, guess)
            value = _log_density(own, loading, found[:, None])[:, 0] - linalg.log_determinant(information) / 2
            value = value + prior.log_prob(theta[:, 1:]) - theta[:, 0].square() / 2
            return -value.detach(), -torch.autograd.grad(value.sum(), theta)[0], found

    guess = (0.2 * linalg.identity(start)).repeat(len(start), 1, 1)
    longest = torch.ones_like(start[0])
    found = quasi_newton.minimize(loss, start, mode, guess, longest_step=longest, tolerance=0.05, max_steps=40)
    return found.point, found.memo


def _dispersion(data: _Regression, basis: _Basis, mode: Tensor) -> Tensor:
    """[B, 1]: Pearson's statistic over its degrees of freedom, shrunk towards 1 and never below it."""
    g = (mode[:, None] @ basis.loading)[:, 0]
    pearson = (data.squares * (-g).exp() - data.df).square() / (2 * data.df).clamp_min(TINY)
    whitened = torch.linalg.solve_triangular(basis.information, basis.loading, upper=False)
    left = (data.df > 0) * (1 - whitened.square().sum(1) * data.df / 2)
    return ((pearson.sum(-1, keepdim=True) + 3) / (left.sum(-1, keepdim=True) + 3)).clamp_min(1)
