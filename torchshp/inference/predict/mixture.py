"""A weighted mixture of Student-t distributions at each point."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.predict import compiled_moments, compiled_quantile
from torchshp.numerics import jit
from torchshp.numerics.batch import indices
from torchshp.numerics.elementary import EPSILON, TINY
from torchshp.numerics.student import StudentT

LEAST_DF = 3.0
"""With fewer degrees of freedom there is no variance, so the very smallest designs are given this many."""
_BISECTIONS = 12


class Mixture(NamedTuple):
    """Draws lie along dimension 1. Results and arguments are [B, m]."""

    weight: Tensor  # [B, D, 1] or [B, D, m]
    location: Tensor  # [B, D, m]
    square_scale: Tensor  # [B, D, m]
    df: Tensor  # [B, D, 1]

    def _average(self, values: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        weight = self.weight * factor
        return (weight.mT @ values)[:, 0] if weight.shape[-1] == 1 else (weight * values).sum(1)

    def take_points(self, index: Tensor) -> "Mixture":
        """At the points `index`, [B, m′]."""
        return Mixture(*(t if t.shape[-1] == 1 else t.take_along_dim(index[:, None], 2) for t in self))

    def moments(self) -> Tensor:
        """[B, m, 2]: mean and variance."""
        is_plain = self.weight.shape == self.df.shape == (*self.location.shape[:2], 1)
        if is_plain and self.square_scale.shape == self.location.shape and jit.can_take(*self):
            return compiled_moments.of_mixture(*self)
        # Working from the first draw keeps a large offset out of the sums.
        offset = self.location - self.location[:, :1]
        shift = self._average(offset)
        spread = self._average((offset - shift[:, None]).square())
        within = self._average(self.square_scale, self.df / (self.df - 2))
        return torch.stack([self.location[:, 0] + shift, spread + within], -1)

    def _precision(self) -> Tensor:
        return self.square_scale.clamp_min(TINY).rsqrt()

    def cdf(self, y: Tensor) -> Tensor:
        return self._average(StudentT(self.df).cdf((y[:, None] - self.location) * self._precision())).clamp(0, 1)

    def own_log_densities(self, y: Tensor) -> Tensor:
        """[B, D, m], of each draw."""
        precision = self._precision()
        t = ((y[:, None] - self.location) * precision).clamp(-1e150, 1e150)
        return precision.log() + StudentT(self.df).log_density(t)

    def log_density(self, y: Tensor) -> Tensor:
        return (self.weight.log() + self.own_log_densities(y)).logsumexp(1)

    def quantile(self, probability: float) -> Tensor:
        is_central = min(probability, 1 - probability) >= compiled_quantile.LEAST_PROBABILITY
        if is_central and self.location.shape[1] > 1 and jit.can_take(*self):
            return compiled_quantile.quantile(*self, probability)
        if probability > 0.5:  # The lower tail of a cdf keeps its relative accuracy.
            return -self._replace(location=-self.location).quantile(1 - probability)
        own = self.location + StudentT(self.df).quantile(probability) / self._precision()
        if own.shape[1] == 1:
            return own[:, 0]
        with torch.no_grad():
            root = self._solve(own, probability)
        if not own.requires_grad:
            return root
        # The implicit function theorem: a Newton step of length zero carries the derivative.
        excess = self.cdf(root)
        return root - (excess - excess.detach()) / self.log_density(root).detach().exp().clamp_min(TINY)

    def rough_interval(self, level: float) -> Tensor:
        """[B, 2], at its one point, in a fixed number of steps so that it can be traced.

        Student's cdf is by Wallace's (1959) formula.
        """
        precision = self._precision()
        sides = self.df.new_tensor([-1, 1])
        probability = (1 + sides * level) / 2
        own = self.location + sides * StudentT(self.df).quantile((1 + level) / 2) / precision
        is_dead = self.weight == 0
        low, high = own.masked_fill(is_dead, torch.inf).amin(1), own.masked_fill(is_dead, -torch.inf).amax(1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            t = (middle[:, None] - self.location) * precision
            score = t.sign() * (8 * self.df + 1) / (8 * self.df + 3) * (self.df * (t.square() / self.df).log1p()).sqrt()
            is_low = self._average(torch.special.ndtr(score).masked_fill(is_dead, 0)) < probability
            low, high = torch.where(is_low, middle, low), torch.where(is_low, high, middle)
        return (low + high) / 2

    def _solve(self, own: Tensor, probability: float) -> Tensor:
        """Newton's method on log cdf, held between the draws' own quantiles, dropping points as they converge."""
        dead = self.weight == 0
        low = own.masked_fill(dead, torch.inf).amin(1).flatten()
        high = own.masked_fill(dead, -torch.inf).amax(1).flatten()
        point = self._average(own).flatten()
        result = point.clone()
        rows = torch.arange(len(point), device=own.device)
        weight, location, precision = (
            t.expand_as(own).mT.flatten(0, 1) for t in (self.weight, self.location, self._precision())
        )
        student = StudentT(self.df[..., 0])
        for _ in range(200):
            t = (point[:, None] - location) * precision
            local = student.take(rows // own.shape[-1])
            mass = (weight * local.cdf(t)).sum(-1)
            excess = (mass / probability).log()
            low = torch.where(excess < 0, point, low)
            high = torch.where(excess < 0, high, point)
            step = point - excess * mass / (weight * precision * local.density(t)).sum(-1)
            inside = (step >= low) & (step <= high)
            point = torch.where(inside, step, (low + high) / 2)
            result[rows] = point
            keep = indices(~(inside & (excess.abs() < 1e-6)) & (high - low > 4 * EPSILON * point.abs()))
            if len(keep) == 0:
                break
            if len(keep) < len(rows):
                rows, point, low, high, weight, location, precision = (
                    t[keep] for t in (rows, point, low, high, weight, location, precision)
                )
        return result.view(own[:, 0].shape)


def pick(weight: Tensor, uniform: Tensor) -> Tensor:
    """The draws [B, C] on which uniform numbers fall, given weights [B, D]."""
    total = weight.cumsum(-1)
    return torch.searchsorted(total, uniform * total[:, -1:] * (1 - EPSILON), right=True).clamp_max(total.shape[-1] - 1)
