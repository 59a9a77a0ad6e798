"""How far to trust each structure in an average.

The constants were set on some fifty simulators, as docs/method.md describes. They are heuristics: the structures are
all wrong, so their posterior probabilities are far too decisive.
"""

import math

import torch
from scipy.stats import qmc
from torch import Tensor

from torchshp.inference import fitting
from torchshp.inference.block import Block
from torchshp.inference.mixture import Mixture
from torchshp.inference.observations import Observations
from torchshp.inference.posterior import Part, Posterior
from torchshp.numerics.elementary import TINY

_TEMPERATURE = 8.0
_HELD_OUT_WEIGHT = 2.0
_RESOLUTION = 0.01
_DISCOUNT = 0.7
_PROBES = 64
_LEAST_WEIGHT = 0.02


def log_evidence(part: Part, peak: Tensor, log_volume: Tensor) -> Tensor:
    """Laplace's approximation to log p(y), [B], from θ's log posterior at its mode and the log of its spread."""
    layout, data = part.structure.layout, part.data
    prior = torch.logdet(layout.precision[layout.free][:, layout.free]) / 2
    return peak + log_volume + prior + fitting.log_normaliser(part.structure, data) + _trend_density(data)


def _trend_density(data: Observations) -> Tensor:
    """A flat prior on β leaves p coordinates of y without a density. They get one as wide as y itself."""
    terms, total = data.active.sum(-1) - data.df, data.sample_variance() * data.counted.sum(-1)
    return -terms * ((2 * math.pi * math.e * total / (terms - 1).clamp_min(1)).log() / 2 + data.scale.log())


def score(part: Part, evidence: Tensor) -> Tensor:
    """The log weight, [B], of a structure whose draws are `part`: tempered evidence plus the mean held-out log score.

    Evidence is the safer guide, but it judges a structure on the first few runs too, which the held-out score does
    not. Both lose credit for being much surer at a run than a tenth of the structure's own typical error, which
    is of no use to anyone: a response that is exactly flat in places would otherwise decide everything.
    """
    data, posterior = part.data, Posterior([part], len(evidence), noisy=True)
    probes = data.x.new_tensor(qmc.Sobol(data.x.shape[-1], rng=0).random(_PROBES))
    typical = posterior.reduce(Mixture.moments, data.lower + probes * data.width)[..., 1].mean(-1, keepdim=True)

    def held_out(block: Block, x: Tensor, y: Tensor) -> Tensor:
        mixture = block.held_out(x, y)
        return torch.stack([mixture.log_density(y), mixture.moments()[..., 1]], -1)

    y = data.centre[:, None] + data.scale[:, None] * data.y
    log_density, variance = posterior.by_members(held_out, data.lower + data.x * data.width, y).unbind(-1)
    excess = (_RESOLUTION * typical / variance.clamp_min(TINY)).log1p() / 2
    excess, log_density = (t.masked_fill(data.counted == 0, 0).sum(-1) for t in (excess, log_density))
    held_out_score = (log_density - excess) / data.counted.sum(-1)
    return (evidence - _DISCOUNT * excess) / _TEMPERATURE + _HELD_OUT_WEIGHT * held_out_score


def weights(scores: Tensor) -> Tensor:
    """Weights from scores [B, structures]. One too small to matter is zero, so that it costs nothing to predict."""
    weight = scores.nan_to_num(-1e300, -1e300, -1e300).softmax(-1)
    weight = weight.masked_fill(weight < _LEAST_WEIGHT * weight.amax(-1, keepdim=True), 0)
    return weight / weight.sum(-1, keepdim=True)


def widening(weight: Tensor) -> Tensor:
    """A factor, [B], for every draw's spread, from 1.5 for a lone winner down to 0.9 for five equals.

    Structures that share the weight widen the intervals by disagreeing. One that takes it all has no such check.
    """
    return 0.75 + 0.75 * weight.square().sum(-1)
