"""Objectives for θ other than the default, each to be maximised. All follow the MUCM report (2009) or Wang et al."""

import torch
from torch import Tensor

from torchshp.inference import laplace, sampling
from torchshp.inference.observations import Observations
from torchshp.inference.structure import Structure
from torchshp.numerics.elementary import TINY

_BINS = 10


def cross_validation(structure: Structure, data: Observations, theta: Tensor) -> Tensor:
    """−(n/2) log Σ (leave-one-out error)² of the least-squares residuals (MUCM, section 1.2.2)."""
    factor = structure.density(theta, data).factor
    errors = factor.whiten_transposed(factor.whiten(data.least_squares()[1]))[:, 0] / factor.precision_diagonal()
    return -data.active.sum(-1) / 2 * (errors.square().sum(-1) + data.ridge[:, -1]).log()


def variogram(structure: Structure, data: Observations, theta: Tensor) -> Tensor:
    """Minus Cressie's weighted squares between the robust variogram of the residuals and the model's (chapter 6).

    Pairs fall in ten bins of equal width, up to half the greatest distance but at least twice the widest gap.
    """
    residual, pairs = data.least_squares()[1], (data.active[:, :, None] * data.active[:, None]).triu(1)
    distance = torch.cdist(data.x, data.x, compute_mode="donot_use_mm_for_euclid_dist")
    gap = (distance.masked_fill(pairs + pairs.mT == 0, torch.inf).amin(-1)).nan_to_num(posinf=0.0).amax(-1)
    limit = torch.maximum((distance * pairs).amax((-2, -1)) / 2, 2 * gap)[:, None, None] * (1 + 1e-6)
    bins = (distance / limit * _BINS).long().masked_fill(pairs == 0, _BINS).clamp_max(_BINS).flatten(1)

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), _BINS + 1).scatter_add(1, bins, values.flatten(1))[:, :_BINS]

    counts = total(pairs)
    size = counts.clamp_min(1)
    robust = (total((residual.mT - residual).abs().sqrt()) / size) ** 4 / (0.457 + 0.494 / size) / 2
    correlation, nugget = structure.matrices(theta, data, fast=True)[:2]
    variance = residual.square().sum(-1) / data.df[:, None]
    model = variance * (1 - total(correlation) / size / (1 + nugget[:, None]))
    return -(counts * (robust / model.clamp_min(TINY**0.25) - 1).square()).sum(-1) / 2


def evaluate(
    structure: Structure, data: Observations, theta: Tensor, guess: Tensor, draws: tuple[int, int] | None, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The structure's objective without the prior, its gradient and the mode.

    With `draws`, a count and a seed, it is the importance-sampled likelihood.
    """
    if draws is None and not structure.estimator.least_squares:
        return laplace.evaluate(structure, data, theta, guess, steps)
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        if draws is not None:
            value = sampling.log_likelihood(structure.density(theta, data), guess[:, : data.num_knots], *draws)
        else:
            value = (variogram if structure.estimator.method == "variogram" else cross_validation)(
                structure, data, theta
            )
        return value.detach(), torch.autograd.grad(value.sum(), theta)[0], guess
