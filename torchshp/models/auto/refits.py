"""Judging a structure by fits that lack some of the runs."""

import math

import torch
from torch import Tensor

from torchshp.inference.fit.fitting import fit
from torchshp.inference.fit.search import Effort
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import plug_in
from torchshp.numerics.elementary import TINY
from torchshp.space.encoding import Encoding

_LATENT_DRAWS = 4


def refitted_crps(
    problem: Problem, encoding: Encoding, effort: Effort, x: Tensor, y: Tensor, noise: Tensor | None
) -> Tensor:
    """[B, m]: the CRPS at the runs x and y of a fit from scratch, with its prediction taken to be normal.

    `noise` is the variance of each y, if they are sites.
    """
    posterior = plug_in(fit(problem, None, effort), encoding, _LATENT_DRAWS)
    posterior = posterior.with_noise if noise is None else posterior
    mean, variance = posterior.reduce(Mixture.moments, x).unbind(-1)
    variance = variance if noise is None else variance + noise
    std = variance.clamp_min(TINY).sqrt()
    z = (y - mean) / std
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    return (y - mean) * torch.erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))
