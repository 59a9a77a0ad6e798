"""One point of a field, as a model of one number."""

import os
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.models.base import Model
from torchshp.models.results.coupling import Spread
from torchshp.models.results.curves import DF
from torchshp.models.results.draws import Draws, ProcessDraws, Volatility, mixture_covariance
from torchshp.numerics.elementary import TINY


class _WeightedSum(NamedTuple):
    """Of a field's components. Its correlations are those of independent ones, and its variance is the field's."""

    scores: Draws
    centre: Tensor  # [..., 1]
    loadings: Tensor  # [..., r, 1]
    spread: Spread | None = None  # An older pickle has none.

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """With the factor by which the coupling of the errors changes the standard deviation."""
        scores = self.scores.predict(x[..., None, :, :])
        mean = self.centre + (self.loadings * scores.mean).sum(-2)
        apart = (self.loadings.square() * scores.variance).sum(-2)
        if self.spread is None:
            return mean, apart, 1.0
        variance = self.spread.variance(scores.variance.mT.clamp_min(TINY).sqrt())[..., 0]
        return mean, variance, ((variance + TINY) / (apart + self.spread.left_out[..., 0] + TINY)).sqrt()

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(x)[:2]

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        each = mixture_covariance(self.scores, x1[..., None, :, :], x2[..., None, :, :])
        first, second = (torch.ones_like(x[..., 0]) * self._moments(x)[2] for x in (x1, x2))
        return first[..., None] * (self.loadings.square()[..., None] * each).sum(-3) * second[..., None, :]


class FieldPoint(Model):
    """What `FieldModel.select` gives: a `Surrogate` that predicts as its `field` does at one `position`."""

    def __init__(self, field: Any, position: int) -> None:
        super().__init__()
        self.field = field
        self.position = position
        label = field.points[position]
        response = replace(field.runs.response, names=(label if isinstance(label, str) else f"y[{label}]",))
        y = field.y[..., position]
        self.runs = field.runs.replace(y=y, mask=field.mask & ~y.isnan(), response=response)

    @property
    def y(self) -> Tensor:
        return self.runs.y

    @property
    def policy(self) -> Any:
        return self.field.components.policy

    def draws(self, count: int | None = None, *, noisy: bool = False, seed: int = 0) -> Draws:
        """One process. What the components leave out is independent between runs, as it is in the field's samples."""
        scores = self.field.draws()
        centre, loadings, residuals = (
            getattr(self.field, name)[..., self.position, None] for name in ("centre", "loadings", "residuals")
        )
        process = _WeightedSum(scores, centre, loadings, Spread.of(loadings, residuals, self.field.coupling))
        return ProcessDraws(process, self.runs.domain, torch.full_like(centre, DF), torch.zeros_like(centre))

    def predict(self, x_new: ArrayLike, *, noisy: bool = False) -> Any:
        return self.draws().predict(x_new)

    def volatility(self, x_new: ArrayLike, *, level: float = 0.95) -> Volatility:
        """Each summary of the components' volatilities, added in quadrature."""
        each = self.field.components.volatility(self.runs.domain.points(x_new, "x_new")[..., None, :, :], level=level)
        loadings = self.field.loadings[..., self.position, None]
        return Volatility(*(torch.linalg.vector_norm(loadings * value, dim=-2) for value in vars(each).values()))

    def save(self, path: str | os.PathLike[str]) -> None:
        raise TypeError("A point of a field has no file of its own. Save its `field`, and `select` the point again.")

    def _of_members(self, members: Tensor) -> Self:
        return type(self)(self.field._of_members(members), self.position)  # noqa: SLF001
