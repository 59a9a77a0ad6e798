"""An expensive code as ρ(x) × (a cheap code) + δ(x): equations 27 and 28 of Wang et al.

The cheap emulator's mean is a term of δ's trend, so ρ is integrated out with the other coefficients, and the cheap
emulator's own uncertainty is added, times ρ̂. The mean rides along as a last input whose range is so wide that the
kernel sees it as constant. δ's model knows its inputs only in that joined, centred form, which is made here.
"""

from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from torchshp.inference.predict.ensemble import Anchors, Ensemble
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import Posterior
from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY
from torchshp.space import lacking

UNSEEN_RANGE = 1e15


def constant_scale(points: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(points[..., -1]), points[..., -1]], -1)


def linear_scale(points: Tensor) -> Tensor:
    return torch.cat([constant_scale(points), points[..., :-1] * points[..., -1:]], -1)


@dataclass
class LinkedEnsemble(Ensemble):
    """Its own draws are δ's."""

    cheap: Ensemble
    centre: Tensor  # [b, 1, 1, d + 1], of the inputs and the cheap output
    width: Tensor
    guide: Ensemble | None = None  # What gives the cheap output, where `cheap` gives only its uncertainty
    held: Tensor | None = None  # [b, 1, 1, d]: the value of any input that the cheap code lacks, and otherwise NaN

    def __post_init__(self) -> None:
        self._own = Ensemble(self.predictors, self.weight, self.df)

    def _as_cheap(self, x: Tensor) -> Tensor:
        return x if self.held is None else lacking.held(x, self.held, None)

    def take(self, members: slice) -> "LinkedEnsemble":
        own = self._own.take(members)
        guide = self.guide and self.guide.take(members)
        scaling = self.centre[members], self.width[members]
        held = None if self.held is None else self.held[members]
        return LinkedEnsemble(own.predictors, own.weight, own.df, self.cheap.take(members), *scaling, guide, held)

    def floats_per_point(self, differentiable: bool) -> int:
        return 2 * self._own.floats_per_point(differentiable) + self.cheap.floats_per_point(differentiable)

    def _link(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """δ's inputs, and the cheap emulator's variance [b, E, m]."""
        moments = self.cheap.at(self._as_cheap(x).flatten(1, 2)).moments().unflatten(1, x.shape[1:3])
        return self._points(x, moments[..., 0] if self.guide is None else None), moments[..., 1]

    def _points(self, x: Tensor, cheap: Tensor | None = None) -> Tensor:
        cheap = (self.guide or self.cheap).mean(self._as_cheap(x).flatten(1, 2)) if cheap is None else cheap
        return (torch.cat([x, cheap.view(*x.shape[:3], 1)], -1) - self.centre) / self.width

    def _gain(self, points: Tensor) -> Tensor:
        """ρ̂, [b, E, m]. The mean is linear in the cheap output, so a difference is exact."""
        higher, lower = (self._own.locations(points + step * linalg.identity(points)[-1]) for step in (1, 0))
        return (self.weight[..., None, None] * (higher - lower)).sum(1) / self.width[..., -1]

    def _carried(self, x1: Tensor, x2: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """δ's inputs for both sets, and the covariance [b, E, m, m′] that comes from the cheap emulator."""
        first = self._link(x1)[0]
        second = None if x2 is None else self._link(x2)[0]
        left = self._gain(first)
        right = left if second is None else self._gain(second)
        cheap = self.cheap.covariance(self._as_cheap(x1), None if x2 is None else self._as_cheap(x2))
        return first, second, left[..., None] * cheap * right[..., None, :]

    def locations(self, x: Tensor) -> Tensor:
        return self._own.locations(self._points(x))

    def marginals(self, x: Tensor) -> list[Tensor]:
        points, variance = self._link(x)
        location, square_scale = self._own.marginals(points)
        return [
            location,
            square_scale + (self._gain(points).square() * variance)[:, None] / self.variance_ratio[..., None, None],
        ]

    def slopes(self, x: Tensor) -> NoReturn:
        raise ValueError("A two-fidelity model has no distribution of its gradient. Differentiate predict(x).mean.")

    def held_out(self, x: Tensor, y: Tensor) -> Mixture:
        return self._own.held_out(self._link(x[:, None])[0][:, 0], y)

    def volatility(self, x: Tensor) -> Tensor:
        return self._own.volatility(self._link(x)[0])

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        first, second, carried = self._carried(x1, x2)
        return self._own.covariances(first, second) + carried[:, None]

    def anchor(self, x: Tensor) -> Anchors:
        return Anchors(x, [])

    def joint(self, x: Tensor, anchors: Anchors | None) -> list[Tensor]:
        return self.joint_in_turn(x, anchors)

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        first, second, carried = self._carried(x1, x2)
        return self._own.covariance(first, second) + carried

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        points, _, carried = self._carried(x, None)
        size = carried.diagonal(dim1=-2, dim2=-1).clamp_min(TINY**0.5).sqrt()
        lower = linalg.cholesky(carried / size[..., None] / size[..., None, :], 1e-12)[0] * size[..., None]
        return self._own.sample(points, choice, radius, normal, extra) + self.sample_added(
            lower, choice, radius, normal
        )


class LinkedPosterior(Posterior):
    """δ's posterior joined to the cheap emulator's. `centre` and `width`, [B, d + 1], scale δ's inputs."""

    _guide: Posterior | None = None
    _held: Tensor | None = None

    def __init__(
        self,
        own: Posterior,
        cheap: Posterior,
        centre: Tensor,
        width: Tensor,
        guide: Posterior | None = None,
        held: Tensor | None = None,
    ) -> None:
        super().__init__(own.components, own.members)
        self._link = cheap, centre, width
        self._guide = guide
        self._held = held
        self.floats = self.floats + cheap.floats

    @property
    def normal_layers(self) -> int:
        return super().normal_layers + 1

    def select(self, choice: Tensor) -> "LinkedPosterior":
        return LinkedPosterior(super().select(choice), *self._link, self._guide, self._held)

    def of_members(self, members: slice) -> "LinkedPosterior":
        cheap, centre, width = self._link
        link = cheap.of_members(members), centre[members], width[members]
        guide = self._guide and self._guide.of_members(members)
        return LinkedPosterior(
            super().of_members(members), *link, guide, None if self._held is None else self._held[members]
        )

    def factorise(self, members: slice) -> LinkedEnsemble:
        own = super().factorise(members)
        cheap, centre, width = self._link
        scaling = centre[members, None, None], width[members, None, None]
        guide = None if self._guide is None else self._guide.factorise(members)
        held = None if self._held is None else self._held[members, None]
        return LinkedEnsemble(own.predictors, own.weight, own.df, cheap.factorise(members), *scaling, guide, held)
