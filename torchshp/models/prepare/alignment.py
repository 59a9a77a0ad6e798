"""Bringing the runs of one source to the location, the scale and the sign of another's."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import plug_in
from torchshp.models.auto.policy import Policy
from torchshp.models.auto.priors import informed
from torchshp.models.bridge.binding import bind
from torchshp.models.gp import GPModel
from torchshp.models.prepare.scales import trial
from torchshp.models.runs import Runs
from torchshp.models.runs.noise import Noise
from torchshp.numerics.batch import indices
from torchshp.numerics.elementary import TINY
from torchshp.space.outputs import Response

_EFFORT = Effort(starts=1, tolerance=0.3, max_steps=40)
_FEWEST_RUNS = 3


class Line(NamedTuple):
    """offset + gain × source ≈ target. Each is [B]."""

    offset: Tensor
    gain: Tensor
    explained: Tensor  # the square of the two's correlation
    misfit: Tensor  # the mean square of their difference as they stand, over the source's variance


def mean_of(values: Tensor, mask: Tensor) -> Tensor:
    """[B, 1], over the runs that `mask` marks, or 0 if there are none."""
    return values.masked_fill(~mask, 0).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)


def line_between(
    runs: Runs, source: Tensor, of_source: Tensor, target: Tensor, of_target: Tensor, policy: Policy
) -> Line:
    """From values [B, n] at the runs' inputs, and marks of those that each has.

    The gain makes their spreads equal at the target's runs, as one kernel needs. Regression would shrink it.
    """
    guess, variance = _guess(runs, source, of_source, policy)
    guess = torch.where(of_source, source, guess)
    unknown = mean_of(variance.masked_fill(of_source, 0), of_target)
    first, second = mean_of(guess, of_target), mean_of(target, of_target)
    spreads = mean_of((guess - first).square(), of_target) + unknown, mean_of((target - second).square(), of_target)
    covariance = mean_of((guess - first) * (target - second), of_target)
    whole = mean_of((source - mean_of(source, of_source)).square(), of_source)
    is_known = (spreads[0] > 1e-12 * whole) & (spreads[1] > 0) & (whole > 0)
    gain = torch.where(covariance < 0, -1, 1) * (spreads[1] / spreads[0]).sqrt().where(is_known, 1)
    explained = (covariance.square() / (spreads[0] * spreads[1])).where(is_known, 0)
    misfit = (mean_of((target - guess).square(), of_target) - unknown) / whole.clamp_min(TINY)
    return Line(*(each[:, 0] for each in (second - gain * first, gain, explained, misfit)))


def _guess(runs: Runs, values: Tensor, mask: Tensor, policy: Policy) -> tuple[Tensor, Tensor]:
    """A quick GP's mean and variance at every run, [B, n]. From too few values, their own mean and variance."""
    mean = mean_of(values, mask).expand_as(values).clone()
    variance = mean_of((values - mean).square(), mask).expand_as(values).clone()
    if not len(members := indices(mask.sum(-1) >= _FEWEST_RUNS)):
        return mean, variance
    y, marks = runs.shaped(values), runs.shaped(mask)
    given: dict[str, Any] = trial(runs.replace(y=y, mask=marks, grad=None, noise=Noise(), response=Response()), members)
    given["bounds"] = replace(given["bounds"], tries_log=False)
    binding = bind(informed(GPModel(**given, kernel="radial_matern52"), policy))
    posterior = plug_in(binding.fit_as_candidate(_EFFORT, warm_start=False), binding.encoded.encoding)
    x = runs.flat(runs.domain.filled(runs.x))[members]
    if (column := runs.domain.fidelity) is not None:
        x[..., column] = x[..., column].masked_fill(~mask[members], 0).amax(-1, keepdim=True)
    mean[members], variance[members] = posterior.reduce(Mixture.moments, x).nan_to_num(0.0).unbind(-1)
    return mean, variance
