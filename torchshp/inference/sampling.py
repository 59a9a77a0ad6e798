"""Draws of the latent given θ: importance sampling about the mode, and HMC where that is poor."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.inference import laplace
from torchshp.inference.density import Density
from torchshp.inference.observations import Observations
from torchshp.inference.structure import SEARCH_FLOOR, Structure, least_nugget
from torchshp.numerics import hmc, linalg, newton
from torchshp.numerics.batch import Rows, indices
from torchshp.numerics.elementary import Random

LOW_EFFICIENCY = 0.4
"""HMC takes over where the effective sample size is below this share of the draws."""
_NEGLIGIBLE_WEIGHT = 1e-7
_IMPORTANCE_STREAM, _HMC_STREAM = 1, 2


@dataclass
class Systems(Rows):
    """Weighted draws, each a kriging predictor. Those in one row share θ, and so a factor."""

    member: Tensor  # [K], sorted
    theta: Tensor  # [K, P]
    nugget: Tensor  # [K]
    latent: Tensor  # [K, S, J]
    weight: Tensor  # [K, S], summing to 1 over a member
    ess: Tensor  # [K], of the importance sampler
    hmc: Tensor  # [K], true where HMC replaced it

    def separate(self) -> "Systems":
        """A row for each draw, for when draws cannot share a factor."""
        each = self.take(
            torch.arange(len(self.member), device=self.member.device).repeat_interleave(self.weight.shape[1])
        )
        each.latent, each.weight = self.latent.flatten(0, 1)[:, None], self.weight.reshape(-1, 1)
        return each


def _propose(density: Density, mode: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draws v* + C u with CCᵀ the inverse curvature, their log weights, and the curvature's factor."""
    lower = linalg.repaired_cholesky(density.curvature(mode)[2], floor=1.0)
    latent = mode[:, None] + normal @ linalg.invert_lower(lower)
    log_weight = density.regress(latent).value + (normal.square().sum(-1) - linalg.log_determinant(lower)[:, None]) / 2
    return latent, log_weight, lower


def log_likelihood(density: Density, guess: Tensor, count: int, seed: int) -> Tensor:
    """log ∫ exp f(v) dv / (2π)^(J/2), [K], by importance sampling with common random numbers. It is differentiable."""
    if density.num_knots == 0:
        return density.regress(guess[:, None]).value[:, 0]
    mode = laplace.find_mode(density, guess, tolerance=1e-9)
    # At the mode a Newton step has length zero, and its derivative is the mode's own.
    _, gradient, curvature = density.leading().curvature(mode[:, : density.mode_knots])
    step = newton.newton_step(gradient, curvature.detach())
    mode = mode + torch.nn.functional.pad(step, (0, density.num_knots - step.shape[1]))
    normal = Random(seed, _IMPORTANCE_STREAM, mode.device).antithetic(count, density.num_knots)
    with torch.no_grad():
        lost = ~_propose(density, mode, normal)[1].isfinite()
    # A draw that overflows has no weight, but would put NaN in the gradient, so the mode stands in for it.
    log_weight = _propose(density, mode, normal.masked_fill(lost[..., None], 0))[1]
    return log_weight.masked_fill(lost, -torch.inf).logsumexp(-1) - math.log(count)


@torch.no_grad()
def draw(
    structure: Structure,
    data: Observations,
    member: Tensor,
    lanes: Tensor,
    theta: Tensor,
    guess: Tensor,
    count: int,
    seed: int,
) -> Systems:
    """`count` latent draws for each θ, or the mode if that is 1. Weights sum to 1. Arguments have a row for each θ."""
    density = structure.density(theta, data)
    mode = laplace.find_mode(density, guess, tolerance=1e-3, max_steps=25)
    density = _lower_nugget(structure, data, theta, density, mode)
    weight, rough = theta.new_ones(len(theta), 1), torch.zeros_like(member, dtype=torch.bool)
    latent, ess = mode[:, None], weight[:, 0]
    if density.num_knots and count > 1:
        normal = Random(seed, _IMPORTANCE_STREAM, theta.device, lanes).antithetic(count, density.num_knots)
        latent, log_weight, lower = _propose(density, mode, normal)
        weight = log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(-1).nan_to_num(0.0)
        ess = weight.square().sum(-1).reciprocal().nan_to_num(posinf=0.0)
        rough = ess < max(LOW_EFFICIENCY * count, min(1.5, count / 2))
        if structure.estimator.full_rank:  # The published sampler stands as it is, unless no draw has any weight.
            rough = ess == 0
        if len(rows := indices(rough)):
            random = Random(seed, _HMC_STREAM, theta.device, lanes[rows])
            latent[rows], weight[rows] = _chains(density.take(rows), mode[rows], lower[rows], count, random), 1 / count
        # A draw of no weight can have an infinite moment, and 0 × ∞ is NaN.
        lost = weight < _NEGLIGIBLE_WEIGHT / count
        latent, weight = torch.where(lost[..., None], mode[:, None], latent), weight.masked_fill(lost, 0)
    return Systems(member, theta, density.factor.nugget, latent, weight / weight.sum(-1, keepdim=True), ess, rough)


def _chains(density: Density, mode: Tensor, lower: Tensor, count: int, random: Random) -> Tensor:
    # The density is never much wider than the prior, whatever its curvature at the mode.
    root = linalg.invert_lower(torch.linalg.cholesky_ex(linalg.add_diagonal(lower @ lower.mT, 0.5))[0])
    return hmc.sample(density.gradient, mode, root, random, chains=count, transitions=6, leaps=5)


def _lower_nugget(structure: Structure, data: Observations, theta: Tensor, density: Density, mode: Tensor) -> Density:
    """Go below the search's floor where the nugget rests on it, as far as the likelihood prefers."""
    nugget, asked = density.factor.nugget.clone(), structure.nugget(structure.layout.unpack(theta))
    estimated = bool(structure.layout.entries("nugget", "").any())
    rows = indices((asked < (30 if estimated else 1e6) * SEARCH_FLOOR) & (data.noise is None))
    if len(rows) == 0:
        return density
    part, least = data.take(rows), least_nugget(data)[rows]
    if not estimated:
        nugget[rows] = torch.maximum(asked[rows], least)
        return structure.density(theta, data, nugget)
    best, chosen = density.take(rows).regress(mode[rows, None]).value[:, 0], nugget[rows]
    matrices = structure.matrices(theta[rows], part, fast=True)
    for trial in ((least * SEARCH_FLOOR).sqrt(), least):
        value = structure.assemble(matrices._replace(nugget=trial), part, 0.0).regress(mode[rows, None]).value[:, 0]
        better = value > best + 1
        best, chosen = torch.where(better, value, best), torch.where(better, trial, chosen)
    nugget[rows] = chosen
    return structure.density(theta, data, nugget)
