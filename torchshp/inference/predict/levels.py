"""Predictions at the cheaper levels of a fidelity.

Two things set them apart from the last level's. A level may have been aligned with the last before the fit, which is
undone here. And some draws are of the last level's runs alone, and know nothing of the others: at a cheaper level such
a draw takes the mean and the covariance of the pooled draws, independently of its own.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp.inference.predict.ensemble import Anchors, Ensemble
from torchshp.inference.predict.mixture import Mixture, pick
from torchshp.numerics import jit
from torchshp.space.lacking import indicators

_GOLDEN = 0.6180339887498949


def _at_level(table: Tensor, x: Tensor, column: int) -> Tensor:
    """[b, 1, ..., m], from a table [b, L] and points [b, ..., m, d]."""
    return (indicators(x.flatten(1, -2), column, table.shape[1]) @ table[..., None]).view(x[:, None, ..., 0].shape)


@dataclass(frozen=True)
class Levels:
    column: int
    offset: Tensor  # [B, L]: a level's output is offset + gain × what the draws predict.
    gain: Tensor
    pooled: Any  # The `Posterior` of the pooled draws, on the working scale, if there are others

    def of_members(self, members: slice) -> Self:
        pooled = self.pooled and self.pooled.of_members(members)
        return replace(self, offset=self.offset[members], gain=self.gain[members], pooled=pooled)

    def restored(self, mixture: Mixture, x: Tensor) -> Mixture:
        """A mixture at the points [B, m, d], with the alignment undone."""
        offset, gain = (_at_level(table, x, self.column) for table in (self.offset, self.gain))
        return mixture._replace(
            location=offset + gain * mixture.location, square_scale=gain.square() * mixture.square_scale
        )

    def around(self, inner: Ensemble, members: slice, noisy: bool) -> "LevelledEnsemble":
        is_alone = torch.zeros_like(inner.weight, dtype=torch.bool)
        for predictor in inner.predictors:
            if predictor.kriging.problem.observations.topology.fidelity is None:
                is_alone[predictor.member[:, None], predictor.slot] = True
        pooled = self.pooled and (self.pooled.with_noise if noisy else self.pooled).factorise(members)
        alignment = self.offset[members], self.gain[members]
        return LevelledEnsemble(
            inner.predictors, inner.weight, inner.df, inner, pooled, is_alone, self.column, *alignment
        )


@dataclass
class LevelledEnsemble(Ensemble):
    working: Ensemble
    pooled: Ensemble | None
    is_alone: Tensor  # [b, D]
    column: int
    offset: Tensor
    gain: Tensor

    def take(self, members: slice) -> "LevelledEnsemble":
        inner, pooled = self.working.take(members), self.pooled and self.pooled.take(members)
        rows = self.is_alone[members], self.column, self.offset[members], self.gain[members]
        return LevelledEnsemble(inner.predictors, inner.weight, inner.df, inner, pooled, *rows)

    def floats_per_point(self, differentiable: bool) -> int:
        return sum(each.floats_per_point(differentiable) for each in (self.working, self.pooled) if each)

    def _at_level(self, table: Tensor, x: Tensor) -> Tensor:
        return _at_level(table, x, self.column)

    def _is_cheap(self, x: Tensor) -> Tensor:
        return x[..., self.column] < self.gain.shape[1] - 1.5

    def _borrower(self, *points: Tensor) -> Ensemble | None:
        """The pooled ensemble, if any of the points needs it."""
        is_needed = jit.is_traced() or any(self._is_cheap(x).any() for x in points)
        return self.pooled if is_needed else None

    def _borrows(self, x: Tensor) -> Tensor:
        """[b, D, ..., m]."""
        return self.is_alone.view(*self.is_alone.shape, *[1] * (x.ndim - 2)) & self._is_cheap(x)[:, None]

    def _lent(self, own: list[Tensor], moments: Tensor, borrows: Tensor) -> list[Tensor]:
        """Locations and squared scales, with the pooled mixture's `moments` wherever a draw `borrows`."""
        mean, variance = (each.view(own[0][:, :1].shape) for each in moments.unbind(-1))
        ratio = self.variance_ratio.view(*self.weight.shape, *[1] * (mean.ndim - 2))
        return [torch.where(borrows, mean, own[0]), torch.where(borrows, variance / ratio, own[1])]

    def marginals(self, x: Tensor) -> list[Tensor]:
        location, square_scale = own = self.working.marginals(x)
        if pooled := self._borrower(x):
            location, square_scale = self._lent(own, pooled.at(x.flatten(1, 2)).moments(), self._borrows(x))
        gain = self._at_level(self.gain, x)
        return [self._at_level(self.offset, x) + gain * location, gain.square() * square_scale]

    def locations(self, x: Tensor) -> Tensor:
        location = self.working.locations(x)
        if pooled := self._borrower(x):
            location = torch.where(self._borrows(x), pooled.mean(x.flatten(1, 2)).view(location[:, :1].shape), location)
        return self._at_level(self.offset, x) + self._at_level(self.gain, x) * location

    def slopes(self, x: Tensor) -> list[Tensor]:
        location, square_scale = own = self.working.slopes(x)
        if pooled := self._borrower(x):
            moments = pooled.mixture(*pooled.slopes(x)).moments()
            location, square_scale = self._lent(own, moments, self._borrows(x)[..., None])
        gain = self._at_level(self.gain, x)[..., None]
        return [gain * location, gain.square() * square_scale]

    def volatility(self, x: Tensor) -> Tensor:
        own = self.working.volatility(x)
        if pooled := self._borrower(x):
            mean = (pooled.weight[..., None, None] * pooled.volatility(x)).sum(1, keepdim=True)
            own = torch.where(self._borrows(x), mean, own)
        return own * self._at_level(self.gain, x).abs()

    def _gains(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._at_level(self.gain, x1)[..., None] * self._at_level(self.gain, x2)[..., None, :]

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        other = x1 if x2 is None else x2
        own = self.working.covariances(x1, x2)
        if pooled := self._borrower(x1, other):
            first, second = self._borrows(x1)[..., None], self._borrows(other)[..., None, :]
            own = torch.where(first | second, pooled.covariance(x1, x2)[:, None] * (first & second), own)
        return own * self._gains(x1, other)

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        other = x1 if x2 is None else x2
        own = self.working.covariance(x1, x2)
        if pooled := self._borrower(x1, other):
            first, second = self._is_cheap(x1)[..., None], self._is_cheap(other)[..., None, :]
            share = (self.weight * ~self.is_alone).sum(1)[:, None, None, None]
            own = torch.where(first | second, pooled.covariance(x1, x2) * torch.where(first & second, 1, share), own)
        return own * self._gains(x1, other)[:, 0]

    def anchor(self, x: Tensor) -> Anchors:
        return Anchors(x, [])

    def joint(self, x: Tensor, anchors: Anchors | None) -> list[Tensor]:
        return self.joint_in_turn(x, anchors)

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        own = self.working.sample(x, choice, radius, normal, extra)
        if pooled := self._borrower(x):
            # Each sample takes the next one's normal numbers, and a draw of its own from an even sequence.
            uniform = (torch.arange(1, choice.shape[1] + 1, dtype=x.dtype, device=x.device) * _GOLDEN).frac()
            others = pick(pooled.weight, uniform[None]), radius, normal.roll(1, 1), extra.roll(1, 1)
            borrows = self.is_alone.gather(1, choice)[..., None, None] & self._is_cheap(x)[:, None]
            own = torch.where(borrows, pooled.sample(x, *others), own)
        return self._at_level(self.offset, x) + self._at_level(self.gain, x) * own
