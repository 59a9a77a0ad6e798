"""How far values of the parameters, [..., m, p], are from explaining the measurements, in standard deviations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.analysis.field import Field
from torchshp.analysis.functions import InflatedDraws
from torchshp.analysis.likelihoods import ERROR_SIZE
from torchshp.analysis.measured_curves import MeasuredCurves
from torchshp.analysis.noise import Outcome
from torchshp.models.traits import Traits
from torchshp.numerics import linalg, memory
from torchshp.numerics.elementary import TINY, Random

_SIZES = (0.0, 1.0, 2.0, 2.5)  # normal scores of the size of a joint error


class Simulators(NamedTuple):
    """Functions that the simulator might be, each of which gave the measurements at one value of the parameters."""

    functions: InflatedDraws
    origin: Tensor  # [S, ...], the position of that value
    has_origin: Tensor  # [...], false where no value is plausible
    random: Random

    def agreeing(self, miss: Tensor, slack: Tensor | float) -> Tensor:
        """The misses [S, ..., m], given that each function's is only noise at its origin: an ensemble Kalman update.

        Few draws of a rough emulator pass near every measurement, though the simulator itself is known to.
        """
        spare = [1] * (miss.ndim - self.origin.ndim - 1)
        origin = self.origin.view(*self.origin.shape, *spare, 1)
        slack = slack.expand_as(miss).take_along_dim(origin, -1) if isinstance(slack, Tensor) else slack
        centred = (miss - miss.mean(0)) / max(len(miss) - 1, 1) ** 0.5
        at_origins = centred.take_along_dim(origin.transpose(0, -1), -1)  # [S, ..., S]
        covariance = torch.einsum("t...m,t...s->s...m", centred, at_origins)
        variance = at_origins.square().sum(0).movedim(-1, 0)[..., None]
        noise = slack**0.5 * self.random.normal(
            len(miss), *[1] * (self.origin.ndim - 1), *miss.shape[self.origin.ndim : -1], 1
        )
        step = (noise - miss.take_along_dim(origin, -1)) / (variance + slack).clamp_min(TINY**0.5)
        return miss + covariance * step * self.has_origin.view(*self.has_origin.shape, *spare, 1)


class Implausibility:
    """The largest miss of any measurement. `slack` is the variance of each, in the shape of the field's y."""

    def __init__(self, outcome: Outcome, field: Field, slack: Tensor) -> None:
        self._outcome = outcome
        self.field = field
        self._slack = slack
        self._correlation = Traits(outcome.model).error_correlation() if field.inputs.joint else None

    @property
    def tests(self) -> int:
        """Of how many misses it is the largest."""
        return self.field.y.shape[-2:].numel() if self.field.inputs.joint else self.field.y.shape[-1]

    def points(self, x: Tensor, settings: Tensor) -> Tensor:
        return self.field.points(x, settings)

    def _largest(self, mean: Tensor, variance: Tensor, simulators: Simulators | None, measured: slice) -> Tensor:
        """From values [..., f, m] at some of the settings, their variances, and any functions that gave them."""
        miss = mean - self.field.y[..., measured, None]
        total = self._slack[..., measured, None] + variance
        if simulators is not None:
            miss = simulators.agreeing(miss, total)
        if self._correlation is None or simulators is not None:
            each = (miss.abs() / total.clamp_min(TINY).sqrt()).amax(-2)
            return each.amax(-2) if self.field.inputs.joint else each
        miss, variance, slack = (each.movedim(-3, -1) for each in (miss, variance, self._slack[..., measured, None]))
        return _at_best_size(lambda factor: self._decorrelated(miss, factor * variance, slack)).amax(-2)

    def _decorrelated(self, miss: Tensor, variance: Tensor, slack: Tensor) -> Tensor:
        """The largest of the misses [..., f, m, outputs], once the outputs' errors are made independent.

        Whitening by the symmetric root leaves them as they are where the noise outweighs the emulator's error.
        """
        assert self._correlation is not None
        total = (variance + slack).clamp_min(TINY)
        share = (variance / total).sqrt()
        between = share[..., None] * self._correlation[..., None, None, :, :] * share[..., None, :]
        values, vectors = linalg.eigh(torch.where(linalg.identity(between) > 0, 1, between))
        white = vectors @ (vectors.mT @ (miss * total.rsqrt())[..., None] * values[..., None].rsqrt())
        return white.abs().amax((-2, -1))

    def __call__(self, x: Tensor, simulators: Simulators | None = None) -> Tensor:
        """[..., m] with the emulator's uncertainty, or [S, ..., m] if the simulator were each of the `simulators`."""
        worst = x.new_zeros(())
        size = 4 * x.numel() * (1 if simulators is None else simulators.functions.num_draws)
        for measured in memory.pieces(self.field.x.shape[-2], memory.capacity(size, cache=2**20, device=x.device)):
            points = self.points(x[..., None, :, :].movedim(-3, 0), self.field.x[..., measured, None, :].movedim(-3, 0))
            points = points.movedim(0, -3)
            shape = points.shape[-3:-1]
            if simulators is None:
                prediction = self._outcome.model.predict(points.flatten(-3, -2), noisy=self._outcome.noisy)
                variance, mean = prediction.variance, prediction.mean
            else:
                mean, variance = simulators.functions.moments(points.flatten(-3, -2))
            largest = self._largest(mean.unflatten(-1, shape), variance.unflatten(-1, shape), simulators, measured)
            worst = torch.maximum(worst, largest)
        return worst


class CurveImplausibility(Implausibility):
    """For each curve, the Mahalanobis distance of its miss, as the normal deviate that is as unlikely."""

    def __init__(self, outcome: Outcome, curves: MeasuredCurves, slack: Tensor) -> None:
        super().__init__(outcome, curves.field, slack)
        self._data = curves.reduce(curves.shapes(discrepancy=False), slack)
        self._of_curves = curves.correlation

    @property
    def tests(self) -> int:
        return 2 * self.field.y.shape[-1]

    def points(self, x: Tensor, settings: Tensor) -> Tensor:
        return self.field.points(x, settings)[..., None, :, :]

    def _largest(self, mean: Tensor, variance: Tensor, simulators: Simulators | None, measured: slice) -> Tensor:
        y, mixing = self._data.y[..., measured, :], self._data.mixing[..., measured, :, :]
        remainder, count = self._data.remainder[..., measured, None], self._data.size[..., measured, None]
        of_scores, others = mixing.tensor_split([mean.shape[-3]], -1)
        miss = y[..., None] - of_scores @ mean.movedim(-3, -2)  # [..., f, Q′, m]
        df = count.clamp_max(y.shape[-1])
        if simulators is not None:
            lower = torch.linalg.cholesky(linalg.add_diagonal(others @ others.mT, 1.0))
            whitened = torch.linalg.solve_triangular(lower, miss, upper=False)
            deviate = _deviate(simulators.agreeing(whitened, 1.0).square().sum(-2), df)
        else:
            std = torch.nn.functional.pad(variance.movedim(-3, -1).sqrt(), (0, others.shape[-1]), value=1.0)
            root = mixing[..., None, :, :] * std[..., None, :]
            values, vectors = linalg.eigh(root @ self._of_curves[..., None, None, :, :] @ root.mT)
            squares = (miss.mT[..., None, :] @ vectors)[..., 0, :].square()
            deviate = _at_best_size(lambda factor: _deviate((squares / (1 + factor * values.clamp_min(0))).sum(-1), df))
        return torch.maximum(deviate, _deviate(remainder, count - df)).amax(-2)


def _at_best_size(deviate: Callable[[float], Tensor]) -> Tensor:
    """The emulator's errors may all be larger at once, by a factor on their variance that is a miss of its own."""
    return torch.stack([deviate(math.exp(2 * ERROR_SIZE * score)).clamp_min(score) for score in _SIZES]).amin(0)


def _deviate(squares: Tensor, df: Tensor) -> Tensor:
    """The size of a normal deviate with the tail of χ², by Wilson and Hilferty's (1931) cube root."""
    spread = 2 / (9 * df.clamp_min(1))
    z = ((squares.clamp_min(0) / df.clamp_min(1)) ** (1 / 3) - 1 + spread) / spread.sqrt()
    both_tails = -torch.special.ndtri(torch.special.ndtr(-z.clamp_max(30)) / 2)
    return (both_tails + (z - 30).clamp_min(0)).masked_fill(df == 0, 0)
