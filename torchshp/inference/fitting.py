"""The stages of a fit, each run over pieces of the batch that fit the memory budget."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchshp.inference import parameters, sampling, search
from torchshp.inference.observations import Observations
from torchshp.inference.search import Effort
from torchshp.inference.structure import Structure
from torchshp.numerics import memory, progress
from torchshp.numerics.batch import rank_in_group
from torchshp.numerics.quasi_newton import Search


def pieces(structure: Structure, data: Observations, rows: int, copies: int = 1, draws: int = 1) -> list[slice]:
    """Slices of `rows`, each of which needs `copies` systems at once."""
    floats, n = copies * structure.floats(data, draws), data.active.shape[1]
    memory.require(
        floats,
        data.x.device,
        f"A model of {n:,} runs and derivatives",
        "Use fewer, or a number of `neighbours`.",
    )
    return memory.pieces(rows, memory.capacity(floats))


def optimise(
    structure: Structure, data: Observations, starts: Tensor, guess: Tensor, inverse: Tensor | None, effort: Effort
) -> Search:
    """The best of the searches from `starts`, [B, count, P]. `inverse` is a first guess of the inverse Hessian."""
    inverse = search.initial_inverse_hessian(structure.layout, data) if inverse is None else inverse
    return Search.join(
        [
            search.search(structure, data.take(rows), starts[rows], guess[rows], inverse[rows], effort)
            for rows in progress.track(
                pieces(structure, data, len(starts), starts.shape[1], effort.draws[0] if effort.draws else 1), "Fitting"
            )
        ]
    )


def stationary(structure: Structure, data: Observations, effort: Effort) -> Search:
    """Fit a structure without a latent from scratch."""
    starts = search.stationary_starts(structure.layout, search.first_guess(structure.layout, data), effort.starts)
    return optimise(structure, data, starts, starts.new_zeros(len(starts), 0), None, effort)


def from_stationary(
    structure: Structure, data: Observations, simpler: Structure, without_knots: Observations, effort: Effort
) -> Search:
    """Fit a structure with a latent from scratch, by way of a rough fit of its stationary base."""
    for stage in progress.track(range(2), "Fitting"):
        if stage == 0:
            found = stationary(simpler, without_knots, replace(effort, tolerance=max(effort.tolerance, 0.05)))
        else:
            found = _extend(structure, data, simpler, found, effort)
    return found


def _extend(structure: Structure, data: Observations, simpler: Structure, found: Search, effort: Effort) -> Search:
    """Fit a structure from the fit of a simpler one, taking the parameters that they share and their curvature."""
    layout = structure.layout
    own, theirs = layout.shared_with(simpler.layout)
    centre, inverse = search.first_guess(layout, data), search.initial_inverse_hessian(layout, data)
    centre[:, own] = found.point[:, theirs]
    inverse[:, own], inverse[:, :, own] = 0, 0
    inverse[:, own[:, None], own] = found.inverse_hessian[:, theirs[:, None], theirs]
    guess = centre.new_zeros(len(centre), data.num_knots)
    return optimise(structure, data, search.latent_starts(layout, centre, effort.latent_starts), guess, inverse, effort)


def draw(
    structure: Structure, data: Observations, member: Tensor, theta: Tensor, guess: Tensor, count: int, seed: int
) -> sampling.Systems:
    """`count` latent draws for each θ, [K, P], with equal weight for each θ of a member."""
    lanes, parts = rank_in_group(member), []
    for rows in progress.track(pieces(structure, data, len(member), draws=count), "Drawing"):
        own = member[rows]
        parts.append(sampling.draw(structure, data.take(own), own, lanes[rows], theta[rows], guess[rows], count, seed))
    systems = sampling.Systems.join(parts)
    systems.weight /= torch.bincount(member)[member, None]
    return systems


def curvature(structure: Structure, data: Observations, theta: Tensor, mode: Tensor, step: float = 0.02) -> Tensor:
    """Minus the Hessian of each member's log posterior in the free entries of θ."""
    slices = pieces(structure, data, len(theta), structure.layout.size + 1)
    return torch.cat([parameters.hessian(structure, data.take(rows), theta[rows], mode[rows], step) for rows in slices])


def log_posterior(structure: Structure, data: Observations, member: Tensor, theta: Tensor, guess: Tensor) -> Tensor:
    """The search's objective at each θ, [K, P]."""
    slices = pieces(structure, data, len(theta))
    return torch.cat([parameters.log_posterior(structure, data.take(member[s]), theta[s], guess[s])[0] for s in slices])


def draw_parameters(
    structure: Structure, data: Observations, theta: Tensor, mode: Tensor, root: Tensor, counts: Tensor, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Members [K], θ and latent modes of `counts`, [B], draws about `theta`. A count of 0 gives `theta` itself."""
    peak = log_posterior(structure, data, torch.arange(len(theta), device=theta.device), theta, mode)
    member = torch.repeat_interleave(counts.clamp_min(1))
    lanes, drawn = rank_in_group(member).masked_fill(counts[member] == 0, -1), []
    for rows in pieces(structure, data, len(member)):
        own = member[rows]
        drawn.append(
            parameters.draw(structure, data.take(own), theta[own], mode[own], peak[own], root[own], lanes[rows], seed)
        )
    return member, torch.cat([pair[0] for pair in drawn]), torch.cat([pair[1] for pair in drawn])


def estimates(
    structure: Structure, data: Observations, theta: Tensor, latent: Tensor, member: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """β̂ [B, p] and σ̂² [B] of the scaled output, given the latent [B, J], or for each θ of the members `member`."""
    coefficients, variance = [], []
    for rows in pieces(structure, data, len(theta)):
        part = data.take(rows if member is None else member[rows])
        fit = structure.density(theta[rows], part).regress(latent[rows, None])
        last = fit.transform[:, 0, -1:]
        coefficients.append((-last[..., :-1] / last[..., -1:] @ part.mixing)[:, 0])
        variance.append(fit.squares[:, 0, -1] / fit.counts[:, 0, -1])
    return torch.cat(coefficients), torch.cat(variance)


def log_normaliser(structure: Structure, data: Observations) -> Tensor:
    """What f lacks of being the log density, in the units of y, of orthonormal contrasts that remove the trend."""
    runs = data.active.sum(-1)
    if structure.estimator.method == "ml":
        return runs * (((runs.log() - 1) * (not structure.known_noise) - math.log(2 * math.pi)) / 2 - data.scale.log())
    contrasts = (runs - data.df) / 2 * runs.log()
    if structure.known_noise or structure.estimator.moment_variance:
        return contrasts - data.df * (math.log(2 * math.pi) / 2 + data.scale.log())
    return torch.lgamma(data.df / 2) - data.df * (math.log(math.pi) / 2 + data.scale.log()) + contrasts
