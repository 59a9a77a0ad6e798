"""Choosing the components of a field, by how well a quick GP predicts each run's scores from the other runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference import basis, gaps
from torchshp.inference.fit.search import Effort
from torchshp.models.bridge.binding import bind
from torchshp.models.gp import GPModel
from torchshp.numerics.batch import indices
from torchshp.space.domain import Domain

_MOST = 32
_SPARE = 2  # components beyond those that the quick GP can predict, since the full emulator can do more
_POINTS = 2000  # The choices are made on at most this many.
_EFFORT = Effort(starts=1, tolerance=0.5, max_steps=40)
_KERNELS = ("matern52", "gaussian")
_LEAST_Q2 = 0.25
_LEAST_GAIN = 0.01  # of the whole error
_CLEAR_GAIN = 0.97


class Components(NamedTuple):
    """A curve is `centre` + scores @ `loadings` + e @ `residuals`, with e standard normal, in the user's units."""

    centre: Tensor  # [k]
    scale: Tensor  # [k]
    loadings: Tensor  # [r, k]
    residuals: Tensor  # [n, k]
    scores: Tensor  # [r, n]


class _Plan(NamedTuple):
    size: int  # how many components
    emphasis: float  # The standardised points are weighted by this power of their sizes.
    is_rotated: bool


def find(x: Tensor, y: Tensor, mask: Tensor, domain: Domain) -> Components:
    """For one member's runs x, [n, d], and curves y, [n, k], with NaN for a missing entry.

    A run with a long gap has no part in the components. Its scores are NaN, and those of a masked run are 0.
    """
    kept = mask.clone()
    found = _of_all(x[kept], y if kept.all() else y[kept], domain)
    if not (is_seen := ~y[mask].isnan()).all():
        kept[mask] = ~gaps.has_long_gap(is_seen, found.loadings / found.scale.masked_fill(found.scale == 0, torch.inf))
        found = found if kept.equal(mask) else _of_all(x[kept], y[kept], domain)
    scores = found.scores.new_zeros(len(found.scores), len(mask)).masked_fill(mask, torch.nan)
    scores[:, kept] = found.scores
    return found._replace(scores=scores)


def _of_all(x: Tensor, y: Tensor, domain: Domain) -> Components:
    centre, scale, z = basis.standardise(y)
    varying = indices(scale > 0) if scale.any() else indices(scale == 0)
    some = varying[:: -(-len(varying) // _POINTS)]
    plan = _choose(x, z[:, some], scale[some], domain)

    weight = _weights(scale, plan.emphasis)
    principal, scores, loadings = _decompose(z.mul_(weight), plan)
    count = len(scores)
    unit = scale / weight
    # An entry that was filled in fits the components too well, and so says nothing of what they leave out.
    observed = (~y.isnan()).sum(0).to(y.dtype)
    inflation = max(len(y) - count, 1) / (observed - count).clamp_min(1)
    residuals = (basis.held_out_residuals(principal, count) @ z).mul_(unit * (inflation / len(y)).sqrt())
    return Components(centre, scale, loadings * unit, residuals, scores)


def _weights(scale: Tensor, emphasis: float) -> Tensor:
    return (scale / scale.max()).masked_fill(scale == 0, 1) ** emphasis


def _decompose(z: Tensor, plan: _Plan) -> tuple[Tensor, Tensor, Tensor]:
    """All the principal scores, and the scores and the curves of the plan's components."""
    principal = basis.principal_scores(z @ z.T)
    scores = principal[: plan.size]
    curves = basis.directions(scores, z)
    if not plan.is_rotated:
        return principal, scores, curves
    rotation = basis.varimax(curves)
    return principal, rotation @ scores, rotation @ curves


def _choose(x: Tensor, z: Tensor, scale: Tensor, domain: Domain) -> _Plan:
    principal = basis.principal_scores(z @ z.T)
    sizes = principal.square().sum(-1)
    tried = principal[: min(_MOST, max(1, len(x) - 2))]
    errors = torch.stack([(_held_out(x, tried, domain, kernel) - tried).square().sum(-1) for kernel in _KERNELS])
    gains = (sizes[: len(tried)] - errors.amin(0)).clamp_min(0)
    is_useful = (gains > _LEAST_Q2 * sizes[: len(tried)]) & (gains > _LEAST_GAIN * (sizes.sum() - gains.sum()))
    count = min(len(tried), 1 + _SPARE + (int(indices(is_useful).max()) if is_useful.any() else 0))
    kernel = _KERNELS[int(errors[:, :count].sum(-1).argmin())]

    def error(plan: _Plan) -> float:
        """The mean size of the held-out errors, with each point in its own standard deviations."""
        weight = _weights(scale, plan.emphasis)
        _, scores, curves = _decompose(z * weight, plan)
        return float((_held_out(x, scores, domain, kernel).T @ curves / weight - z).abs().mean())

    # The small points of a curve are often its hardest, and would spoil the components that the large ones need.
    # Components that each cover one part of the field may each depend on fewer inputs.
    plan = _Plan(count, 0.0, False)
    least = error(plan)
    if (found := error(trial := plan._replace(emphasis=0.5))) < _CLEAR_GAIN * least:
        plan, least = trial, found
    trial = plan._replace(is_rotated=True)
    return trial if count > 1 and error(trial) < _CLEAR_GAIN * least else plan


def _held_out(x: Tensor, scores: Tensor, domain: Domain, kernel: str) -> Tensor:
    """[r, n]: each run's scores, as the others predict them."""
    model = GPModel(x, scores, bounds=domain, kernel=kernel, warp=True, additive=x.shape[-1] > 1)
    bind(model).fit(_EFFORT, warm_start=False)
    return model.leave_one_out().mean.nan_to_num(0.0)
