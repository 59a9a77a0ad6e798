"""Leave-one-out predictions at fixed θ, from the factor of all the runs.

With P = Q − Σ_k (QU_k)(QU_k)ᵀ over the trend's rows, leaving out run i gives the scaled error (Qr)_i / P_ii, takes
(Qr)_i² / P_ii from S and one from ν (Dubrule, 1983). β and σ² are thereby estimated again.
"""

import torch
from torch import Tensor

from torchshp.inference.mixture import LEAST_DF, Mixture
from torchshp.inference.predictor import Predictor
from torchshp.numerics import linalg
from torchshp.numerics.elementary import EPSILON, TINY


def moments(predictor: Predictor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Locations, squared scales and marks of the runs in the fit, [K, S, n]. Other runs are predicted as usual."""
    data, estimator = predictor.data, predictor.structure.estimator
    solved = predictor.basis_solved() / predictor.sigma[..., None, None]
    trend, pull = solved[:, :, : 0 if estimator.least_squares else -1], -solved[:, :, -1]
    error, spread, gain = (_runs if data.has_gradients else _values)(predictor, trend, pull)
    if not (predictor.structure.known_noise or estimator.moment_variance):
        squares = (predictor.residual_square() / predictor.sigma.square())[..., None]
        df, left = data.df[:, None, None], (1 - gain / squares.clamp_min(TINY)).clamp_min(1e-12)
        spread = spread * left * df / (df - data.active.shape[1] // x.shape[1]).clamp_min(1)
    volatility = predictor.volatility(x[:, None])[:, :, 0]
    location, square_scale = y[:, None] - volatility * error, volatility.square() * spread
    inside = (data.counted[:, None] > 0).expand_as(location)
    if not data.complete:
        others = (data.counted == 0).any(0)
        for result, usual in zip((location, square_scale), predictor.marginals(x[:, others][:, None]), strict=True):
            result[..., others] = torch.where(inside[..., others], result[..., others], usual[:, :, 0])
    return location, square_scale, inside


def _values(predictor: Predictor, trend: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each run's scaled error, its variance, and what it takes from S."""
    whole = predictor.factor.precision_diagonal()[:, None]
    spread = 1 / torch.maximum(whole - trend.square().sum(2), EPSILON * whole)
    return pull * spread, spread, pull.square() * spread


def _runs(predictor: Predictor, trend: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same where a run's gradient leaves with its value, so that P_ii is a block."""
    n, eye = predictor.data.x.shape[1], linalg.identity(pull).expand(len(pull), -1, -1)
    inverse, trend, pull = (
        t.unflatten(-1, (t.shape[-1] // n, n)) for t in (predictor.factor.whiten(eye).mT, trend, pull)
    )
    whole, pull = torch.einsum("krai,krbi->kiab", inverse, inverse)[:, None], pull.mT
    precision = whole * (1 + EPSILON * linalg.identity(whole)) - torch.einsum("kspai,kspbi->ksiab", trend, trend)
    spread = torch.linalg.inv_ex(precision)[0]
    error = (spread * pull[..., None, :]).sum(-1)
    return error[..., 0], spread[..., 0, 0].abs(), (error * pull).sum(-1)


def mixture(held_out: list[Tensor], weight: Tensor, df: Tensor, y: Tensor) -> Mixture:
    """The mixture for each run of y, [b, n], from the draws' `moments`, weights and degrees of freedom.

    Dividing a draw's weight by its density at the run takes the run's pull on the draws back out. The ratios are
    truncated at √D times their mean (Ionides, 2008).
    """
    location, square_scale, inside = held_out
    weight, df = weight[..., None], (df[..., None] - 1).clamp_min(LEAST_DF)
    surprise = -Mixture(weight, location, square_scale, df).own_log_densities(y) * inside
    surprise = surprise.masked_fill(weight == 0, -torch.inf)
    ratio = (surprise - surprise.amax(1, keepdim=True)).exp()
    cap = (weight * ratio).sum(1, keepdim=True) * weight.square().sum(1, keepdim=True).rsqrt()
    weight = weight * torch.minimum(ratio, cap)
    return Mixture(weight / weight.sum(1, keepdim=True).clamp_min(TINY), location, square_scale, df)
