"""Leave-one-out predictions at fixed θ, from the factor of all the runs.

With P = Q − Σ_k (QU_k)(QU_k)ᵀ over the trend's rows, leaving out run i gives the scaled error (Qr)_i / P_ii, takes
(Qr)_i² / P_ii from S and one from ν (Dubrule, 1983). β and σ² are thereby estimated again.
"""

import torch
from torch import Tensor

from torchshp.inference.block import Block
from torchshp.inference.mixture import LEAST_DF, Mixture
from torchshp.inference.predictor import Predictor
from torchshp.numerics.elementary import EPSILON, TINY


def _held_out(predictor: Predictor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Locations, squared scales and marks of the runs in the fit, [K, S, n]. Other runs are predicted as usual."""
    location, square_scale = (t[:, :, 0] for t in predictor.marginals(x[:, None]))
    sigma, df = predictor.sigma[..., None], predictor.data.df[:, None, None]
    solved = predictor.factor.whiten_transposed(predictor.whitened) / sigma[..., None]
    whole = predictor.factor.precision_diagonal()[:, None]
    precision = torch.maximum(whole - solved[:, :, :-1].square().sum(2), EPSILON * whole)
    volatility, pull = predictor.volatility(x[:, None])[:, :, 0], -solved[:, :, -1]
    left = (df - (pull * predictor.widening[:, None, None]).square() / precision).clamp_min(1e-12) / (df - 1).clamp_min(
        1
    )
    inside = (predictor.data.active[:, None] > 0).expand_as(location)
    return (
        torch.where(inside, y[:, None] - volatility * pull / precision, location),
        torch.where(inside, volatility.square() * left / precision, square_scale),
        inside,
    )


def mixture(block: Block, x: Tensor, y: Tensor) -> Mixture:
    """The mixture for each run of x [b, n, d] and y [b, n], without that run.

    Dividing a draw's weight by its density at the run takes the run's pull on the draws back out. The ratios are
    truncated at √D times their mean (Ionides, 2008).
    """
    location, square_scale, inside = block.gather(lambda predictor, member: _held_out(predictor, x[member], y[member]))
    weight, df = block.weight[..., None], (block.df[..., None] - 1).clamp_min(LEAST_DF)
    surprise = -Mixture(weight, location, square_scale, df).own_log_densities(y) * inside
    surprise = surprise.masked_fill(weight == 0, -torch.inf)
    ratio = (surprise - surprise.amax(1, keepdim=True)).exp()
    cap = (weight * ratio).sum(1, keepdim=True) * weight.square().sum(1, keepdim=True).rsqrt()
    weight = weight * torch.minimum(ratio, cap)
    return Mixture(weight / weight.sum(1, keepdim=True).clamp_min(TINY), location, square_scale, df)
