"""The search for the θ of highest posterior density, from several starts for each member."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.inference import criteria, laplace
from torchshp.inference.layout import Layout
from torchshp.inference.observations import Observations
from torchshp.inference.structure import Structure
from torchshp.numerics import linalg, quasi_newton
from torchshp.numerics.quasi_newton import Search, Status

# Where each start lies from the prior's centre: log lengthscale and log nugget for Z, then raw τ and the latent's
# log lengthscale. Large nuggets come early, because the likelihood is flat in a nugget that is too small.
_STATIONARY_STARTS = ((-0.3, 6.0), (-2.0, 0.0), (0.8, 0.0), (-1.0, 12.0), (-3.0, 6.0))
_LATENT_STARTS = ((0.0, 0.0), (1.4, -0.7), (1.4, 0.5), (0.0, -1.4), (-1.4, 0.0))
MAX_STARTS = len(_STATIONARY_STARTS)
_LONGEST_STEP = 1.2  # in prior standard deviations
_BASIN = 0.3  # Near starts of a stationary fit can still part for different nuggets, so only an SHP's are merged.


@dataclass(frozen=True)
class Effort:
    starts: int = 2
    tolerance: float = 1e-3
    max_steps: int = 200
    latent_starts: int = 2
    draws: tuple[int, int] | None = None  # as for `Objective`
    newton_steps: int = 8


@dataclass(frozen=True)
class Objective:
    """Minus the log posterior of θ, or the estimator's other criterion, for systems of the members `owner`."""

    structure: Structure
    data: Observations
    owner: Tensor
    draws: tuple[int, int] | None = None  # The count and seed that make it the importance-sampled likelihood.
    newton_steps: int = laplace.QUICK_NEWTON_STEPS

    def __call__(self, rows: Tensor, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        data = self.data.take(self.owner[rows])
        value, gradient, mode = criteria.evaluate(self.structure, data, theta, guess, self.draws, self.newton_steps)
        if self.structure.estimator.method == "posterior":
            prior, prior_gradient = self.structure.layout.log_prior(theta)
            value, gradient = value + prior, gradient + prior_gradient
        return -value, -gradient.masked_fill(~self.structure.layout.free, 0), mode


def first_guess(layout: Layout, data: Observations) -> Tensor:
    """[B, P]: the prior's centre, but with a hidden coordinate along y's linear slope, because zero is a saddle."""
    centre, direction = layout.centre(), layout.entries("kernel", "raw_direction")
    if direction.any():
        counted = data.counted[:, None]
        x = (data.x.mT - (data.x.mT * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True)) * counted
        slope = torch.linalg.solve(linalg.add_diagonal(x @ x.mT, 1e-2), x @ data.y[..., None])[..., 0]
        centre[:, direction] = torch.nn.functional.normalize(slope + 1e-6, dim=-1)
    return centre


def stationary_starts(layout: Layout, centre: Tensor, count: int) -> Tensor:
    """[B, count, P] starts about `centre`."""
    entries = layout.entries("kernel", "raw_lengthscale"), layout.entries("nugget", "raw_nugget")
    return _displace(centre, entries, _STATIONARY_STARTS[:count])


def latent_starts(layout: Layout, centre: Tensor, count: int) -> Tensor:
    """[B, count, P] starts that differ in the latent's parameters alone."""
    entries = layout.entries("latent", "raw_tau"), layout.entries("latent", "raw_lengthscale")
    return _displace(centre, entries, _LATENT_STARTS[:count])


def _displace(centre: Tensor, entries: tuple[Tensor, ...], offsets: tuple[tuple[float, ...], ...]) -> Tensor:
    return centre[:, None] + centre.new_tensor(offsets) @ torch.stack(entries).to(centre.dtype)


def initial_inverse_hessian(layout: Layout, data: Observations) -> Tensor:
    """[B, P, P]: the prior's precision, plus about what the runs say of each entry when they say anything."""
    per_input = (data.active.sum(-1) / data.x.shape[-1]).clamp_max(100)[:, None]
    gain = per_input * 0.1 + layout.entries("kernel", "") * per_input * 0.4
    gain = gain.masked_fill(layout.entries("nugget", ""), 0.2)
    return torch.linalg.inv(layout.precision + torch.diag_embed(gain)) * (layout.free & layout.free[:, None])


def search(
    structure: Structure, data: Observations, starts: Tensor, guess: Tensor, inverse_hessian: Tensor, effort: Effort
) -> Search:
    """The best end point, for each member, of searches from `starts`, [B, count, P], and the latents `guess`."""
    members, count = starts.shape[:2]
    first = torch.arange(members, device=starts.device)
    owner = first.repeat_interleave(count)
    ends = quasi_newton.minimize(
        Objective(structure, data, owner, effort.draws, effort.newton_steps),
        starts.flatten(0, 1),
        torch.nn.functional.pad(guess[owner], (0, data.active.shape[1] if data.num_knots else 0)),
        inverse_hessian[owner],
        longest_step=_LONGEST_STEP * torch.linalg.inv(structure.layout.precision).diagonal().sqrt(),
        tolerance=effort.tolerance,
        max_steps=effort.max_steps,
        rivals=count,
        basin=_BASIN if data.num_knots else 0.0,
    )
    # Starts that reach one optimum tie; the earlier wins, so that rounding cannot change the choice.
    values = ends.value.masked_fill(ends.status == Status.ABANDONED, torch.inf).view(members, count)
    best = (values <= values.amin(-1, keepdim=True) + 20 * effort.tolerance).to(torch.uint8).argmax(-1)
    return replace(ends, memo=ends.memo[:, : data.num_knots]).take(first * count + best)
