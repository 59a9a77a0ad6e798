"""The sites that stand for runs at a limit. A plain GP finds them, and every model then takes them as given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort
from torchshp.inference.likelihood.censoring import propagate
from torchshp.models.bridge.binding import bind
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import working
from torchshp.numerics.batch import indices
from torchshp.space.encoding import span

_ROUNDS = 3
EFFORT = Effort(starts=1, tolerance=0.05, max_steps=60)
_FEWEST_RUNS = 3


def sites_of(runs: Runs, plain: Callable[..., Any]) -> Tensor | None:
    """[..., 3, n]: each run's mean, its variance, and that of its measurement alone. None if no run is at a limit."""
    mask = runs.flat(runs.mask)
    side = runs.output_scale.side(runs.flat(runs.y)) * mask
    if not side.any():
        return None
    z = working(runs).y.masked_fill(~mask, 0)
    width = span(z[..., None], mask).diff(dim=1)[:, 0].nan_to_num(0.0, 0.0, 0.0)
    width = torch.where(width > 0, width, z.abs().amax(-1, keepdim=True).clamp_min(1))
    noise = _measurement_noise(runs, mask & (side == 0), plain) if runs.noise.is_present else torch.zeros_like(z)
    sites = torch.stack([z + side * width / 4, noise + (side * width / 4).square(), noise], 1)
    members = indices(side.any(-1) & (mask.sum(-1) >= _FEWEST_RUNS))
    for _ in range(_ROUNDS if len(members) else 0):
        given = changes.of_members(runs, members)
        given.update(grad=None, noise=replace(given["noise"], sites=sites[members]))
        sites[members, :2] = _improved(plain(**given), z[members], side[members], sites[members])
    return runs.shaped(sites)


def _measurement_noise(runs: Runs, is_observed: Tensor, plain: Callable[..., Any]) -> Tensor:
    """[B, n], on the working scale: as given, or as the runs that are not censored show it."""
    z, _, noise, _ = working(runs)
    if noise is not None:
        return noise.masked_fill(~runs.flat(runs.mask), 0)
    if (is_observed.sum(-1) < _FEWEST_RUNS).any():
        raise ValueError(f"The noise needs {_FEWEST_RUNS} runs away from the limits to estimate it. Give its variance.")
    domain = runs.domain.map(runs.flat)
    model = plain(runs.flat(runs.x), z, mask=is_observed, bounds=domain, noise="estimate")
    bind(model).fit(EFFORT, warm_start=False)
    return model.noise


def process_of(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Fit a plain GP. Gives its correlation among the runs, and σ̂ and the centre of its outputs, each [B, 1]."""
    binding = bind(model)
    result = binding.fit(EFFORT, warm_start=False)
    structure = result.problem.structure
    values = structure.layout.unpack(result.theta)
    correlation = structure.matrix(values, result.problem.observations)
    correlation.diagonal(dim1=-2, dim2=-1).add_(structure.nugget(values)[:, None])
    return correlation, binding.sigma()[:, None], binding.encoded.encoding.centre[:, None]


def _improved(model: Any, limit: Tensor, side: Tensor, sites: Tensor) -> Tensor:
    """[B, 2, n]: the sites' means and variances under the θ that the present ones give."""
    correlation, sigma, origin = process_of(model)
    mean, variance, noise = sites.unbind(1)
    mean, variance = propagate(
        correlation,
        (limit - origin) / sigma,
        side,
        noise / sigma**2,
        (mean - origin) / sigma,
        variance / sigma**2,
        model.mask.to(sites.dtype),
    )
    better = torch.stack([origin + sigma * mean, sigma**2 * variance], 1)
    return torch.where((side != 0)[:, None] & better.isfinite(), better, sites[:, :2])
