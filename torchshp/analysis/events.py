"""The probability that outputs pass their limits, by importance sampling of the function draws."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from scipy import stats
from torch import Tensor

from torchshp.alerts import warn
from torchshp.analysis import tails
from torchshp.analysis.estimate import FEW, Estimate, counted_bound, quantile
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import FromNormal
from torchshp.analysis.noise import Outcome
from torchshp.analysis.outside import is_outside
from torchshp.analysis.unknown import blank
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random

_MARGIN = 2.0  # A second search is for where the output would fail if it were this many standard deviations worse.
_STREAM = 69


class Found(NamedTuple):
    """A probability, and the importance sample that it comes from."""

    probability: Estimate
    shares: Tensor  # [..., N], of the probability at each point
    sampling_error: Tensor  # [...], as a share of the probability
    x: Tensor  # [..., N, d]
    score: Tensor  # [..., N], of the noise
    weights: Tensor  # [..., N]
    values: Tensor  # [S, ..., N], of the function draws


@dataclass(frozen=True)
class Event:
    """Each member's output passing any of its E limits.

    Attributes:
        signs: [E, ..., 1], 1 for an upper limit and −1 for a lower.
        limits: [E, ..., 1].
    """

    outcome: Outcome
    inputs: FromNormal
    signs: Tensor
    limits: Tensor

    def excess(self, values: Tensor) -> Tensor:
        """Positive where the values [..., m] are failures."""
        each = [sign * (values - limit) for sign, limit in zip(self.signs, self.limits, strict=True)]
        return torch.stack(each).amax(0)

    def margin(self, x: Tensor, score: Tensor) -> Tensor:
        """The predicted excess, in standard deviations of the emulator's uncertainty."""
        prediction = self.outcome.predict(x, score)
        return self.excess(prediction.mean) / prediction.std.clamp_min(TINY**0.5)

    def believing(self, x: Tensor) -> Self:
        """As if runs at x had come out as predicted."""
        model = self.outcome.model
        return replace(self, outcome=replace(self.outcome, model=Traits(model).believing(x, model.predict(x).mean)))

    def estimate(self, num_points: int, num_draws: int, level: float, seed: int) -> Found:
        random = Random(seed, _STREAM, self.signs.device)
        regions = self._regions(seed, random)
        points, weights = regions.mixture.sample(num_points, seed + 2)
        weights = weights * self.inputs.weights(points)
        x, score = self.inputs(points), self._score(points)
        margin = self.margin(x, score)
        # The anchors go where the probability is uncertain, and a few go everywhere.
        uncertainty = (weights / (1 + margin.square()).pow(4)).sqrt() + TINY
        own = x.expand(*margin.shape, -1)
        anchors = [tails.resampled(own, uncertainty, 3 * NUM_ANCHORS // 4), own[..., : NUM_ANCHORS // 4, :]]
        values = self.outcome.functions(torch.cat(anchors, -2), num_draws, seed).run(x, score)
        shares, predicted = (self._shares(weights, each) for each in (self.excess(values), margin))
        probability = _probability(shares, predicted, regions, level, random)
        if math.isfinite(rows := self.inputs.resolution):
            probability = counted(probability, rows, level)
        probability = blank(probability, predicted.isnan().any(-1))
        where = (shares.sum(0) / 1e6 + predicted).clamp_min(0)
        where = where / where.sum(-1, keepdim=True).clamp_min(TINY)
        return Found(probability, where, quantile(_relative_error(shares), 0.5, 0), x, score, weights, values)

    @property
    def _size(self) -> int:
        return self.outcome.size

    def _score(self, normal: Tensor) -> Tensor:
        return normal[..., -1]

    def _shares(self, weights: Tensor, excess: Tensor) -> Tensor:
        """[..., N], which sum to the probability."""
        return (weights * (excess > 0)).masked_fill(excess.isnan(), torch.nan)

    def _regions(self, seed: int, random: Random) -> tails.Regions:
        inputs, strata = self.inputs, self.inputs.strata()
        model = self.outcome.model
        strata = strata.view(len(strata), *[1] * (len(model.batch_shape) + 1))

        def height(normal: Tensor) -> Tensor:
            normal = normal.unflatten(0, (2, len(self.signs), -1))
            heights = []
            for caution, points in zip((0, _MARGIN), normal, strict=True):
                prediction = self.outcome.predict(inputs(points), self._score(points))
                excess = self.signs[:, None] * (prediction.mean - self.limits[:, None])
                heights.append(excess + caution * prediction.std if caution else excess)
            return torch.stack(heights).masked_fill(inputs.stratum(normal) != strata, -torch.inf).flatten(0, 2)

        like = model.x.new_zeros(2 * len(self.signs) * len(strata), *model.batch_shape, self._size)
        return tails.find_regions(height, inputs.weights, like, seed, random)


class Union(Event):
    """Any output of one simulator passing a limit. The model's batch is [k], or empty for one output."""

    @property
    def _size(self) -> int:
        model = self.outcome.model
        return model.x.shape[-1] + self.outcome.noisy * model.batch_shape.numel()

    def _score(self, normal: Tensor) -> Tensor:
        """Each output's noise has a coordinate of its own."""
        if not (self.outcome.noisy and (batch := self.outcome.model.batch_shape)):
            return normal[..., -1]
        own = normal[..., -batch[0] :]
        return own.T if own.ndim == 2 else own.diagonal(dim1=-3, dim2=-1).mT

    def _shares(self, weights: Tensor, excess: Tensor) -> Tensor:
        """The weights, whose sum is known to be 1, are a control variate. It helps where most points fail."""
        shares = super()._shares(weights, excess.amax(-2) if self.outcome.model.batch_shape else excess)
        centred = weights - weights.mean()
        slope = (shares @ centred / centred.square().sum().clamp_min(TINY)).clamp(0, 1)
        return shares - slope[..., None] * (weights - 1 / len(weights))

    def _regions(self, seed: int, random: Random) -> tails.Regions:
        return super()._regions(seed, random).union()


def _probability(shares: Tensor, predicted: Tensor, regions: tails.Regions, level: float, random: Random) -> Estimate:
    """From the shares [S, ..., N] under each function draw, and those that are predicted."""
    total = shares.sum(-1).clamp_min(0)
    variates = random.antithetic(len(total), 1).view(-1, *[1] * (total.ndim - 1))
    draws = total * (_relative_error(shares) * variates).exp()

    # If the chains found much more than the sample did, the mixture has missed some of it.
    ratio = regions.explored / predicted.sum(-1).clamp_min(TINY)
    is_missed = (ratio.log() > 3 * regions.log_variance.sqrt()) & (variates > 0)
    draws = torch.where(is_missed, draws + regions.explored * (regions.log_variance.sqrt() * variates).exp(), draws)
    probability = Estimate.of(draws.clamp_max(1), level)
    # A rough error thickens the tail of every draw alike, so the draws alone would rule out that the mean is right.
    reach = (float(stats.norm.ppf((1 + level) / 2)) * _relative_error(predicted)).exp()
    return replace(
        probability,
        value=quantile(total.clamp_max(1), 0.5, 0),
        lower=torch.minimum(probability.lower, predicted.sum(-1) / reach),
        upper=probability.upper.clamp_min(tails.LEAST_PROBABILITY),
    )


def _relative_error(shares: Tensor) -> Tensor:
    """The standard error of the sum of an importance sample's shares [..., N], over that sum."""
    return shares.std(-1) * shares.shape[-1] ** 0.5 / shares.sum(-1).clamp_min(TINY)


def counted(probability: Estimate, count: float, level: float) -> Estimate:
    """With an interval that allows for an event, or its opposite, that few of `count` points show."""
    most, least = (
        counted_bound(share, count, level) * (share * count < FEW)
        for share in (probability.value, 1 - probability.value)
    )
    return replace(probability, lower=probability.lower.minimum(1 - least), upper=probability.upper.maximum(most))


def share_outside(model: Surrogate, found: Found, remedy: str) -> Tensor:
    """[...], that of the probability which lies outside the range of the runs. It warns if that is most of it."""
    is_beyond = is_outside(model, found.x)
    is_beyond = is_beyond.any(0) if is_beyond.ndim > found.x.ndim else is_beyond  # of any output of a union
    outside = (found.shares * is_beyond.any(-1)).sum(-1)
    if (is_mostly := outside > 0.5).any():
        where = f" in {int(is_mostly.sum())} of {is_mostly.numel()} members" if is_mostly.ndim else ""
        name = list(model.space)[int((found.shares[..., None] * is_beyond).sum(-2)[is_mostly].sum(0).argmax())]
        warn(
            f"The failure region lies mostly outside the range of the runs{where}, above all in {name!r}, so its "
            f"probability rests on extrapolation. Make runs there, starting with `{remedy}`."
        )
    return outside
