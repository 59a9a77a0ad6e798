"""A fitted model opened up, for tools that work draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.mapped import OutputMap
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.results.prediction import PointwisePrediction, mixture_of, tie
from torchshp.models.runs import Runs, changes
from torchshp.numerics import memory
from torchshp.numerics.batch import Folding


class Draws:
    """The D draws of parameters and latent whose mixture is a model's prediction. Each is a Student-t process.

    A member with fewer than D draws is padded with draws of zero weight, mean and covariance. Under a transform or
    limits a draw is such a process only on the working scale, and has its moments given here in the user's units.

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
            return torch.stack([location, square_scale * ensemble.variance_ratio[:, None]], -1)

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


def of_member(draws: Draws, member: int) -> Draws:
    """Those of one member of a flat batch, as a batch of one."""
    posterior, runs = draws._posterior, draws._runs.merged  # noqa: SLF001 (of this module's own class)
    row = slice(member, member + 1)
    rows = torch.tensor([member], device=runs.x.device)
    return Draws(posterior.of_members(row), changes.take(runs, rows, runs.flat(runs.mask)[row]))


class WorkingDraws(Draws):
    """The same draws on the working scale, for tools that carry their own results back to the user's units."""

    def __init__(self, posterior: Posterior, runs: Runs) -> None:
        super().__init__(posterior.working, runs)
        self._output = posterior.output

    @classmethod
    def of(cls, draws: Draws) -> Self:
        return cls(draws._posterior, draws._runs)  # noqa: SLF001 (those of its own base class)

    @property
    def is_mapped(self) -> bool:
        return self._output is not None

    def _for_each_member(
        self, function: Callable[[OutputMap, Tensor], Tensor], values: Tensor, trailing: int
    ) -> Tensor:
        """`function` of values [..., *tail] whose leading dimensions broadcast with the batch."""
        if self._output is None:
            return values
        folding = Folding(self._runs.batch_shape, values.shape[:-trailing])
        folded = folding.fold(values, trailing)
        return folding.unfold(function(self._output, folded.flatten(1, 2)).view(folded.shape))

    def to_output(self, z: Tensor) -> Tensor:
        """[..., m]."""
        return self._for_each_member(lambda output, flat: output.scale.to_output(flat), z, 1)

    def to_working(self, y: Tensor) -> Tensor:
        """[..., m]."""
        return self._for_each_member(lambda output, flat: output.scale.to_working(flat), y, 1)

    def slope(self, z: Tensor) -> Tensor:
        """[..., m], of the transform's inverse."""
        if self._output is None:
            return torch.ones_like(z)
        return self._for_each_member(lambda output, flat: output.scale.slope(output.scale.unlimited(flat)), z, 1)

    def mixture(self, weights: Tensor, means: Tensor, variances: Tensor, df: Tensor) -> PointwisePrediction:
        """The output's distribution, given draws on the working scale, as `mixture_of` takes them."""
        shape = torch.broadcast_shapes(weights.shape[:-1], means.shape[:-2])
        output = None if self._output is None else self._output.take(self._runs.members_of(shape))
        return mixture_of(weights, means, variances, df, output)

    def output_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """The output's mean and variance, [..., m], from those on the working scale."""
        return self._for_each_member(OutputMap.moments, torch.stack([mean, variance], -1), 2).unbind(-1)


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
