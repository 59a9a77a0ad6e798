"""A fitted model opened up, for tools that work draw by draw."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.results.prediction import tie
from torchshp.models.runs import Runs
from torchshp.numerics import memory


class Draws:
    """The D draws of parameters and latent whose mixture is a model's prediction. Each is a Student-t process.

    A member with fewer than D draws is padded with draws of zero weight, mean and covariance.

    Attributes:
        weights: [..., D], summing to 1.
        degrees_of_freedom: [..., D], at least 3.
    """

    def __init__(self, posterior: Posterior, runs: Runs) -> None:
        self._posterior = posterior
        self._runs = runs
        self.weights = runs.shaped(posterior.weight)
        self.degrees_of_freedom = runs.shaped(posterior.df)

    def moments(self, x: ArrayLike) -> tuple[Tensor, Tensor]:
        """Each draw's mean and variance, [..., D, m], at points [..., m, d]."""

        def on_piece(ensemble: Ensemble, x: Tensor) -> Tensor:
            location, square_scale = (t[:, :, 0].mT for t in ensemble.marginals(x[:, None]))
            return torch.stack([location, square_scale * ensemble.inflation[:, None]], -1)

        folding, (points,) = self._runs.fold(x, name="x")
        flat = self._posterior.by_points(on_piece, points.flatten(1, 2))
        mean, variance = folding.unfold(flat.unflatten(1, points.shape[1:3])).unbind(-1)
        return mean.mT, variance.mT

    def covariance(self, x1: ArrayLike, x2: ArrayLike | None = None) -> Tensor:
        """Each draw's covariance [..., D, m, m′] between two sets of points.

        Without `x2` it is that of `x1` with itself, with the variance on its diagonal. With `x2` the points are taken
        to be distinct, so the nugget, which is uncorrelated between points, is left out.
        """
        folding, points = self._runs.fold(*([x1] if x2 is None else [x1, x2]), name="x")
        size = points[0].shape[:3].numel() * points[-1].shape[2] * self.weights.shape[-1]
        memory.require(2 * size, self.weights.device, "The draws' covariance", "Use fewer points or fewer draws.")
        result = self._posterior.by_members(
            lambda ensemble, *x: ensemble.covariances(*x), points[0], None if x2 is None else points[1]
        )
        first = self._posterior.first_occurrences(points[0]) if x2 is None else None
        return folding.unfold(tie(result.transpose(1, 2), first, -2, -1))


@dataclass(frozen=True)
class Volatility:
    """σ exp(τα(x)/2), the process's local standard deviation in the units of y, summarised over the draws.

    Attributes:
        mean: [..., m].
        std: [..., m].
        median: [..., m].
        lower: [..., m], the lower end of the central interval.
        upper: [..., m], its upper end.
    """

    mean: Tensor
    std: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor


def summarise_volatility(level: float, ensemble: Ensemble, x: Tensor) -> Tensor:
    """[b, m, 5], the fields of `Volatility`."""
    values, order = ensemble.volatility(x[:, None])[:, :, 0].mT.sort(-1)
    weight = ensemble.weight[:, None].expand_as(values).gather(-1, order)
    mean = (weight * values).sum(-1, keepdim=True)
    std = (weight * (values - mean).square()).sum(-1, keepdim=True).sqrt()
    levels = x.new_tensor([0.5, (1 - level) / 2, (1 + level) / 2]) - 1e-12
    positions = (weight.cumsum(-1)[..., None] < levels).sum(-2).clamp_max(values.shape[-1] - 1)
    return torch.cat([mean, std, values.gather(-1, positions)], -1)
