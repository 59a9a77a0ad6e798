"""A fitted model opened up, for tools that work draw by draw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.mapped import OutputMap
from torchshp.inference.predict.mixture import LEAST_DF
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.results.joint import AnchoredDraws, Joint
from torchshp.models.results.prediction import PointwisePrediction, Prediction, ProcessPrediction, mixture_of, tie
from torchshp.models.runs import Runs, changes
from torchshp.numerics import linalg, memory
from torchshp.numerics.batch import Folding, broadcast_shapes
from torchshp.space.domain import Domain

_NORMAL_DF = 1e7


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

    @staticmethod
    def of_process(
        model: Any,
        mean: Callable[[Tensor], Tensor],
        covariance: Callable[[Tensor, Tensor], Tensor],
        *,
        degrees_of_freedom: float | ArrayLike | None = None,
        noise: float | ArrayLike = 0.0,
    ) -> "Draws":
        """One Gaussian or Student-t process, as the draws of a `Surrogate` of your own.

        The functions get float64 points whose leading dimensions broadcast with the batch, and may be more. Write
        them in torch, because searches differentiate them.

        Args:
            model: The model, which gives the inputs, the batch and the device.
            mean: From points [..., m, d] to the posterior mean, [..., m].
            covariance: From points [..., m, d] and [..., m′, d] to the posterior covariance, [..., m, m′].
            degrees_of_freedom: At least 3, for all members or for each. The default is a Gaussian process.
            noise: A variance that each point has besides, independently of the others, for all members or for each.
        """
        device = model.x.device
        df = _NORMAL_DF if degrees_of_freedom is None else degrees_of_freedom
        df = _for_each(df, "degrees_of_freedom", LEAST_DF, model).clamp_max(_NORMAL_DF)
        domain = Domain.of(model.space).map(lambda tensor: tensor.to(device))
        return ProcessDraws(_Functions(mean, covariance), domain, df, _for_each(noise, "noise", 0, model))

    def predict(self, x: ArrayLike) -> Prediction | ProcessPrediction:
        """The distribution of their mixture at points [..., m, d]."""
        folding, (points,) = self._runs.fold(x, name="x")
        return Prediction(self._posterior, folding, points if torch.is_grad_enabled() else points.detach())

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


def one_by_one(draws: Draws, batch: torch.Size) -> Iterator[Draws] | None:
    """Those of each entry of a batch that theirs broadcasts to, as a batch of one. None if they cannot be parted."""
    if isinstance(draws, ProcessDraws):
        return None
    posterior, runs = draws._posterior, draws._runs.merged  # noqa: SLF001 (of this module's own class)

    def of_member(rows: Tensor) -> Draws:
        row = slice(int(rows), int(rows) + 1)
        return Draws(posterior.of_members(row), changes.take(runs, rows, runs.flat(runs.mask)[row]))

    return map(of_member, runs.members_of(batch).split(1))


def mixture_covariance(draws: Draws, x1: Tensor, x2: Tensor) -> Tensor:
    """[..., m, m′], between distinct points, without holding that of each draw."""
    folding, points = draws._runs.fold(x1, x2, name="x")  # noqa: SLF001
    return folding.unfold(draws._posterior.by_members(lambda ensemble, *x: ensemble.covariance(*x), *points))  # noqa: SLF001


class WorkingDraws(Draws):
    """The same draws on the working scale, for tools that carry their own results back to the user's units."""

    def __init__(self, posterior: Posterior, runs: Runs) -> None:
        super().__init__(posterior.working, runs)
        self._output = posterior.output

    @classmethod
    def of(cls, draws: Draws) -> Self:
        return draws if isinstance(draws, cls) else cls(draws._posterior, draws._runs)  # noqa: SLF001 (those of its own base class)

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

    def joint(self, anchors: Tensor | None = None) -> Callable[[Tensor], Joint]:
        """What gives each draw's joint moments at any points. Work on the anchors, [..., a, d], is done once."""
        return AnchoredDraws(self._posterior, self._runs, anchors)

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
        shape = broadcast_shapes(weights.shape[:-1], means.shape[:-2])
        output = None if self._output is None else self._output.take(self._runs.members_of(shape))
        return mixture_of(weights, means, variances, df, output)

    def output_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """The output's mean and variance, [..., m], from those on the working scale."""
        return self._for_each_member(OutputMap.moments, torch.stack([mean, variance], -1), 2).unbind(-1)


class ProcessDraws(WorkingDraws):
    """One draw: a `process` with `moments` [..., m] and a `covariance` [..., m, m′]. `df` and `noise` are [..., 1]."""

    def __init__(self, process: Any, domain: Domain, df: Tensor, noise: Tensor) -> None:
        self._process = process
        self._domain = domain
        self._noise = noise
        self._output = None
        self.weights = torch.ones_like(df)
        self.degrees_of_freedom = df

    def _points(self, *sets: ArrayLike) -> list[Tensor]:
        checked = [self._domain.points(x, "x") for x in sets]
        shapes = {"x" + "′" * i: x.shape[:-2] for i, x in enumerate(checked)}
        leading = data.broadcast(the_model=self.weights.shape[:-1], **shapes)
        return [x.expand(*leading, -1, -1) for x in checked]

    def moments(self, x: ArrayLike) -> tuple[Tensor, Tensor]:
        mean, variance = self._process.moments(*self._points(x))
        return mean[..., None, :], (variance.clamp_min(0) + self._noise)[..., None, :]

    def covariance(self, x1: ArrayLike, x2: ArrayLike | None = None) -> Tensor:
        first, second = self._points(x1, x1 if x2 is None else x2)
        size = first.shape[:-1].numel() * second.shape[-2]
        memory.require(4 * size, first.device, "The covariance", "Use fewer points.")
        between = self._process.covariance(first, second)[..., None, :, :]
        if x2 is not None:
            return between
        return linalg.add_diagonal(between, self.moments(first)[1] - between.diagonal(dim1=-2, dim2=-1))

    def joint(self, anchors: Tensor | None = None) -> Callable[[Tensor], Joint]:
        return partial(Joint.in_turn, self, anchors)

    def predict(self, x: ArrayLike) -> ProcessPrediction:
        points = self._points(x)[0].clone()
        return ProcessPrediction(*self.moments(points), self.degrees_of_freedom, partial(self._joint, points))

    def _joint(self, points: Tensor) -> Tensor:
        return self.covariance(points)[..., 0, :, :]


class _Functions:
    """A user's mean and covariance, with their results checked."""

    def __init__(self, mean: Callable[[Tensor], Tensor], covariance: Callable[[Tensor, Tensor], Tensor]) -> None:
        self._mean = mean
        self._covariance = covariance

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        singly = x.movedim(-2, 0)[..., None, :]
        mean = _checked(self._mean(x), "mean", x.shape[:-1])
        return mean, self.covariance(singly, singly)[..., 0, 0].movedim(0, -1)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return _checked(self._covariance(x1, x2), "covariance", (*x1.shape[:-1], x2.shape[-2]))


def _checked(result: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        found = f"shape {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"The process's {name} returned {found}, and must return a tensor of shape {list(shape)}. Write it in "
            "torch, and keep the leading dimensions of the points."
        )
    return result


def _for_each(value: ArrayLike, name: str, least: float, model: Any) -> Tensor:
    """[..., 1]."""
    values = data.as_tensor(value, name, model.x.device)
    if (
        data.broadcast(the_model=model.batch_shape, **{name: values.shape}) != model.batch_shape
        or (values < least).any()
    ):
        raise ValueError(f"{name} must be at least {least:g}, and one number or one for each member; got {value}.")
    return values.expand(model.batch_shape)[..., None]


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
