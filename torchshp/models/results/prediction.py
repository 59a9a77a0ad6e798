"""What a model says of new points."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.predict.mapped import MappedMixture, OutputMap
from torchshp.inference.predict.mixture import Mixture, pick
from torchshp.inference.predict.posterior import Posterior
from torchshp.numerics import linalg, memory
from torchshp.numerics.batch import Folding
from torchshp.numerics.elementary import TINY, Random
from torchshp.numerics.student import StudentT

_SAMPLE_STREAM = 4
_FEW_POINTS = 1024


class PointwisePrediction:
    """The predictive distribution at each point on its own: a mixture of Student-t distributions.

    Attributes:
        mean: [..., m]. For an SHP this is the paper's empirical best predictor.
        variance: [..., m]. Under a transform or limits, both are those of a normal prediction on the working scale.
    """

    def __init__(self, reduce: Callable[..., Tensor], folding: Folding, sizes: Sequence[int]) -> None:
        self._reduce = reduce
        self._folding = folding
        self._sizes = tuple(sizes)
        self._begin()

    @staticmethod
    def of(mixture: Mixture | MappedMixture, batch_shape: torch.Size) -> "PointwisePrediction":
        """That of a mixture which has a row for each member."""
        count = (mixture.working if isinstance(mixture, MappedMixture) else mixture).location.shape[-1]
        return PointwisePrediction(partial(_of_mixture, mixture), Folding(batch_shape, ()), (1, count))

    def _begin(self) -> None:
        self.mean, self.variance = self._evaluate(_moments).unbind(-1)

    @property
    def _like(self) -> Tensor:
        """A tensor with the shape and the device of the mean."""
        return self.mean

    def _evaluate(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return self._folding.unfold(self._reduce(function, *arguments).unflatten(1, self._sizes))

    @property
    def std(self) -> Tensor:
        """[..., m]."""
        return self.variance.sqrt()

    def quantile(self, probability: float | ArrayLike) -> Tensor:
        """The mixture's quantile, [..., m]. A sequence of probabilities gives [len, ..., m]."""
        given = data.as_tensor(probability, "probability")
        levels = [data.require_probability(p, "A probability") for p in given.flatten().tolist()]
        quantiles = self._evaluate(lambda mixture: torch.stack([mixture.quantile(p) for p in levels], -1))
        return quantiles.movedim(-1, 0).reshape(given.shape + self._like.shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends, each [..., m], of the central interval with that probability."""
        tail = (1 - data.require_probability(level, "level")) / 2
        lower, upper = self.quantile([tail, 1 - tail])
        return lower, upper

    def cdf(self, y: ArrayLike) -> Tensor:
        """The probability of an output of at most `y`, which broadcasts against [..., m]."""
        return self._at(lambda mixture, each: mixture.cdf(each), y)

    def log_prob(self, y: ArrayLike) -> Tensor:
        """The log density at `y`, which broadcasts against [..., m]. At a limit it is the log probability."""
        return self._at(lambda mixture, each: mixture.log_density(each), y)

    def _at(self, function: Callable[[Mixture, Tensor], Tensor], y: ArrayLike) -> Tensor:
        y = data.as_tensor(y, "y", self._like.device)
        data.require_finite(y.detach(), "y", "Leave out or replace that value.", y.isnan())
        shape = data.broadcast(y=y.shape, the_prediction=self._like.shape)
        extra = shape[: len(shape) - self._like.ndim]
        if shape[len(extra) :] != self._like.shape:
            raise ValueError(
                f"y has shape {list(y.shape)}, and must be {list(self._like.shape)} after any leading dimensions."
            )
        stacked = y.expand(shape).reshape(extra.numel(), *self._like.shape).movedim(0, -1)
        values = self._evaluate(
            lambda mixture, y: torch.stack([function(mixture, each) for each in y.unbind(-1)], -1),
            self._folding.fold(stacked, len(self._sizes)).flatten(1, -2),
        )
        return values.movedim(-1, 0).reshape(shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self._like.shape)})"


class _OnFirstRead:
    """As `functools.cached_property`, whose lock in Python 3.11 would make all threads' predictions take turns."""

    def __init__(self, function: Callable[[Any], Tensor]) -> None:
        self._function = function

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self._function.__name__, self._function(instance))


class Prediction(PointwisePrediction):
    """The predictive distribution at new points, in the user's units and differentiable in the points.

    It keeps only the mean and variance, and works anything else out again in pieces, so memory is linear in the
    number of points. At many points those two wait until they are read, because the mean alone is much quicker. If
    you want both, read the variance first. Later changes to the model or to the points do not change it.
    """

    def __init__(self, posterior: Posterior, folding: Folding, points: Tensor) -> None:
        self._posterior = posterior
        self._points = points.clone()
        self._budget = memory.current_budget()
        super().__init__(partial(_at_points, posterior, self._points.flatten(1, 2)), folding, points.shape[1:3])

    def _begin(self) -> None:
        if self._points.requires_grad or self._posterior.is_tracked or math.prod(self._sizes) <= _FEW_POINTS:
            super()._begin()

    @property
    def _like(self) -> Tensor:
        return self._points.new_empty(()).expand(*self._folding.shape, self._sizes[-1])

    @_OnFirstRead
    def mean(self) -> Tensor:  # type: ignore[override]
        with memory.memory_budget(self._budget), torch.inference_mode(False):
            flat = self._posterior.by_points(lambda ensemble, x: ensemble.mean(x), self._points.flatten(1, 2))
            return self._folding.unfold(flat.unflatten(1, self._sizes))

    @_OnFirstRead
    def variance(self) -> Tensor:  # type: ignore[override]
        with memory.memory_budget(self._budget), torch.inference_mode(False):
            mean, variance = self._evaluate(_moments).unbind(-1)
        vars(self).setdefault("mean", mean)
        return variance

    def covariance(self) -> Tensor:
        """[..., m, m]."""
        size = self._like.numel() * self._like.shape[-1]
        memory.require(4 * size, self._like.device, "The joint covariance", "Use fewer points, or `variance`.")
        covariance = self._posterior.by_members(lambda ensemble, x: ensemble.covariance(x), self._points)
        covariance = self._folding.unfold(tie(covariance, self._posterior.first_occurrences(self._points), -2, -1))
        # A variance that is nearly all rounding depends on the route to it, and the two must agree.
        ratio = (self.variance / covariance.diagonal(dim1=-2, dim2=-1)).detach().nan_to_num(1.0, 1.0).sqrt()
        return covariance * (ratio[..., None] * ratio[..., None, :])

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """[count, ..., m] joint samples, independent between members."""
        count = data.require_count(count, "count")
        posterior = self._posterior
        memory.require(4 * count * self._like.numel(), self._like.device, "The sample", "Draw fewer at a time.")
        random = Random(seed, _SAMPLE_STREAM, self._like.device)
        members, sets, m, _ = self._points.shape
        choice = pick(posterior.weight, random.uniform(members, count))
        radius = StudentT(posterior.df.gather(1, choice)).radius(random.uniform(members, count))
        normal = [
            random.normal(members, count, sets, *shape)
            for shape in ((posterior.normal_layers, m), (posterior.extra_normals,))
        ]
        samples = posterior.by_members(
            lambda ensemble, *given: ensemble.sample(*given), self._points, choice, radius, *normal
        )
        samples = tie(samples.transpose(1, 2), posterior.first_occurrences(self._points), -1)
        return self._folding.unfold(samples).movedim(-2, 0)


class ProcessPrediction(PointwisePrediction):
    """That of one Student-t process, with the methods of a `Prediction`. `df` is [..., 1]."""

    def __init__(self, mean: Tensor, variance: Tensor, df: Tensor, covariance: Callable[[], Tensor]) -> None:
        super().__init__(*_held(torch.ones_like(df), mean, variance, df, None))
        self._df = df
        self.covariance = covariance

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """[count, ..., m] joint samples, independent between members."""
        count = data.require_count(count, "count")
        memory.require(4 * count * self.mean.numel(), self.mean.device, "The sample", "Draw fewer at a time.")
        random = Random(seed, _SAMPLE_STREAM, self.mean.device)
        size = self.variance.detach().amax(-1)[..., None, None].clamp_min(TINY**0.5)
        root = linalg.cholesky(self.covariance() / size, 1e-14)[0] * size.sqrt()
        df = self._df.expand(*self.mean.shape[:-1], count)
        radius = StudentT(df).radius(random.uniform(*df.shape)) * (1 - 2 / df).sqrt()
        return self.mean + (root @ random.normal(*self.mean.shape, count) * radius[..., None, :]).movedim(-1, 0)


def tie(values: Tensor, first: Tensor | None, *dims: int) -> Tensor:
    """`values`, [B, E, ...], in which each point along `dims` repeats its `first` occurrence, [B, E, m].

    The nugget is part of a deterministic code's output, so one point has it once. Each keeps its own derivative.
    """
    if first is None:
        return values
    tied = values.detach()
    for dim in dims:
        index = first.view(*first.shape[:2], *[1] * (values.ndim - 3), -1).movedim(-1, dim)
        tied = tied.take_along_dim(index, dim)
    return tied + (values - values.detach())


def mixture_of(
    weights: Tensor, means: Tensor, variances: Tensor, df: Tensor, output: OutputMap | None = None
) -> PointwisePrediction:
    """The mixture of Student-t draws with those means and variances, [..., D, m], and weights and `df`, [..., D].

    Any `output` has a row for each entry of the leading dimensions.
    """
    return PointwisePrediction(*_held(weights, means, variances, df, output))


def _held(
    weights: Tensor, means: Tensor, variances: Tensor, df: Tensor, output: OutputMap | None
) -> tuple[Callable[..., Tensor], Folding, tuple[int, int]]:
    weights, means, variances, df = torch.broadcast_tensors(weights[..., None], means, variances, df[..., None])
    square_scale = variances * (df - 2) / df
    fields = (t.reshape(-1, *t.shape[-2:]) for t in (weights[..., :1], means, square_scale, df[..., :1]))
    mixture = Mixture(*fields) if output is None else MappedMixture(Mixture(*fields), output)
    return partial(_of_mixture, mixture), Folding(means.shape[:-2], ()), (1, means.shape[-1])


def _of_mixture(mixture: Any, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    return function(mixture, *arguments)


def _moments(mixture: Mixture) -> Tensor:
    return mixture.moments()


def _at_points(posterior: Posterior, points: Tensor, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    return posterior.reduce(function, points, *arguments)
