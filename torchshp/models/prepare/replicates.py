"""The runs of a stochastic simulator as sites: the mean of each one's replicates, with the variance of that mean.

The noise is learnt first, and every model then takes it as known. Replicates show it directly. Where they are few,
so do the residuals of a plain GP, each on the degrees of freedom that the fit leaves it (Smyth, 1989).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.inference.fit.noise import LogNoise, fit_log_noise
from torchshp.inference.likelihood.censoring import cavities
from torchshp.models.bridge.binding import bind
from torchshp.models.prepare import censoring
from torchshp.models.runs import Runs
from torchshp.models.runs.noise import Noise
from torchshp.numerics.batch import indices
from torchshp.space import replicates
from torchshp.space.replicates import Replicates

_ROUNDS = 2
_ENOUGH = 2.0  # degrees of freedom for each site, with which replicates alone tell the noise
_FEWEST_SITES = 4
_FEWEST_REPEATS = 20  # With fewer, a constant noise is fitted with the other parameters, as there is little to save.


def with_sites(runs: Runs, plain: Callable[..., Any]) -> Noise:
    """The noise as it is learnt, with its sites, or as it was if the runs are better taken one by one."""
    x, y, mask = map(runs.flat, (runs.domain.transform(runs.x), runs.y, runs.mask))
    is_censored = bool((runs.output_scale.side(y) * mask).any())
    if runs.noise.varies and (runs.grad is not None or is_censored):
        raise ValueError(message("varying_noise_at_limit"))
    site = replicates.sites_of(x, mask)
    found = replicates.summarise(site, runs.output_scale.to_working(y), mask)
    repeats = (found.size - 1).clamp_min(0)
    if not runs.noise.varies and (runs.grad is not None or is_censored or repeats.sum(-1).max() < _FEWEST_REPEATS):
        return runs.noise

    points = runs.flat(runs.domain.filled(runs.x)).take_along_dim(replicates.first_runs(site)[0][..., None], 1)
    unit = runs.domain.spread(points)
    noise = _learn(runs, points, unit, found, plain)
    variance = noise.variance(unit)
    measurement = torch.zeros_like(variance)  # A noise that varies is added to predictions on its own.
    if not runs.noise.varies:
        pooled = (found.squares.sum(-1) + variance.mul(found.size > 0).sum(-1) / (found.size > 0).sum(-1)) / (
            repeats.sum(-1) + 1
        )
        measurement += pooled.nan_to_num(0.0)[:, None]
    sites = torch.stack([found.mean, variance / found.size.clamp_min(1), measurement], 1)
    learnt = {"sites": sites, "site": site[:, None], **{f"noise.{name}": each for name, each in vars(noise).items()}}
    return runs.noise.restored({name: runs.shaped(each) for name, each in learnt.items()})


def _learn(runs: Runs, points: Tensor, unit: Tensor, found: Replicates, plain: Callable[..., Any]) -> LogNoise:
    is_site = found.size > 0
    repeats = (found.size - 1).clamp_min(0)
    size = found.mean.abs().amax(-1, keepdim=True)
    squares = found.squares + repeats * (1e-14 * size).square()
    members = indices((repeats.sum(-1) < _ENOUGH * is_site.sum(-1)) & (is_site.sum(-1) >= _FEWEST_SITES))
    if not len(members):
        return fit_log_noise(unit, squares, repeats)

    mean, count, counts = found.mean[members], found.size[members], is_site[members]
    given = {"mask": counts, "bounds": runs.domain.map(lambda tensor: runs.flat(tensor)[members]), "nugget": 0}
    model = plain(points[members], mean, **given, noise="estimate")
    bind(model).fit(replace(censoring.EFFORT, starts=2), warm_start=False)
    variance = model.noise
    for _ in range(_ROUNDS):
        correlation, sigma, origin = censoring.process_of(plain(points[members], mean, **given, noise=variance))
        scaled = (mean - origin) / sigma, variance / sigma**2
        centre, spread = cavities(correlation, *scaled, counts.to(mean.dtype))
        left = (scaled[1] / (scaled[1] + spread)).nan_to_num(0.0) * counts  # 1 − leverage
        residual = (sigma * left * (scaled[0] - centre)).nan_to_num(0.0)
        noise = fit_log_noise(
            unit, squares.index_add(0, members, count * residual.square()), repeats.index_add(0, members, left)
        )
        variance = noise.variance(unit)[members] / count.clamp_min(1)
    return noise
