"""Draws of the latent at each θ: importance sampling about the mode, and HMC where that is poor."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.inference.fit.theta_draws import ThetaDraws
from torchshp.inference.likelihood import importance, laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.density import Density
from torchshp.inference.likelihood.objectives import SEARCH_FLOOR
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics import hmc, linalg, progress
from torchshp.numerics.batch import Rows, indices, rank_in_group
from torchshp.numerics.elementary import Random

_NEGLIGIBLE_WEIGHT = 1e-7
_HMC_STREAM = 2


@dataclass
class WeightedDraws(Rows):
    """Draws of θ and the latent, each of which gives a kriging predictor. Those in one row share θ, and so a factor."""

    member: Tensor  # [K], sorted
    theta: Tensor  # [K, P]
    nugget: Tensor  # [K]
    latent: Tensor  # [K, S, J]
    weight: Tensor  # [K, S], summing to 1 over a member
    ess: Tensor  # [K], of the importance sampler
    hmc: Tensor  # [K], true where HMC replaced it
    calibration: Tensor  # [K]: the factor on spreads that an approximate solver needs

    def separate(self) -> "WeightedDraws":
        """A row for each draw, for when draws cannot share a factor."""
        rows = torch.arange(len(self.member), device=self.member.device).repeat_interleave(self.weight.shape[1])
        return replace(self.take(rows), latent=self.latent.flatten(0, 1)[:, None], weight=self.weight.reshape(-1, 1))


@torch.no_grad()
def draw(problem: Problem, thetas: ThetaDraws, count: int) -> WeightedDraws:
    """`count` draws of the latent for each θ, or its mode if that is 1."""
    member = thetas.member
    lanes = rank_in_group(member)
    parts = [
        _draw(problem.take(member[rows]), thetas.take(rows), lanes[rows], count)
        for rows in progress.track(problem.pieces(len(member), draws=count), "Drawing")
    ]
    draws = WeightedDraws.join(parts)
    draws.weight /= torch.bincount(member)[member, None]
    return draws


def _draw(problem: Problem, thetas: ThetaDraws, lanes: Tensor, count: int) -> WeightedDraws:
    """The problem has a row for each θ, and `lanes` holds each one's place among its member's. Weights sum to 1."""
    member, theta, guess, calibration = thetas
    density = density_at(problem, theta)
    mode = laplace.find_mode(density, guess, tolerance=1e-7, max_steps=25)
    density = _lower_nugget(problem, theta, density, mode)
    if calibration is None:
        calibration = _calibration(problem, theta, density, mode)
    if density.num_knots == 0 or count == 1:
        one = theta.new_ones(len(theta))
        return WeightedDraws(
            member, theta, density.factor.nugget, mode[:, None], one[:, None], one, one == 0, calibration
        )

    normal = Random(problem.seed, importance.STREAM, theta.device, lanes).antithetic(count, density.num_knots)
    latent, log_weight, lower = importance.propose(density, mode, normal)
    weight = log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(-1).nan_to_num(0.0)
    ess = weight.square().sum(-1).reciprocal().nan_to_num(posinf=0.0)
    is_poor = problem.structure.latent.is_poorly_sampled(ess, count)
    if len(rows := indices(is_poor)):
        random = Random(problem.seed, _HMC_STREAM, theta.device, lanes[rows])
        latent[rows] = _chains(density.take(rows), mode[rows], lower[rows], count, random)
        weight[rows] = 1 / count
    # A draw of no weight can have an infinite moment, and 0 × ∞ is NaN.
    lost = weight < _NEGLIGIBLE_WEIGHT / count
    latent = torch.where(lost[..., None], mode[:, None], latent)
    weight = weight.masked_fill(lost, 0)
    weight = weight / weight.sum(-1, keepdim=True)
    return WeightedDraws(member, theta, density.factor.nugget, latent, weight, ess, is_poor, calibration)


def tracked(problem: Problem, draws: WeightedDraws, theta: Tensor) -> WeightedDraws:
    """The same draws, with their derivatives by the problem's runs and by each member's θ, [B, P].

    The latent is drawn again from the same random numbers. Draws of θ keep their offsets from the estimate.
    """
    member = draws.member
    problem = problem.take(member)
    theta = draws.theta + _derivative(theta)[member]
    nugget = draws.nugget + _derivative(problem.structure.nugget(problem.structure.layout.unpack(theta)))
    draws = replace(draws, theta=theta, nugget=nugget)
    count, knots = draws.latent.shape[1:]
    if knots == 0:
        return draws

    density = density_at(problem, theta, nugget)
    mode = importance.tracked_mode(density, draws.latent.mean(1))
    lanes = rank_in_group(member)
    normal = Random(problem.seed, importance.STREAM, theta.device, lanes).antithetic(count, knots)
    latent, log_weight, lower = importance.tracked_proposal(density, mode, normal)
    if len(rows := indices(draws.hmc)):
        random = Random(problem.seed, _HMC_STREAM, theta.device, lanes[rows])
        latent = latent.index_copy(0, rows, _chains(density.take(rows), mode[rows], lower[rows], count, random))
    change = _derivative(log_weight.nan_to_num(0.0, 0.0, 0.0)) * ~draws.hmc[:, None]
    mean_change = (draws.weight * change).sum(-1, keepdim=True) / draws.weight.sum(-1, keepdim=True)
    return replace(draws, latent=draws.latent + _derivative(latent), weight=draws.weight * (1 + change - mean_change))


def _derivative(tensor: Tensor) -> Tensor:
    """Zeros that have its derivative."""
    return tensor - tensor.detach()


def _calibration(problem: Problem, theta: Tensor, density: Density, mode: Tensor) -> Tensor:
    if problem.solver.is_exact:
        return theta.new_ones(len(theta))
    regression = density.regress(mode[:, None])
    z = (regression.transform @ regression.scaled)[:, 0, -1] * problem.observations.df[:, None].sqrt()
    return problem.solver.calibration(problem.structure, problem.observations, theta, density.factor.nugget, z)


def _chains(density: Density, mode: Tensor, lower: Tensor, count: int, random: Random) -> Tensor:
    # The density is never much wider than the prior, whatever its curvature at the mode.
    root = linalg.invert_lower(torch.linalg.cholesky_ex(linalg.add_diagonal(lower @ lower.mT, 0.5))[0])
    return hmc.sample(density.gradient, mode, root, random, chains=count, transitions=6, leaps=5)


def _lower_nugget(problem: Problem, theta: Tensor, density: Density, mode: Tensor) -> Density:
    """Go below the search's floor where the nugget rests on it, as far as the likelihood prefers."""
    layout = problem.structure.layout
    asked = problem.structure.nugget(layout.unpack(theta))
    is_estimated = bool(layout.entries("nugget", "").any())
    rows = indices(asked < (30 if is_estimated else 1e6) * SEARCH_FLOOR)
    if len(rows) == 0 or problem.solver.adds_noise:
        return density
    nugget = density.factor.nugget.clone()
    least = problem.solver.least_nugget(problem.observations)[rows]
    if not is_estimated:
        nugget[rows] = torch.maximum(asked[rows], least)
        return density_at(problem, theta, nugget)
    resting = problem.take(rows)
    best = density.take(rows).regress(mode[rows, None]).value[:, 0]
    for trial in ((least * SEARCH_FLOOR).sqrt(), least):
        value = density_at(resting, theta[rows], trial).regress(mode[rows, None]).value[:, 0]
        is_better = value > best + 1
        best = torch.where(is_better, value, best)
        nugget[rows] = torch.where(is_better, trial, nugget[rows])
    return density_at(problem, theta, nugget)
