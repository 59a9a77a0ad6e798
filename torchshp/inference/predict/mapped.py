"""Predictions of an output that has a transform or limits, from those on its working scale z.

Quantiles, probabilities, densities and samples carry over exactly. The exponential of a Student-t has no mean, so the
moments are those that the output would have if z were normal, with the mixture's mean and variance. Under a logarithm
they also count no value as more than e² times the greatest run or the median, whichever is greater, and a learnt
transform has such a bound on each side. A draw's moments and all covariances follow from the straight line in z that
has those moments.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshp.inference.predict import compiled_moments
from torchshp.inference.predict.compiled_moments import HEADROOM, REACH, RULE
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.mixture import Mixture
from torchshp.numerics import jit
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import TINY, exact
from torchshp.space.outputs import IDENTITY, LEARNT, LOG, OutputScale

_RULE = RULE.tolist()


def _normal_rule(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes between two ends [..., 1], and the standard normal probability that each stands for."""
    nodes, weights = first.new_tensor(_RULE).unbind()
    inner = (first + last) / 2 + (last - first) / 2 * nodes
    return inner, (last - first) / 2 * weights * (-inner.square() / 2).exp() / exact(math.sqrt(math.tau), first)


def _lower_tail(t: Tensor) -> Tensor:
    if torch.compiler.is_exporting():  # ONNX Runtime has no error function in double precision.
        return _normal_rule(torch.full_like(t, -REACH - 2), t)[1].sum(-1, keepdim=True)
    return torch.special.ndtr(t)


@dataclass
class OutputMap(Rows):
    """Values are [B, m]."""

    scale: OutputScale
    top: Tensor  # [B], the greatest z among the runs

    @property
    def is_plain(self) -> Tensor:
        """[B, 1], true for a member whose output is z itself."""
        return ((self.scale.code == IDENTITY) & self.scale.lower.isinf() & self.scale.upper.isinf())[:, None]

    def counted_range(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest z that count in the moments, given the mean of z."""
        scale = self.scale
        code = scale.code[:, None]
        bottom = mean if scale.learnt is None else scale.to_working(scale.learnt[:, :1])
        floor = (torch.minimum(bottom, mean) - HEADROOM).masked_fill(code != LEARNT, -torch.inf)
        ceiling = torch.maximum(self.top[:, None], mean) + HEADROOM
        return floor, ceiling.masked_fill((code != LOG) & (code != LEARNT), torch.inf)

    def _quadrature(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Outputs and weights, [B, m, nodes]. The first and the last stand for all that lies beyond the limits."""
        scale = self.scale
        std = variance.clamp_min(exact(TINY, variance)).sqrt()
        low, high = (scale.to_working(limit[:, None]) for limit in (scale.lower, scale.upper))
        floor, ceiling = self.counted_range(mean)
        low, high = torch.maximum(low, floor), torch.minimum(high, ceiling)
        first, last = (((end - mean).clamp(-REACH * std, REACH * std) / std)[..., None] for end in (low, high))
        inner, mass = _normal_rule(first, last)
        mass = torch.cat([_lower_tail(first), mass, _lower_tail(-last)], -1)
        z = mean[..., None] + std[..., None] * torch.cat([first, inner, last], -1)
        return scale.to_output(z), mass / mass.sum(-1, keepdim=True)

    @cached_property
    def _table(self) -> np.ndarray:
        return compiled_moments.table_of(self.scale, self.top)

    def moments(self, working: Tensor) -> Tensor:
        """[B, m, 2]: the output's mean and variance, from those of z."""
        if len(working) == len(self.top) and jit.can_take(working, self.top, self.scale.learnt):
            return compiled_moments.of_output(self._table, working)
        values, weights = self._quadrature(*working.unbind(-1))
        offset = values - values[..., len(_RULE[0]) // 2, None]
        shift = (weights * offset).sum(-1, keepdim=True)
        variance = (weights * (offset - shift).square()).sum(-1).clamp_min(TINY)
        mean = (values[..., len(_RULE[0]) // 2] + shift[..., 0]).clamp(
            self.scale.lower[:, None], self.scale.upper[:, None]
        )
        return torch.where(self.is_plain[..., None], working, torch.stack([mean, variance], -1))

    def slope_moments(self, working: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the output's derivative by z, which is zero beyond a limit."""
        values, weights = self._quadrature(*working.unbind(-1))
        slopes = torch.nn.functional.pad(self.scale.slope(values)[..., 1:-1], (1, 1))
        mean = (weights * slopes).sum(-1)
        variance = (weights * (slopes - mean[..., None]).square()).sum(-1)
        return mean.masked_fill(self.is_plain, 1), variance.masked_fill(self.is_plain, 0)


class MappedMixture(NamedTuple):
    """It has the methods of a `Mixture`."""

    working: Mixture
    output: OutputMap

    def take_points(self, index: Tensor) -> "MappedMixture":
        return MappedMixture(self.working.take_points(index), self.output)

    def moments(self) -> Tensor:
        return self.output.moments(self.working.moments())

    def quantile(self, probability: float) -> Tensor:
        return self.output.scale.to_output(self.working.quantile(probability))

    def rough_interval(self, level: float) -> Tensor:
        return self.output.scale.to_output(self.working.rough_interval(level))

    def _placed(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, and marks of the values below and above all that the output can be. z is finite, and is 0 for those."""
        scale = self.output.scale
        z = scale.to_working(y.detach())
        is_below = (y < scale.lower[:, None]) | (z == -torch.inf)
        is_above = (y > scale.upper[:, None]) | (z == torch.inf)
        return scale.to_working(y.masked_fill(is_below | is_above, 0.5)), is_below, is_above

    def cdf(self, y: Tensor) -> Tensor:
        z, is_below, is_above = self._placed(y)
        is_above = is_above | (y == self.output.scale.upper[:, None])
        return self.working.cdf(z).masked_fill(is_below, 0).masked_fill(is_above, 1)

    def log_density(self, y: Tensor) -> Tensor:
        """At a limit it is the log probability of that value."""
        scale = self.output.scale
        side = scale.side(y)
        y = torch.where(side == 0, y, y.clamp(scale.lower[:, None], scale.upper[:, None]))
        z, is_below, is_above = self._placed(y)
        density = self.working.log_density(z) - scale.slope(scale.unlimited(z)).clamp_min(TINY).log()
        if side.any():
            mirrored = self.working._replace(location=-side[:, None] * self.working.location)
            density = torch.where(side == 0, density, mirrored.cdf(-side * z).clamp_min(TINY).log())
        return density.masked_fill(is_below | is_above, -torch.inf)


class _Line(NamedTuple):
    """The output as `mean` + `gain` × (z − `centre`). Each is [b, 1, E, m]."""

    centre: Tensor
    mean: Tensor
    gain: Tensor


@dataclass
class MappedEnsemble(Ensemble):
    working: Ensemble
    output: OutputMap

    @classmethod
    def of(cls, working: Ensemble, output: OutputMap) -> "MappedEnsemble":
        return cls(working.predictors, working.weight, working.df, working, output)

    def take(self, members: slice) -> "MappedEnsemble":
        return self.of(self.working.take(members), self.output.take(members))

    def floats_per_point(self, differentiable: bool) -> int:
        return self.working.floats_per_point(differentiable) + 10 * len(_RULE[0])

    def at(self, x: Tensor) -> Any:
        return MappedMixture(self.working.at(x), self.output)

    def mean(self, x: Tensor) -> Tensor:
        return self.at(x).moments()[..., 0]

    def held_out(self, x: Tensor, y: Tensor) -> Any:
        return MappedMixture(self.working.held_out(x, y), self.output)

    def _line(self, location: Tensor, square_scale: Tensor) -> _Line:
        working = self.mixture(location, square_scale).moments()
        moments = self.output.moments(working)
        gain = (moments[..., 1].sqrt() / working[..., 1].clamp_min(TINY).sqrt()).masked_fill(self.output.is_plain, 1)
        return _Line(*(t.view(location[:, :1].shape) for t in (working[..., 0], moments[..., 0], gain)))

    def marginals(self, x: Tensor) -> list[Tensor]:
        location, square_scale = self.working.marginals(x)
        line = self._line(location, square_scale)
        is_draw = (self.weight > 0)[..., None, None]
        return [(line.mean + line.gain * (location - line.centre)) * is_draw, line.gain.square() * square_scale]

    def locations(self, x: Tensor) -> Tensor:
        return self.marginals(x)[0]

    def _gains(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        """[b, 1, E, m, m′]."""
        left = self._line(*self.working.marginals(x1)).gain
        right = left if x2 is None else self._line(*self.working.marginals(x2)).gain
        return left[..., None] * right[..., None, :]

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        return self.working.covariances(x1, x2) * self._gains(x1, x2)

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        return self.working.covariance(x1, x2) * self._gains(x1, x2)[:, 0]

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        return self.output.scale.to_output(self.working.sample(x, choice, radius, normal, extra))

    def volatility(self, x: Tensor) -> Tensor:
        scale = self.output.scale
        return self.working.volatility(x) * scale.slope(scale.unlimited(self.working.locations(x)))

    def slopes(self, x: Tensor) -> list[Tensor]:
        """Their mean is the gradient of the output's, and their spread is that of g′(z) times the gradient of z."""
        with torch.inference_mode(False), torch.enable_grad():
            points = x.clone().requires_grad_()
            working = self.working.at(points).moments()
            (gradient,) = torch.autograd.grad(self.output.moments(working)[..., 0].sum(), points)
        gain, gain_variance = (t[:, None, :, None] for t in self.output.slope_moments(working.detach()))
        location, square_scale = self.working.slopes(x)
        offset = location - (self.weight[..., None, None] * location).sum(1, keepdim=True)
        added = gain_variance * location.square() / self.variance_ratio[..., None, None]
        return [gradient[:, None] + gain * offset, (gain.square() + gain_variance) * square_scale + added]
