"""The share of parts that meet all the limits of a specification."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.distributions import Distributions
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.events import Found, Union, counted, share_outside
from torchshp.analysis.inputs import FromNormal, Inputs
from torchshp.analysis.noise import Outcome, outcomes
from torchshp.analysis.uncertainty_reduction import next_run
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design.failures import SAFE
from torchshp.design.goal import limits_in, simulators_in
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random

_MANY_CRASHES = 0.01
_EVEN_SHARE = 1 / 3  # of the points, at least, follow the inputs' own distribution
_STREAM = 72


@dataclass(frozen=True)
class Yield:
    """How likely all the limits are to hold. Intervals hold the emulator's uncertainty and the error of sampling.

    Attributes:
        probability: [...], the yield. Its `value` is the median over the function draws.
        failure: [...], 1 less the yield, which keeps its digits when failures are rare.
        limits: The L limits, as they were given.
        shares: [..., L], the share of the failures that break each limit. A part can break several.
        next_runs: [..., q, d], the new runs that are expected to narrow the interval most.
        outside: [...], the share of the failures that lie outside the range of the runs.
    """

    probability: Estimate
    failure: Estimate
    limits: tuple[str, ...]
    shares: Estimate
    next_runs: Tensor = field(repr=False)
    outside: Tensor


def specification_in(limits: Any) -> tuple[str, ...]:
    """One limit or several, checked."""
    texts = tuple(limits) if isinstance(limits, list | tuple) else (limits,)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(f'A specification is a list of limits, such as ["gain >= 75", "mass <= 2"]; got {limits!r}.')
    limits_in(texts)
    return texts


@torch.no_grad()
def specification_yield(
    model: Surrogate,
    limits: str | Sequence[str],
    bounds: ArrayLike | None = None,
    *,
    distributions: Distributions | None = None,
    noisy: bool | None = None,
    num_runs: int = 4,
    level: float = 0.95,
    num_points: int = 8192,
    num_draws: int = 128,
    seed: int = 0,
) -> Yield:
    """The probability that the outputs meet all their limits, with failures as rare as about 1e-10.

    Args:
        model: A fitted model, with the outputs as the last dimension of its batch.
        limits: Such as `["gain >= 75", "0.2 <= mass <= 0.5"]`. An output without a name is called "y".
        bounds: A `Space` or [2, d]. Inputs are uniform between them. The default is the model's.
        distributions: As for `failure_probability`.
        noisy: For a model with noise, True is about one run, and False about the mean of many.
        num_runs: How many next runs to choose.
        level: The probability of the intervals.
        num_points: Of the importance sample. Four times as many halve its error.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    texts = specification_in(limits)
    batch, simulators = simulators_in(model, list(limits_in(texts)), "The specification")
    level = data.require_probability(level, "level")
    num_runs = data.require_count(num_runs, "num_runs", 0)
    num_points = data.require_count(num_points, "num_points", 256)
    seed = data.require_count(seed, "seed", 0)
    found = []
    for simulator in simulators:
        inputs = Inputs(simulator, bounds, distributions, joint=bool(simulator.batch_shape))
        event = _event(outcomes([simulator], noisy)[0], inputs, texts)
        sample = event.estimate(num_points, num_draws, level, seed)
        outside = share_outside(simulator, sample, "next_runs")
        inputs.warn_if_outside(simulator)
        _warn_of_crashes(simulator, sample)
        shares = _shares(sample, texts, level, seed)
        found.append((sample.probability, shares, _next_runs(event, sample, num_runs, seed), outside))
    failures, all_shares, runs, outsides = zip(*found, strict=True)
    failure, shares = (_stacked(each, batch) for each in (failures, all_shares))
    # The sample is thin where parts pass, and cannot rule out a yield too small for it to meet.
    failure = replace(failure, lower=counted(failure, num_points * _EVEN_SHARE, level).lower)
    passing = Estimate(1 - failure.value, 1 - failure.upper, 1 - failure.lower, 1 - failure.draws)
    next_runs, outside = (torch.stack(each).view(batch + each[0].shape) for each in (runs, outsides))
    return blank(Yield(passing, failure, texts, shares, next_runs, outside), failure.value.isnan())


def _event(outcome: Outcome, inputs: Inputs, texts: Sequence[str]) -> Union:
    """An output with one limit repeats it, if another has two."""
    sides = [
        [(sign, end) for sign, end in zip((-1, 1), ends, strict=True) if math.isfinite(end)]
        for ends in limits_in(texts).values()
    ]
    count = max(map(len, sides))
    table = outcome.model.x.new_tensor([(own * 2)[:count] for own in sides])
    signs, limits = table.permute(2, 1, 0).reshape(2, count, *outcome.model.batch_shape, 1)
    return Union(outcome, FromNormal(inputs), signs, limits)


def _shares(found: Found, texts: Sequence[str], level: float, seed: int) -> Estimate:
    """A draw that never fails says nothing of how parts fail, and takes the shares of one that does."""
    names = list(limits_in(texts))
    values = found.values.reshape(len(found.values), len(names), -1)
    marks = []
    for text in texts:
        ((name, (lower, upper)),) = limits_in([text]).items()
        own = values[:, names.index(name)]
        marks.append((own < lower) | (own > upper))
    is_broken = torch.stack(marks, 1)
    # Bayes' bootstrap of the points gives each draw the error of sampling too.
    uniform = Random(seed, _STREAM, values.device).uniform(len(values), values.shape[-1])
    weights = -uniform.clamp_min(TINY).log() * found.weights
    failing = (weights * is_broken.any(1)).sum(-1, keepdim=True)
    shares = (weights[:, None] * is_broken).sum(-1) / failing.clamp_min(TINY)
    if len(some := shares[failing[:, 0] > 0]):
        return Estimate.of(some[torch.arange(len(shares), device=shares.device) % len(some)], level)
    return replace(Estimate.of(shares, level), upper=torch.ones_like(shares[0]))


def _next_runs(event: Union, found: Found, count: int, seed: int) -> Tensor:
    """Each serves the output that leaves most parts in doubt, among those that the other outputs would pass."""
    runs = [found.x[:0]]
    for turn in range(count):
        event = event.believing(runs[-1]) if turn else event
        margin = event.margin(found.x, found.score).nan_to_num(0.0)
        passes = torch.special.log_ndtr(-margin).clamp_min(math.log(TINY))
        others = passes.reshape(-1, len(found.x)).sum(0) - passes
        log_weights = found.weights.clamp_min(TINY).log() + others
        doubt = (log_weights + passes + torch.special.log_ndtr(margin)).logsumexp(-1)
        x = found.x.expand(*margin.shape, -1)
        own = next_run(event.outcome.model, x, log_weights, margin, x[..., :32, :], seed)
        runs.append(own.flatten(0, -2)[doubt.argmax()][None])
    return torch.cat(runs)


def _warn_of_crashes(model: Surrogate, found: Found) -> None:
    is_unsafe = (Traits(model).success.relative(found.x) < SAFE).reshape(-1, len(found.x)).any(0)
    if (share := float(found.weights @ is_unsafe.to(found.weights))) > _MANY_CRASHES:
        warn(
            f"About {share:.0%} of the parts lie where runs of the simulator have failed. The yield judges them by "
            "their predicted outputs. If such a part would not work, it is too high by up to that much."
        )


def _stacked(estimates: Sequence[Estimate], batch: torch.Size) -> Estimate:
    value, lower, upper, draws = (
        torch.stack(each) for each in zip(*(vars(e).values() for e in estimates), strict=True)
    )
    shape = batch + value.shape[1:]
    return Estimate(value.view(shape), lower.view(shape), upper.view(shape), draws.movedim(1, 0).reshape(-1, *shape))
