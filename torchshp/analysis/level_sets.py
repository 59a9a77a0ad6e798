"""Where the output equals a threshold, and the run that would tell most about it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.distributions import Distributions
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import Inputs, per_output, unit_points
from torchshp.analysis.noise import outcomes
from torchshp.analysis.propagation import resample
from torchshp.analysis.uncertainty_reduction import next_run
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar
from torchshp.numerics.elementary import TINY
from torchshp.space.dependence import linked

_CONTOUR_POINTS = 64
_BISECTIONS = 24


@dataclass(frozen=True)
class LevelSet:
    """The inputs at which the output equals a threshold, and the region beyond it.

    Attributes:
        x: [..., 64, d], points at which the predicted mean equals the threshold.
        reached: [...], whether it does anywhere. Where it does not, `x` holds the points that come closest.
        volume: [...], the probability, over the inputs, that the output is above the threshold.
        misclassified: [...], the probability, over the inputs, that the predicted mean is on the wrong side.
        next_run: [..., 1, d], the new run that is expected to tell most about which side points are on.
    """

    x: Tensor
    reached: Tensor
    volume: Estimate
    misclassified: Estimate
    next_run: Tensor


@torch.no_grad()
def level_set(
    model: Surrogate,
    threshold: float | ArrayLike,
    bounds: ArrayLike | None = None,
    *,
    distributions: Distributions | None = None,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 4096,
    num_draws: int = 256,
    seed: int = 0,
) -> LevelSet:
    """The level set at `threshold`, one number or one for each member, by position or name.

    The other arguments are those of `propagate`. With `noisy`, `volume` and `misclassified` are about one run.
    The rest is about the predicted mean either way.
    """
    require_scalar(model)
    inputs = Inputs(model, bounds, distributions)
    level = data.require_probability(level, "level")
    threshold = per_output(model, threshold, "threshold")
    count = data.require_count(num_points, "num_points", 256)
    seed = data.require_count(seed, "seed", 0)
    (outcome,) = outcomes([model], noisy)
    inputs.warn_if_outside(model)
    unit = unit_points(count, inputs.size, seed, inputs.device)
    weights = inputs.rare.stratified(unit)
    unit = linked(inputs.rare(unit), inputs.copulas).expand(*model.batch_shape, -1, -1)
    points = inputs.at_quantiles(unit)
    prediction = model.predict(points)
    excess = prediction.mean - threshold
    contour, reached = _contour(model, inputs, unit, excess, threshold)
    functions = outcome.functions(inputs.anchors(NUM_ANCHORS, seed + 1), num_draws, seed)
    above = functions.run(points, outcome.scores(count, seed)) > threshold
    total = resample(weights.expand(num_draws, -1), seed).sum(-1).view(-1, *[1] * len(model.batch_shape))
    volume, misclassified = (
        Estimate.of(resample(event * weights, seed).sum(-1) / total, level) for event in (above, above != (excess > 0))
    )
    margin = excess / prediction.std.clamp_min(TINY**0.5)
    run = next_run(model, points, weights.log(), margin, contour, seed)
    return blank(LevelSet(contour, reached, volume, misclassified, run), excess.isnan().any(-1))


def _contour(
    model: Surrogate, inputs: Inputs, unit: Tensor, excess: Tensor, threshold: Tensor
) -> tuple[Tensor, Tensor]:
    """Bisect from the points nearest in value to the threshold, each towards its nearest point on the other side."""
    chosen = excess.abs().topk(_CONTOUR_POINTS, largest=False).indices
    near = unit.take_along_dim(chosen[..., None], -2)
    side = excess.gather(-1, chosen) > 0
    same = side[..., None] == (excess > 0)[..., None, :]
    distance = torch.cdist(near, unit)
    if stepped := list(inputs.domain.stepped):  # Between levels the output jumps, and need never be at the threshold.
        levels = inputs.at_quantiles(unit)[..., stepped]
        distance += 1e3 * (torch.cdist(levels.take_along_dim(chosen[..., None], -2), levels, p=torch.inf) > 0)
    distance, partner = distance.masked_fill(same, torch.inf).min(-1)
    far = torch.where(distance.isfinite()[..., None], unit.take_along_dim(partner[..., None], -2), near)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        stays = ((model.predict(inputs.at_quantiles(middle)).mean > threshold) == side)[..., None]
        near = torch.where(stays, middle, near)
        far = torch.where(stays, far, middle)
    return inputs.at_quantiles(near), distance.isfinite().all(-1)
