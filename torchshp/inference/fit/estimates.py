"""What a given θ implies: the objective's value, and the estimates of β and σ²."""

import torch
from torch import Tensor

from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.problem import Problem


def objective_at(problem: Problem, theta: Tensor, guess: Tensor, member: Tensor | None = None) -> Tensor:
    """The objective [K], up to a constant, at a θ for each member, or for each entry of `member`."""
    parts = []
    for rows in problem.pieces(len(theta)):
        own = problem.take(rows if member is None else member[rows])
        parts.append(problem.objective.value(own, theta[rows], guess[rows])[0])
    return torch.cat(parts)


def estimates(problem: Problem, theta: Tensor, latent: Tensor, member: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """β̂ [K, p] and σ̂² [K] of the encoded output, given the latent [K, J]. `member` is as for `objective_at`."""
    coefficients = []
    variances = []
    for rows in problem.pieces(len(theta)):
        own = problem.take(rows if member is None else member[rows])
        regression = density_at(own, theta[rows]).regress(latent[rows, None])
        to_residual = regression.transform[:, 0, -1:]
        coefficients.append((-to_residual[..., :-1] / to_residual[..., -1:] @ own.observations.mixing)[:, 0])
        variances.append(regression.squares[:, 0, -1] / regression.counts[:, 0, -1])
    return torch.cat(coefficients), torch.cat(variances)
