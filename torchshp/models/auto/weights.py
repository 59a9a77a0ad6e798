"""The weights of the candidate models in an average.

The candidates are all wrong, so their posterior probabilities are far too decisive. A weight goes by the evidence for
each run, and by that only as far as the design could have shown a flexible model to be wrong.
"""

import math

import torch
from torch import Tensor

from torchshp.inference.fit.curvature import Spread
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import plug_in
from torchshp.inference.problem.observations import Observations
from torchshp.models.auto.design import Design, step
from torchshp.models.auto.policy import Policy
from torchshp.numerics.elementary import TINY
from torchshp.numerics.probes import probes
from torchshp.space.encoding import Encoding

_PROBES = 64
_LEAST_WEIGHT = 0.02  # of the greatest. A candidate with less is not worth the time that it takes to predict with.


def log_evidence(fit: Fit, spread: Spread, encoding: Encoding) -> Tensor:
    """Laplace's approximation to log p(y), [B], in the user's units."""
    problem = fit.problem
    layout = problem.structure.layout
    prior = torch.logdet(layout.precision[layout.free][:, layout.free]) / 2
    return fit.peak + spread.log_volume + prior + _log_constant(problem, encoding)


def _log_constant(problem: Problem, encoding: Encoding) -> Tensor:
    """What the objective lacks of being a log density of y."""
    constant = problem.objective.log_constant(problem) + _trend_density(problem.observations)
    return encoding.decode_log_density(constant, problem.observations.size)


def _trend_density(observations: Observations) -> Tensor:
    """A flat prior on β leaves p coordinates of y without a density. They get one as wide as y itself."""
    terms = observations.size - observations.df
    total = observations.sample_variance() * observations.counted.sum(-1)
    return -terms * (2 * math.pi * math.e * total / (terms - 1).clamp_min(1)).log() / 2


def excess_precision(variance: Tensor, typical: Tensor, policy: Policy) -> Tensor:
    """[B]: the log density that comes of being far surer of some runs, [B, n], than of a typical point, [B, 1].

    That is of no use to anyone, and a response that is exactly flat in places would otherwise decide every weight.
    """
    return (policy.resolution * typical / variance.clamp_min(TINY)).log1p().nansum(-1) / 2


def excess_of(fit: Fit, encoding: Encoding, policy: Policy) -> Tensor:
    """[B]: the excess precision of a fit's held-out runs."""
    observations = fit.problem.observations
    posterior = plug_in(fit, encoding)
    observed = posterior.with_noise if posterior.has_noise else posterior
    points = observations.x.new_tensor(probes(_PROBES, observations.x.shape[-1]))
    typical = observed.reduce(Mixture.moments, encoding.decode_points(points))[..., 1].mean(-1, keepdim=True)
    runs = encoding.decode_points(observations.x), encoding.decode_outputs(observations.y)
    variance = posterior.by_members(lambda ensemble, x, y: ensemble.held_out(x, y).moments(), *runs)[..., 1]
    return excess_precision(variance.masked_fill(observations.counted == 0, torch.nan), typical, policy)


def useful_evidence(evidence: Tensor, excess: Tensor, policy: Policy) -> Tensor:
    """Only a share of the excess comes off, since a run is surer given all the others than given those before it."""
    return evidence - policy.discount * excess


def log_prior(burden: Tensor, design: Design, policy: Policy) -> Tensor:
    """[B, candidates]. A candidate's odds fall to nothing as the parameters of its `burden` use up the runs."""
    return policy.burden_penalty * (1 - burden * design.scarcity[:, None]).clamp_min(TINY).log()


def gain(design: Design, policy: Policy) -> Tensor:
    """[B]: the factor on the log evidence. With few levels for its inputs, a flexible model fits anything."""
    belief = step(design.levels_per_input / policy.levels_needed)
    return policy.least_gain + policy.sharpness * belief / design.size.clamp_min(1)


def least_useful_peak(problem: Problem, encoding: Encoding, best: Tensor, gain: Tensor) -> Tensor:
    """[B]: below this value of its objective, a candidate gets no weight beside one whose log weight is `best`.

    That is over its own log odds. Integrating over θ can only lower its evidence from what it would be at that value.
    """
    return (best + math.log(_LEAST_WEIGHT)) / gain - _log_constant(problem, encoding)


def normalised(log_weights: Tensor) -> Tensor:
    """[B, candidates]. The least weights fade to zero."""
    weight = log_weights.nan_to_num(-1e300, -1e300, -1e300).softmax(-1)
    least = _LEAST_WEIGHT * weight.amax(-1, keepdim=True)
    weight = weight * (weight / least - 1).clamp(0, 1)
    return weight / weight.sum(-1, keepdim=True)


def draw_counts(weight: Tensor, total: Tensor) -> Tensor:
    """How many of about `total` draws of θ a candidate gets, in antithetic pairs. With none it takes the estimate."""
    return 2 * (weight * total / 2 + 0.25).round().long()
