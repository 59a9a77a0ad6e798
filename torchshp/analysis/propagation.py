"""How uncertain inputs make an uncertain output."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis import subsets
from torchshp.analysis.distributions import is_multivariate, is_normal
from torchshp.analysis.estimate import FEW, Estimate, counted_bound, sorted_quantile
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import FromNormal, Inputs, unit_points, warn_if_bounded
from torchshp.analysis.noise import Outcome, outcomes
from torchshp.analysis.outside import warn_of_mass_outside
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar
from torchshp.numerics.elementary import Random

BLOCKS = 8
_STREAM = 64
_TOO_FEW = 10
"""If the tails cannot be searched, a quantile with fewer points beyond it has no outer end to its interval."""
_RAREST = 1e-9
_EXPLORERS = 1024


class Propagation:
    """The distribution of the output. Intervals hold the emulator's uncertainty and the error of integration.

    A probability or a quantile that lies beyond the points is found by searching that tail, down to 1e-9. Inputs
    that are a sample have no tails to search, and the interval then shows how little its rows can tell.

    Attributes:
        samples: [S, ..., m], each function draw at m random inputs, which all members share. They are equally
            likely, and so may lack a rare level, which counts in everything else.
        mean: Of the output, [...].
        variance: [...].
        std: [...].
        output_names: The model's, or None.
    """

    output_names: tuple[str, ...] | None = None
    _tails: "_Tails | None" = None
    _rows = math.inf

    def __init__(self, samples: Tensor, level: float, tails: "_Tails | None" = None, rows: float = math.inf) -> None:
        self.samples = samples
        self._rows = rows
        self._tails = tails
        self._level = level
        mean, variance = self._moments()
        self.mean, self.variance, self.std = (Estimate.of(draws, level) for draws in (mean, variance, variance.sqrt()))

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.samples.mean(-1), self.samples.var(-1, correction=0)

    @cached_property
    def _ordered(self) -> Tensor:
        return self.samples.sort().values.contiguous()

    @property
    def _count(self) -> float:
        """Of the distinct points."""
        return min(self.samples.shape[-1], self._rows)

    @property
    def _is_unknown(self) -> Tensor:
        return self.mean.value.isnan()

    def _share_below(self, y: Tensor) -> Tensor:
        """Of the points, at or below y, [S, ..., q]."""
        return torch.searchsorted(self._ordered, y, right=True).to(y.dtype) / self.samples.shape[-1]

    def _sample_quantile(self, probability: float) -> Tensor:
        return sorted_quantile(self._ordered, probability)

    def quantile(self, probability: float | ArrayLike) -> Estimate:
        """The output's quantile, [...]. A sequence of probabilities gives [len, ...]."""
        given = data.as_tensor(probability, "probability")
        levels = [data.require_probability(p, "A probability") for p in given.flatten().tolist()]
        found = zip(*(vars(blank(self._quantile(p), self._is_unknown)).values() for p in levels), strict=True)
        value, lower, upper, draws = (torch.stack(each, -1) for each in found)
        value, lower, upper = (t.movedim(-1, 0).reshape(given.shape + t.shape[:-1]) for t in (value, lower, upper))
        return Estimate(value, lower, upper, draws.movedim(-1, 1).reshape(len(draws), *given.shape, *draws.shape[1:-1]))

    def _quantile(self, probability: float) -> Estimate:
        side = 1 if probability > 0.5 else -1
        rarity = min(probability, 1 - probability)
        is_rare = rarity * self._count < FEW and rarity < 0.1
        if is_rare and self._tails is not None and rarity >= _RAREST:
            return Estimate.of(self._tails.quantile(side, rarity), self._level)
        found = Estimate.of(self._sample_quantile(probability), self._level)
        if rarity * self._count >= _TOO_FEW or not is_rare:
            return found
        # The points cannot tell how far out it lies.
        unknown = torch.full_like(found.value, side * torch.inf)
        return replace(found, upper=unknown) if side > 0 else replace(found, lower=unknown)

    def cdf(self, y: ArrayLike) -> Estimate:
        """The probability of an output of at most `y`, which broadcasts against [...]."""
        return self._probability(y, -1)

    def exceedance(self, y: ArrayLike) -> Estimate:
        """The probability of an output above `y`. `failure_probability` is more precise about a rare one."""
        return self._probability(y, 1)

    def _probability(self, y: ArrayLike, wanted: int) -> Estimate:
        """Of an output above y if `wanted` is 1, and otherwise of the rest."""
        y = data.as_tensor(y, "y", self.samples.device)
        data.require_finite(y, "y", "Leave out or replace that value.", y.isnan())
        draws, *batch, _ = self.samples.shape
        shape = data.broadcast(y=y.shape, the_model=batch)
        if list(shape[len(shape) - len(batch) :]) != batch:
            raise ValueError(f"y has shape {list(y.shape)}, and must be {batch} after any leading dimensions.")
        queries = y.expand(shape).reshape(-1, *batch).movedim(0, -1).expand(draws, *batch, -1).contiguous()
        below = self._share_below(queries)
        shares = {-1: below, 1: 1 - below}
        least = {side: torch.zeros_like(below[0]) for side in shares}  # for the upper end of each side's interval
        for side in shares:
            share = shares[side].median(0).values
            is_rare = (share < min(FEW / self._count, 0.1)) & queries[0].isfinite() & ~self._is_unknown[..., None]
            if is_rare.any() and self._tails is not None:
                deep = self._tails.beyond(side, queries)
                shares[side] = torch.where(is_rare, deep, shares[side])
                shares[-side] = torch.where(is_rare, 1 - deep, shares[-side])
                least[side] = torch.where(is_rare, _RAREST, least[side])
            elif is_rare.any():
                least[side] = counted_bound(share, self._count, self._level) * is_rare
        found = Estimate.of(shares[wanted], self._level)
        found = replace(found, lower=found.lower.minimum(1 - least[-wanted]), upper=found.upper.maximum(least[wanted]))
        found = blank(found, self._is_unknown)
        value, lower, upper = (each.movedim(-1, 0).reshape(shape) for each in (found.value, found.lower, found.upper))
        return Estimate(value, lower, upper, found.draws.movedim(-1, 1).reshape((draws, *shape)))

    def __repr__(self) -> str:
        return f"Propagation(mean={self.mean}, std={self.std})"


class _WeightedPropagation(Propagation):
    """Its answers come from other `values` than the samples, [S, ..., m], which have `weights`."""

    def __init__(
        self, samples: Tensor, level: float, tails: "_Tails | None", rows: float, values: Tensor, weights: Tensor
    ) -> None:
        self._ordered, order = values.contiguous().sort()
        self._weights = (weights / weights.sum(-1, keepdim=True)).gather(-1, order)
        super().__init__(samples, level, tails, rows)

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = (self._weights * self._ordered).sum(-1)
        return mean, (self._weights * (self._ordered - mean[..., None]).square()).sum(-1)

    def _share_below(self, y: Tensor) -> Tensor:
        total = torch.nn.functional.pad(self._weights.cumsum(-1), (1, 0))
        return (total / total[..., -1:]).gather(-1, torch.searchsorted(self._ordered, y, right=True))

    def _sample_quantile(self, probability: float) -> Tensor:
        first = (self._weights.cumsum(-1)[..., :-1] < probability).sum(-1, keepdim=True)
        return self._ordered.gather(-1, first)[..., 0]


class _Tails:
    """The output's two tails, each found by subset simulation when it is first asked for. A side is 1 or −1."""

    def __init__(self, outcome: Outcome, inputs: FromNormal, num_draws: int, seed: int) -> None:
        self._outcome = outcome
        self._inputs = inputs
        self._num_draws = num_draws
        self._seed = seed
        self._found: dict[int, tuple[Tensor, Tensor]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_outcome" in state else state | {"_outcome": Outcome(state["_model"])})

    @torch.no_grad()
    def _tail(self, side: int) -> tuple[Tensor, Tensor]:
        """For each function, [S, ..., M]: side × its values, rising, and the probability of each or more."""
        if side not in self._found:
            outcome, inputs = self._outcome, self._inputs
            strata = inputs.strata()
            random = Random(self._seed, _STREAM + 10, strata.device)
            start = torch.special.ndtri(unit_points(_EXPLORERS, outcome.size, self._seed, strata.device))
            start = start.expand(len(strata), *outcome.model.batch_shape, -1, -1)

            def height(normal: Tensor) -> Tensor:
                """The tail may well lie where the emulator is unsure."""
                prediction = outcome.predict(inputs(normal), normal[..., -1])
                heights = prediction.std + side * prediction.mean
                return heights.masked_fill(inputs.stratum(normal) != strata, -torch.inf)

            levels = subsets.climb(height, start, torch.inf, 8 * _RAREST, random)
            points, weights, log_variance = subsets.weighted(levels)
            weights = weights * inputs.weights(points) * (inputs.stratum(points) == strata)
            points = torch.cat([*points], -2)
            weights, log_variance = (torch.cat([*each], -1) for each in (weights, log_variance))
            x = inputs(points)
            functions = outcome.functions(x[..., :: x.shape[-2] // NUM_ANCHORS, :], self._num_draws, self._seed)
            values, order = (side * functions.run(x, points[..., -1])).sort()
            variates = random.antithetic(self._num_draws, 1).view(-1, *[1] * weights.ndim)
            weights = weights * (variates * (log_variance + 3 * subsets.CHAIN / _EXPLORERS).sqrt()).exp()
            self._found[side] = values, weights.gather(-1, order).flip(-1).cumsum(-1).flip(-1)
        return self._found[side]

    def beyond(self, side: int, y: Tensor) -> Tensor:
        """The probability above y, [S, ..., q], or for the side −1 that of y or below."""
        values, probability = self._tail(side)
        first = torch.searchsorted(values, side * y, right=side > 0)
        return torch.nn.functional.pad(probability, (0, 1)).gather(-1, first)

    def quantile(self, side: int, rarity: float) -> Tensor:
        values, probability = self._tail(side)
        return side * values.gather(-1, ((probability >= rarity).sum(-1, keepdim=True) - 1).clamp_min(0))[..., 0]


@torch.no_grad()
def propagate(
    model: Surrogate,
    bounds: ArrayLike | None = None,
    *,
    distributions: Any = None,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 4096,
    num_draws: int = 256,
    seed: int = 0,
) -> Propagation:
    """The distribution of the output when the inputs are random.

    Args:
        model: A fitted model.
        bounds: A `Space` or [2, d]. Inputs are uniform between them. The default is the model's.
        distributions: scipy.stats distributions or fixed values, in place of the bounds of some or all inputs. For
            dependent inputs, a `Joint`, a frame or an array of samples, or one multivariate distribution of them all.
        noisy: For a model with noise, True is about one run, and False about the mean of many.
        level: The probability of the intervals.
        num_points: How many random inputs. A power of two is best.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    domain = require_scalar(model).domain
    is_drawn = is_multivariate(distributions) and not is_normal(distributions)
    inputs = Inputs(model, bounds, None if is_drawn else distributions)
    level = data.require_probability(level, "level")
    count = data.require_count(num_points, "num_points", 2 * BLOCKS)
    seed = data.require_count(seed, "seed", 0)
    (outcome,) = outcomes([model], noisy)
    if is_drawn:
        warn_if_bounded(bounds)
        sample = distributions.rvs(size=NUM_ANCHORS + count, random_state=np.random.default_rng(seed))
        points = domain.points(sample, "A sample of `distributions`")
        anchors, points = points.split([NUM_ANCHORS, count], -2)
        warn_of_mass_outside(model, points, range(inputs.size))
    else:
        anchors = inputs.anchors(NUM_ANCHORS, seed + 1)
        points = inputs.sample(count, seed)
        inputs.warn_if_outside(model)
    functions, scores = outcome.functions(anchors, num_draws, seed), outcome.scores(count, seed)
    samples = resample(functions.run(points, scores), seed)
    has_tails = not is_drawn and math.isinf(inputs.resolution)
    # The tails are worked out later, and the model may have been fitted again by then.
    tails = _Tails(copy.deepcopy(outcome), FromNormal(inputs), num_draws, seed) if has_tails else None
    found: Propagation
    if inputs.rare.columns:
        unit = unit_points(count, inputs.size, seed, inputs.device)
        values = functions.run(inputs.at(inputs.rare(unit)), scores)
        weights = inputs.rare.stratified(unit).expand_as(values)
        values, weights = resample(values, seed), resample(weights, seed)
        found = _WeightedPropagation(samples, level, tails, inputs.resolution, values, weights)
    else:
        found = Propagation(samples, level, tails, inputs.resolution)
    found.output_names = model.output_names
    return found


def resample(values: Tensor, seed: int) -> Tensor:
    """Give each draw of `values`, [S, ..., m], its own bootstrap of blocks of the points.

    The draws of any integral then vary by its error too, which otherwise all would share and no interval would show.
    """
    blocks = values[..., : values.shape[-1] // BLOCKS * BLOCKS].unflatten(-1, (BLOCKS, -1))
    chosen = bootstrap(len(values), seed, values.device)
    return blocks.take_along_dim(chosen.view(len(values), *[1] * (values.ndim - 2), BLOCKS, 1), -2).flatten(-2)


def bootstrap(draws: int, seed: int, device: torch.device) -> Tensor:
    """[S, BLOCKS]: the blocks that each draw takes. Over all the draws, each block is taken equally often."""
    return (Random(seed, _STREAM, device).uniform(draws * BLOCKS).argsort() % BLOCKS).view(draws, BLOCKS)
