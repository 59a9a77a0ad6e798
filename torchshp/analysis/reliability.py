"""The probability that the output passes a threshold, however small it is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.events import Event, Found, share_outside
from torchshp.analysis.inputs import FromNormal, Inputs, as_signs, by_name, per_output
from torchshp.analysis.noise import Outcome, outcomes
from torchshp.analysis.uncertainty_reduction import Screen, next_run
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar
from torchshp.numerics.elementary import TINY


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
        inputs = Inputs(model, None, self.distributions)
        event = _event(self, outcomes([model], self.noisy)[0], inputs)
        found = event.estimate(self.num_points, self.num_draws, self.level, seed)
        value, lower, upper = (getattr(found.probability, name) for name in ("value", "lower", "upper"))
        reducible = ((upper - lower) / (2 * value)).square() - (2 * found.sampling_error).square()
        runs = [_next_run(event, found, seed, screen)]
        for _ in range(count - 1):  # Each is chosen as if those before it had come out as predicted.
            event = event.believing(runs[-1])
            runs.append(_next_run(event, found, seed, screen))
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
            dependent inputs, a `Joint`, a frame or an array of samples, or one multivariate normal distribution.
        below: Failure is an output below the threshold. One truth value, or one for each member.
        noisy: For a model with noise, True is about one run, and False about the mean of many.
        level: The probability of the interval.
        num_points: Of the importance sample. Four times as many halve its error.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    require_scalar(model)
    question = Reliability(threshold, distributions, below, level=level, num_points=num_points, num_draws=num_draws)
    inputs = Inputs(model, bounds, distributions)
    event = _event(question, outcomes([model], noisy)[0], inputs)
    found = event.estimate(num_points, num_draws, level, data.require_count(seed, "seed", 0))
    outside = share_outside(model, found, "next_run")
    inputs.warn_if_outside(model)
    failure = Failure(found.probability, _next_run(event, found, seed, None), outside)
    return blank(failure, found.probability.value.isnan())


def _event(question: Reliability, outcome: Outcome, inputs: Inputs) -> Event:
    model = outcome.model
    sign = per_output(model, as_signs(by_name(model, question.below, "below"), "below"), "below")
    return Event(outcome, FromNormal(inputs), sign[None], per_output(model, question.threshold, "threshold")[None])


def _next_run(event: Event, found: Found, seed: int, screen: Screen | None) -> Tensor:
    margin = event.margin(found.x, found.score)
    log_weights = found.weights.clamp_min(TINY).log()
    return next_run(event.outcome.model, found.x, log_weights, margin, found.x[..., :32, :], seed, screen)
