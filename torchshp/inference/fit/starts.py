"""Where the searches for θ start."""

import torch
from torch import Tensor

from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.layout import Layout
from torchshp.kernels.embedding import first_places
from torchshp.numerics import linalg

# Where each start lies from the prior's centre: log lengthscale and log nugget for Z, then raw τ and the latent's
# log lengthscale. Large nuggets come early, because the likelihood is flat in a nugget that is too small.
_STATIONARY = ((-0.3, 6.0), (-2.0, 0.0), (0.8, 0.0), (-1.0, 12.0), (-3.0, 6.0))
CENTRE_FIRST = ((0.0, 0.0), (1.4, -0.7), (1.4, 0.5), (0.0, -1.4), (-1.4, 0.0))
# Steps that know the curvature fall quickly from a small τ back to the stationary fit, and miss a higher optimum.
VOLATILE_FIRST = ((1.4, 0.0), (0.0, -0.5), (1.4, -1.0), (1.4, 0.7), (-1.4, 0.0))
MAX_STARTS = len(_STATIONARY)


def first_guess(problem: Problem) -> Tensor:
    """[B, P]: the prior's centre, but for a learnt projection and the levels' places, where that is a saddle."""
    layout = problem.structure.layout
    observations = problem.observations
    centre = layout.centre(problem.structure.initial)
    direction = layout.entries("kernel", "raw_direction")
    if direction.any():  # It starts along y's linear slope.
        counted = observations.counted[:, None]
        x = observations.topology.spread(observations.x).mT
        x = (x - (x * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True)) * counted
        slope = torch.linalg.solve(linalg.add_diagonal(x @ x.mT, 1e-2), x @ observations.y[..., None])[..., 0]
        centre[:, direction] = torch.nn.functional.normalize(slope + 1e-6, dim=-1)
    if observations.topology.simplices and (places := layout.entries("kernel", "raw_place")).any():
        centre[:, places] = first_places(observations.topology, observations.x, observations.y, observations.counted)
    return centre


def stationary_starts(layout: Layout, centre: Tensor, count: int) -> Tensor:
    """[B, count, P] starts about `centre`."""
    entries = layout.entries("kernel", "raw_lengthscale"), layout.entries("nugget", "raw_nugget")
    return _displace(centre, entries, _STATIONARY[:count])


def latent_starts(layout: Layout, centre: Tensor, offsets: tuple[tuple[float, ...], ...]) -> Tensor:
    """[B, count, P] starts that differ in the latent's parameters alone."""
    entries = layout.entries("latent", "raw_tau"), layout.entries("latent", "raw_lengthscale")
    return _displace(centre, entries, offsets)


def _displace(centre: Tensor, entries: tuple[Tensor, ...], offsets: tuple[tuple[float, ...], ...]) -> Tensor:
    return centre[:, None] + centre.new_tensor(offsets) @ torch.stack(entries).to(centre.dtype)


def initial_inverse_hessian(problem: Problem) -> Tensor:
    """[B, P, P]: from the prior's precision, plus about what the runs say of each entry when they say anything."""
    layout = problem.structure.layout
    per_input = (problem.observations.size / problem.observations.x.shape[-1]).clamp_max(100)[:, None]
    gain = per_input * 0.1 + layout.entries("kernel", "") * per_input * 0.4
    gain = gain.masked_fill(layout.entries("nugget", ""), 0.2)
    return torch.linalg.inv(layout.precision + torch.diag_embed(gain)) * (layout.free & layout.free[:, None])
