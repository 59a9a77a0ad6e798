"""What a model of a field says of new points."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.results import coupling
from torchshp.models.results.prediction import PointwisePrediction, Prediction
from torchshp.numerics import memory
from torchshp.numerics.elementary import TINY, Random
from torchshp.numerics.student import StudentT

DF = 8.0
"""A value is a sum of the components' mixtures. A Student-t with its moments stands for it, with tails like theirs."""
_STREAM = 10


class CurvePrediction(PointwisePrediction):
    """Values [..., m, k] that are known by their means and variances."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean = mean
        self.variance = variance

    @property
    def scale(self) -> Tensor:
        return (self.variance * (1 - 2 / DF)).clamp_min(TINY).sqrt()

    @property
    def student(self) -> StudentT:
        return StudentT(self.mean.new_tensor(DF))

    def quantile(self, probability: float | ArrayLike) -> Tensor:
        given = data.as_tensor(probability, "probability")
        levels = [data.require_probability(p, "A probability") for p in given.flatten().tolist()]
        t = torch.stack([self.student.quantile(p) for p in levels]).view(*given.shape, *[1] * self.mean.ndim)
        return torch.addcmul(self.mean, t, self.scale.masked_fill(self.variance == 0, 0))

    def _standardised(self, y: ArrayLike) -> Tensor:
        y = data.as_tensor(y, "y", self.mean.device)
        data.require_finite(y.detach(), "y", "Leave out or replace that value.", y.isnan())
        data.broadcast(y=y.shape, the_prediction=self.mean.shape)
        return ((y - self.mean) / self.scale).clamp(-1e150, 1e150)

    def cdf(self, y: ArrayLike) -> Tensor:
        return self.student.cdf(self._standardised(y))

    def log_prob(self, y: ArrayLike) -> Tensor:
        return self.student.log_density(self._standardised(y)) - self.scale.log()


class FieldPrediction(CurvePrediction):
    """The k values of a field at each of m new points, differentiable in the points.

    Attributes:
        mean: [..., m, k].
        variance: [..., m, k], with that of what the components leave out.
    """

    def __init__(
        self, scores: Prediction, centre: Tensor, loadings: Tensor, residuals: Tensor, errors: Tensor | None = None
    ) -> None:
        self._scores = scores
        self._coupling = coupling.independent(loadings, residuals) if errors is None else errors
        self._centre = centre[..., None, :]
        self._loadings = loadings
        self._residuals = residuals
        self._size = scores.mean[..., 0, :].numel() * centre.shape[-1]
        memory.require(3 * self._size, centre.device, "The field's prediction", "Ask for fewer points at a time.")
        self.mean = self._centre + scores.mean.mT @ loadings

    def __setstate__(self, state: dict[str, Any]) -> None:
        independent = coupling.independent(state["_loadings"], state["_residuals"])
        vars(self).update({"_coupling": independent} | state)  # An older pickle has none.

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        return coupling.Spread.of(self._loadings, self._residuals, self._coupling).variance(self._std)

    @property
    def _std(self) -> Tensor:
        """[..., m, r], of the scores."""
        return self._scores.variance.mT.clamp_min(TINY).sqrt()

    def covariance(self) -> Tensor:
        """[..., m, k, k]: along the field, at each of the new points on its own."""
        size = self._size * self.mean.shape[-1]
        memory.require(4 * size, self.mean.device, "The covariance along the field", "Use `sample` instead.")
        scaled = self._std[..., None] * self._loadings[..., None, :, :]
        between = scaled.mT @ (self._coupling.mT @ self._residuals)[..., None, :, :]
        of_scores = scaled.mT @ coupling.correlation(self._coupling)[..., None, :, :] @ scaled
        return of_scores + between + between.mT + (self._residuals.mT @ self._residuals)[..., None, :, :]

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """[count, ..., m, k] whole curves, joint over the new points."""
        size = data.require_count(count, "count") * self._size
        memory.require(3 * size, self.mean.device, "The sample", "Draw fewer at a time.")
        white = (self._scores.sample(count, seed=seed) - self._scores.mean).mT / self._std
        others = Random(seed, _STREAM, white.device).normal(*white.shape[:-1], self._residuals.shape[-2])
        errors, left_out = coupling.coupled(white, others, self._coupling)
        return self.mean + _combine(errors * self._std, self._loadings) + _combine(left_out, self._residuals)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "variance"}


def _combine(weights: Tensor, curves: Tensor) -> Tensor:
    """[C, ..., m, k], without a copy of the curves for each sample."""
    return torch.einsum("c...mr,...rk->c...mk", weights, curves)
