"""The chance that a run succeeds: probit GP classifiers, fitted by expectation propagation and weighted by evidence.

A run succeeds with probability (1 − ε) Φ(f(x)), so ε is the rate of failures that strike at random. f is a linear
function of features with standard normal weights, plus what those leave out of its kernel.
That part adds to the probit's noise.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.numerics import linalg

_AMPLITUDES = (1.0, 4.0, 16.0)  # From a vague trend to a sharp edge
_RANDOM_RATES = (0.002, 0.1)
_LENGTHS = (0.25, 0.7)  # of the Matérn kernels, as shares of the cube's diagonal
_ODDS_OF_NO_PATTERN = 1.0  # against all the others together
_KNOTS = 96
_SWEEPS = 24
_DAMPING = 0.4

Features = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From points [m, d] of the unit cube and a covariate [m] to features [m, r], and the variance that they leave out."""


class Classifier:
    """For n runs at `unit`, with a standardised `covariate` that may foretell failure, such as the predicted output."""

    def __init__(self, unit: Tensor, covariate: Tensor, succeeded: Tensor) -> None:
        grid = torch.cartesian_prod(unit.new_tensor(_AMPLITUDES), unit.new_tensor(_RANDOM_RATES))
        self._families = list(_families(unit, succeeded))
        self._fits = [_fit(*family(unit, covariate), succeeded, *grid.T[..., None]) for family in self._families]
        successes, count = int(succeeded.sum()), len(succeeded)
        self._rate = (successes + 1) / (count + 2)
        even = math.lgamma(successes + 1) + math.lgamma(count - successes + 1) - math.lgamma(count + 2)
        evidence = torch.cat([fit.log_evidence for fit in self._fits]).nan_to_num(-torch.inf)
        prior = math.log(_ODDS_OF_NO_PATTERN * len(evidence))
        self._weights = torch.nn.functional.pad(evidence, (0, 1), value=even + prior).softmax(0)

    def __call__(self, unit: Tensor, covariate: Tensor) -> Tensor:
        """[m]."""
        pairs = zip(self._fits, self._families, strict=True)
        chances = torch.cat([fit.chance(*family(unit, covariate)) for fit, family in pairs]).nan_to_num(0.0)
        return self._weights[:-1] @ chances + self._weights[-1] * self._rate


def _families(runs: Tensor, succeeded: Tensor) -> Iterator[Features]:
    size = runs.shape[-1]
    is_common = succeeded == (2 * succeeded.sum() > len(succeeded))
    order = is_common.byte().argsort(stable=True)
    knots = runs[
        torch.cat([order[: _KNOTS // 2], order[_KNOTS // 2 :][-_KNOTS // 2 :]])
    ]  # the rarer outcome, and others

    def plane(unit: Tensor, covariate: Tensor) -> tuple[Tensor, Tensor]:
        features = [torch.ones_like(unit[:, :1]), (unit - 0.5) * math.sqrt(12 / size), covariate[:, None]]
        return torch.cat(features, -1), torch.zeros_like(covariate)

    def threshold(unit: Tensor, covariate: Tensor) -> tuple[Tensor, Tensor]:
        return torch.stack([torch.ones_like(covariate), covariate], -1), torch.zeros_like(covariate)

    def curved(kernel: Callable[[Tensor], Tensor]) -> Features:
        root = linalg.cholesky(kernel(knots[:, None] - knots), 1e-8)[0]

        def features(unit: Tensor, covariate: Tensor) -> tuple[Tensor, Tensor]:
            own = torch.linalg.solve_triangular(root, kernel(knots[:, None] - unit), upper=False).mT
            return torch.cat([torch.ones_like(own[:, :1]), own], -1), (1 - own.square().sum(-1)).clamp_min(0)

        return features

    def radial(length: float) -> Callable[[Tensor], Tensor]:
        return lambda delta: _matern(torch.linalg.vector_norm(delta, dim=-1) / (length * math.sqrt(size)))

    yield from (plane, threshold, curved(lambda delta: _matern(delta.abs() / 0.5).mean(-1)))
    yield from (curved(radial(length)) for length in _LENGTHS)


def _matern(distance: Tensor) -> Tensor:
    scaled = math.sqrt(5) * distance
    return (1 + scaled + scaled.square() / 3) * (-scaled).exp()


class _Fit(NamedTuple):
    """The normal posterior of the weights, under each of H hypotheses."""

    amplitude: Tensor  # [H, 1]
    random_rate: Tensor  # [H, 1]
    root: Tensor  # [H, r, r], of its precision
    whitened: Tensor  # [H, r, 1], root⁻¹ times its precision times its mean
    log_evidence: Tensor  # [H]

    def moments(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """[H, m], of the latent over its amplitude."""
        solved = torch.linalg.solve_triangular(self.root, features.mT, upper=False)
        return (solved * self.whitened).sum(-2), solved.square().sum(-2)

    def chance(self, features: Tensor, left_out: Tensor) -> Tensor:
        mean, variance = self.moments(features)
        return (1 - self.random_rate) * torch.special.ndtr(mean / (variance + left_out + self.amplitude**-2).sqrt())


def _fit(features: Tensor, left_out: Tensor, succeeded: Tensor, amplitude: Tensor, rate: Tensor) -> _Fit:
    """Damped parallel EP. A site's precision is kept from going negative, which a random failure could ask for."""
    sign = 2 * succeeded.to(features.dtype) - 1
    precision = shift = torch.zeros_like(amplitude * sign)
    for _ in range(_SWEEPS):
        root = torch.linalg.cholesky(linalg.identity(features) + features.mT @ (precision[..., None] * features))
        whitened = torch.linalg.solve_triangular(root, (shift @ features)[..., None], upper=False)
        fit = _Fit(amplitude, rate, root, whitened, rate[:, 0])
        mean, variance = fit.moments(features)
        cavity_variance = 1 / (1 / variance - precision)
        cavity_mean = cavity_variance * (mean / variance - shift)

        spread = (cavity_variance + left_out + amplitude**-2).sqrt()
        z = sign * cavity_mean / spread
        log_mass = torch.logaddexp((-rate).log1p() + torch.special.log_ndtr(z), (rate * ~succeeded).log())
        hazard = (1 - rate) * (-z.square() / 2 - log_mass).exp() / math.sqrt(2 * math.pi)
        slope, curvature = sign * hazard / spread, (hazard * (z + hazard)).clamp_min(0) / spread.square()
        narrowing = 1 - cavity_variance * curvature
        precision = precision.lerp(curvature / narrowing, _DAMPING)
        shift = shift.lerp((slope + cavity_mean * curvature) / narrowing, _DAMPING)
    of_sites = (cavity_variance / variance).log() + cavity_mean.square() / cavity_variance - mean.square() / variance
    of_weights = whitened.square().sum((-2, -1)) - linalg.log_determinant(root)
    return fit._replace(log_evidence=log_mass.sum(-1) + (of_sites.sum(-1) + of_weights) / 2)
