"""The probability that the output passes a threshold, however small it is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis import tails
from torchshp.analysis.estimate import Estimate, quantile
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import FromNormal, as_signs, by_name, per_output
from torchshp.analysis.noise import Outcome, outcomes
from torchshp.analysis.outside import is_outside
from torchshp.analysis.uncertainty_reduction import Screen, next_run
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar
from torchshp.numerics.elementary import TINY, Random

_MARGIN = 2.0  # A second search is for where the output would fail if it were this many standard deviations worse.
_STREAM = 69


@dataclass(frozen=True)
class Failure:
    """How likely the output is to pass a threshold.

    Attributes:
        probability: [...]. Its interval holds the emulator's uncertainty and the error of sampling. Its `value` is the
            median over the function draws, because the few that fail far more often would rule their mean.
        next_run: [..., 1, d], the new run that is expected to narrow the interval most.
        outside: [...], the share of the probability that lies outside the range of the runs.
    """

    probability: Estimate
    next_run: Tensor
    outside: Tensor


class _Found(NamedTuple):
    probability: Estimate
    shares: Tensor  # [..., N], of the probability at each point
    sampling_error: Tensor  # [...], as a share of the probability
    x: Tensor  # [..., N, d]
    score: Tensor  # [..., N], of the noise
    weights: Tensor  # [..., N]


@dataclass(frozen=True, eq=False)
class Reliability:
    """A `criterion` for `AdaptiveDesign`: make the runs that narrow a failure probability, and stop when it is known.

    The loop stops once the interval has been within `tolerance` of the value, as a share of it, in two rounds running.
    The error of sampling is left out of that, since no run could lessen it. The other fields are the arguments of
    `failure_probability`.
    """

    threshold: Any
    distributions: Any = None
    below: bool | ArrayLike = False
    tolerance: float = 0.05
    level: float = 0.95
    num_points: int = 4096
    num_draws: int = 128
    noisy: bool | None = None

    def __post_init__(self) -> None:
        data.require_probability(self.level, "level")
        data.require_count(self.num_points, "num_points", 256)
        # A loop must refuse these before it pays for any run.
        data.require_count(self.num_draws, "num_draws", 2)
        as_signs(list(self.below.values()) if isinstance(self.below, Mapping) else self.below, "below")
        outcomes([], self.noisy)
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must be a share of the probability, such as 0.05; got {self.tolerance!r}.")

    @torch.no_grad()
    def choose(self, model: Surrogate, count: int, screen: Screen, seed: int) -> tuple[Tensor, bool]:
        """The next runs, [..., count, d], and whether every member's probability is known well enough already."""
        inputs = FromNormal(model, None, self.distributions)
        (outcome,) = outcomes([model], self.noisy)
        found = _estimate(self, outcome, inputs, seed)
        value, lower, upper = (getattr(found.probability, name) for name in ("value", "lower", "upper"))
        reducible = ((upper - lower) / (2 * value)).square() - (2 * found.sampling_error).square()
        runs = [_next_run(self, outcome, found, seed, screen)]
        for _ in range(count - 1):  # Each is chosen as if those before it had come out as predicted.
            model = Traits(model).believing(runs[-1], model.predict(runs[-1]).mean)
            runs.append(_next_run(self, replace(outcome, model=model), found, seed, screen))
        return torch.cat(runs, -2), bool((reducible <= self.tolerance**2).all())


@torch.no_grad()
def failure_probability(
    model: Surrogate,
    threshold: float | ArrayLike,
    bounds: ArrayLike | None = None,
    *,
    distributions: Any = None,
    below: bool | ArrayLike = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 8192,
    num_draws: int = 128,
    seed: int = 0,
) -> Failure:
    """The probability of an output above `threshold`, down to about 1e-10.

    Args:
        model: A fitted model.
        threshold: A number, or one for each member, by position or name.
        bounds: A `Space` or [2, d]. Inputs are uniform between them. The default is the model's.
        distributions: scipy.stats distributions or fixed values, in place of the bounds of some or all inputs. For
            dependent inputs, one multivariate normal distribution of them all.
        below: Failure is an output below the threshold. One truth value, or one for each member.
        noisy: For a model with noise, True is about one run, and False about the mean of many.
        level: The probability of the interval.
        num_points: Of the importance sample. Four times as many halve its error.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    require_scalar(model)
    question = Reliability(threshold, distributions, below, level=level, num_points=num_points, num_draws=num_draws)
    inputs = FromNormal(model, bounds, distributions)
    (outcome,) = outcomes([model], noisy)
    found = _estimate(question, outcome, inputs, data.require_count(seed, "seed", 0))
    is_beyond = is_outside(model, found.x)
    outside = (found.shares * is_beyond.any(-1)).sum(-1)
    if (is_mostly := outside > 0.5).any():
        where = f" in {int(is_mostly.sum())} of {is_mostly.numel()} members" if model.batch_shape else ""
        name = list(model.space)[int((found.shares[..., None] * is_beyond).sum(-2)[is_mostly].sum(0).argmax())]
        warn(
            f"The failure region lies mostly outside the range of the runs{where}, above all in {name!r}, so its "
            "probability rests on extrapolation. Make runs there, starting with `next_run`."
        )
    inputs.warn_if_outside(model)
    failure = Failure(found.probability, _next_run(question, outcome, found, seed, None), outside)
    return blank(failure, found.probability.value.isnan())


def _excess(question: Reliability, model: Surrogate, values: Tensor) -> Tensor:
    """Positive where the values [..., m] are failures."""
    sign = per_output(model, as_signs(by_name(model, question.below, "below"), "below"), "below")
    return sign * (values - per_output(model, question.threshold, "threshold"))


def _margin(question: Reliability, outcome: Outcome, x: Tensor, score: Tensor) -> Tensor:
    """The predicted excess, in standard deviations of the emulator's uncertainty."""
    prediction = outcome.predict(x, score)
    std = prediction.std.clamp_min(TINY**0.5)
    return _excess(question, outcome.model, prediction.mean) / std


def _estimate(question: Reliability, outcome: Outcome, inputs: FromNormal, seed: int) -> _Found:
    model = outcome.model
    random = Random(seed, _STREAM, model.x.device)
    strata = inputs.strata()

    def height(normal: Tensor) -> Tensor:
        normal = normal.unflatten(0, (2, -1))
        plain, pessimistic = (outcome.predict(inputs(each), each[..., -1]) for each in normal)
        worse = _MARGIN * pessimistic.std
        heights = torch.stack(
            [_excess(question, model, plain.mean), _excess(question, model, pessimistic.mean) + worse]
        )
        return heights.masked_fill(inputs.stratum(normal) != strata, -torch.inf).flatten(0, 1)

    like = model.x.new_zeros(2 * len(strata), *model.batch_shape, outcome.size)
    sample = tails.sample_regions(height, inputs.weights, like, question.num_points, seed, random)
    x, score = inputs(sample.points), sample.points[..., -1]
    margin = _margin(question, outcome, x, score)
    # The anchors go where the probability is uncertain, and a few go everywhere.
    uncertainty = sample.weights / (1 + margin.square()).pow(4)
    anchors = [tails.resampled(x, uncertainty.sqrt() + TINY, 3 * NUM_ANCHORS // 4), x[..., : NUM_ANCHORS // 4, :]]
    functions = outcome.functions(torch.cat(anchors, -2), question.num_draws, seed)

    shares = sample.weights * (_excess(question, model, functions.run(x, score)) > 0)
    total = shares.sum(-1)
    error = _relative_error(shares)
    variates = random.antithetic(len(total), 1).view(-1, *[1] * (total.ndim - 1))
    draws = total * (error * variates).exp()

    # If the chains found much more than the sample did, the mixture has missed some of it.
    predicted = sample.weights * (margin > 0)
    ratio = sample.explored / predicted.sum(-1).clamp_min(TINY)
    is_missed = (ratio.log() > 3 * sample.log_variance.sqrt()) & (variates > 0)
    draws = torch.where(is_missed, draws + sample.explored * (sample.log_variance.sqrt() * variates).exp(), draws)
    probability = Estimate.of(draws.clamp_max(1), question.level)
    # A rough error thickens the tail of every draw alike, so the draws alone would rule out that the mean is right.
    reach = (float(stats.norm.ppf((1 + question.level) / 2)) * _relative_error(predicted)).exp()
    probability = replace(
        probability,
        value=quantile(total.clamp_max(1), 0.5, 0),
        lower=torch.minimum(probability.lower, predicted.sum(-1) / reach),
        upper=probability.upper.clamp_min(tails.LEAST_PROBABILITY),
    )
    shares = shares.sum(0) / 1e6 + predicted
    shares = shares / shares.sum(-1, keepdim=True).clamp_min(TINY)
    probability = blank(probability, margin.isnan().any(-1))
    return _Found(probability, shares, quantile(error, 0.5, 0), x, score, sample.weights)


def _relative_error(shares: Tensor) -> Tensor:
    """The standard error of the sum of an importance sample's shares [..., N], over that sum."""
    return shares.std(-1) * shares.shape[-1] ** 0.5 / shares.sum(-1).clamp_min(TINY)


def _next_run(question: Reliability, outcome: Outcome, found: _Found, seed: int, screen: Screen | None) -> Tensor:
    margin = _margin(question, outcome, found.x, found.score)
    log_weights = found.weights.clamp_min(TINY).log()
    return next_run(outcome.model, found.x, log_weights, margin, found.x[..., :32, :], seed, screen)
