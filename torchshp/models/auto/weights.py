"""How far to trust each structure in an average.

The constants were set on some fifty simulators, as docs/method.md describes. They are heuristics: the structures are
all wrong, so their posterior probabilities are far too decisive.
"""

import math
from typing import NamedTuple

import torch
from scipy.stats import qmc
from torch import Tensor

from torchshp.inference.fit.curvature import Spread
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import plug_in
from torchshp.inference.problem.observations import Observations
from torchshp.numerics.elementary import TINY
from torchshp.space.encoding import Encoding

_TEMPERATURE = 8.0
_HELD_OUT_WEIGHT = 2.0
_RESOLUTION = 0.01
_DISCOUNT = 0.7
_PROBES = 64
_LEAST_WEIGHT = 0.02
_OVERFIT = 3.0  # in log evidence, for each surplus weight
_MANY_DRAWS = 16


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


def least_useful_peak(problem: Problem, encoding: Encoding, rival: Tensor) -> Tensor:
    """[B]: below this value of its objective, a structure is too far behind the log evidence `rival` for any weight.

    Integrating over θ can only lower a structure's evidence from what it would be at that value.
    """
    return rival + _TEMPERATURE * math.log(_LEAST_WEIGHT) - _log_constant(problem, encoding)


def _trend_density(observations: Observations) -> Tensor:
    """A flat prior on β leaves p coordinates of y without a density. They get one as wide as y itself."""
    terms = observations.size - observations.df
    total = observations.sample_variance() * observations.counted.sum(-1)
    return -terms * (2 * math.pi * math.e * total / (terms - 1).clamp_min(1)).log() / 2


class Score(NamedTuple):
    log_weight: Tensor  # [B]
    evidence: Tensor  # [B], after its discount


def score(fit: Fit, encoding: Encoding, evidence: Tensor) -> Score:
    """The log weight, [B], of a fitted structure: tempered evidence plus the mean held-out log score.

    Evidence is the safer guide, but it judges a structure on the first few runs too, which the held-out score does
    not. Both lose credit for being much surer at a run than a tenth of the structure's own typical error, which
    is of no use to anyone: a response that is exactly flat in places would otherwise decide everything.
    """
    observations = fit.problem.observations
    posterior = plug_in(fit, encoding)
    observed = posterior.with_noise if posterior.has_noise else posterior
    probes = observations.x.new_tensor(qmc.Sobol(observations.x.shape[-1], rng=0).random(_PROBES))
    typical = observed.reduce(Mixture.moments, encoding.decode_points(probes))[..., 1].mean(-1, keepdim=True)

    def held_out(ensemble: Ensemble, x: Tensor, y: Tensor) -> Tensor:
        mixture = ensemble.held_out(x, y)
        return torch.stack([mixture.log_density(y), mixture.moments()[..., 1]], -1)

    x = encoding.decode_points(observations.x)
    y = encoding.decode_outputs(observations.y)
    log_density, variance = posterior.by_members(held_out, x, y).unbind(-1)
    excess = (_RESOLUTION * typical / variance.clamp_min(TINY)).log1p() / 2
    excess, log_density = (t.masked_fill(observations.counted == 0, 0).sum(-1) for t in (excess, log_density))
    held_out_score = (log_density - excess) / observations.counted.sum(-1)
    evidence = evidence - _DISCOUNT * excess
    return Score(evidence / _TEMPERATURE + _HELD_OUT_WEIGHT * held_out_score, evidence)


def discount_leads(scores: Tensor, surplus: Tensor) -> Tensor:
    """Scores [B, structures] without any lead that a structure's `surplus` weights could have won by overfitting.

    It keeps a share below the best of the others, since its mean is as good as theirs though its intervals are not.
    """
    others = scores.nan_to_num(-torch.inf).masked_fill(surplus > 0, -torch.inf).amax(-1, keepdim=True)
    discounted = torch.maximum(torch.minimum(scores, others - math.log(2)), scores - _OVERFIT * surplus / _TEMPERATURE)
    return torch.where(surplus > 0, discounted, scores)


def weights(scores: Tensor) -> Tensor:
    """Weights from scores [B, structures]. One too small to matter is zero, so that it costs nothing to predict."""
    weight = scores.nan_to_num(-1e300, -1e300, -1e300).softmax(-1)
    weight = weight.masked_fill(weight < _LEAST_WEIGHT * weight.amax(-1, keepdim=True), 0)
    return weight / weight.sum(-1, keepdim=True)


def draw_counts(weight: Tensor, total: Tensor) -> Tensor:
    """How many of about `total` draws of θ a structure gets, in antithetic pairs. Of few, a light one gets only one."""
    pairs = weight * total / 2
    few = torch.maximum(2 * (pairs + 0.1).round(), pairs > 0)
    return torch.where(total >= _MANY_DRAWS, 2 * (pairs - 1e-6).ceil(), few).long()


def widening(weight: Tensor) -> Tensor:
    """A factor, [B], for every draw's spread, from 1.5 for a lone winner down to 0.9 for five equals.

    Structures that share the weight widen the intervals by disagreeing. One that takes it all has no such check.
    """
    return 0.75 + 0.75 * weight.square().sum(-1)
