"""Whether an analysis is of one run of a stochastic simulator, or of the mean of many.

A run's noise is normal on the working scale, so an analysis takes it as one more input: its standard normal score.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.functions import InflatedDraws
from torchshp.analysis.inputs import unit_points
from torchshp.models.results.draws import WorkingDraws
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_RULE = list(zip(_NODES.tolist(), (_MASSES / _MASSES.sum()).tolist(), strict=True))
_MOST_COLUMNS = 4096  # of Sobol's sequence, for the members' scores
_STREAM = 71


def has_noise(model: Surrogate) -> bool:
    """Whether a new run has scatter of its own."""
    return Traits(model).has_noise


def outcomes(models: Iterable[Surrogate], noisy: bool | None) -> list["Outcome"]:
    """What an analysis of those models is about, given its argument `noisy`."""
    models = list(models)
    if noisy is None and any(map(has_noise, models)):
        warn(
            "The model has noise, and this answer is about the mean of many runs, without the scatter between them. "
            "Pass noisy=True for one run, or noisy=False for the mean of many."
        )
    is_one_run = noisy is not None and data.require_flag(noisy, "noisy")
    return [OneRun(model) if is_one_run and has_noise(model) else Outcome(model) for model in models]


@dataclass(frozen=True)
class Outcome:
    """The mean of many runs, which for a simulator without noise is any run. The scores play no part in it."""

    model: Surrogate
    noisy: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """How many inputs it has, with the score as the last."""
        return self.model.x.shape[-1] + self.noisy

    def scores(self, count: int, seed: int) -> Tensor:
        """[..., count], to go with `unit_points` of the inputs. Each member's are independent of the others'."""
        return self.model.x.new_zeros(count)

    def functions(self, anchors: Tensor, num_draws: int, seed: int) -> InflatedDraws:
        return InflatedDraws(self.model, anchors, num_draws=num_draws, seed=seed)

    def predict(self, x: Tensor, score: Tensor) -> Any:
        """The `mean` and `std` of the output at points [..., m, d], given the scores [..., m]."""
        return self.model.predict(x)

    def typical(self, seed: int) -> Callable[[Tensor, Tensor], Tensor]:
        """A cheap function of points and scores, which is near that mean."""
        draw = self.model.draws(1, seed=seed)
        return lambda x, score: draw.moments(x)[0][..., 0, :]


class _Moments(NamedTuple):
    mean: Tensor
    std: Tensor


class OneRun(Outcome):
    """One run, with its noise."""

    noisy: ClassVar[bool] = True

    def scores(self, count: int, seed: int) -> Tensor:
        members, inputs = self.model.batch_shape.numel(), self.model.x.shape[-1]
        unit = unit_points(count, inputs + min(members, _MOST_COLUMNS), seed, self.model.x.device)
        columns = inputs + torch.arange(members, device=unit.device) % _MOST_COLUMNS
        return torch.special.ndtri(unit.T[columns]).reshape(*self.model.batch_shape, count)

    def functions(self, anchors: Tensor, num_draws: int, seed: int) -> InflatedDraws:
        return _RunDraws(self.model, anchors, num_draws=num_draws, seed=seed)

    def predict(self, x: Tensor, score: Tensor) -> _Moments:
        return self._moments(*_twins(self.model, None, 0), x, score)

    def typical(self, seed: int) -> Callable[[Tensor, Tensor], Tensor]:
        moments = partial(self._moments, *_twins(self.model, 1, seed))
        return lambda x, score: moments(x, score).mean

    @cached_property
    def _size_error(self) -> Tensor:
        return _size_error(self.model)

    def _moments(self, plain: WorkingDraws, noisy: WorkingDraws, x: Tensor, score: Tensor) -> _Moments:
        means, variances = plain.moments(x)
        weights = plain.weights[..., None]
        mean = (weights * means).sum(-2)
        shift = score * (weights * (noisy.moments(x)[1] - variances)).sum(-2).clamp_min(0).sqrt()
        uncertainty = (weights * (variances + (means - mean[..., None, :]).square())).sum(-2)
        mean, variance = plain.output_moments(mean + shift, uncertainty + (shift * self._size_error).square())
        return _Moments(mean, variance.sqrt())


def _twins(model: Surrogate, count: int | None, seed: int) -> tuple[WorkingDraws, WorkingDraws]:
    """The same draws without the noise and with it."""
    return WorkingDraws.of(model.draws(count, seed=seed)), WorkingDraws.of(model.draws(count, noisy=True, seed=seed))


def _size_error(model: Surrogate) -> Tensor:
    """[..., 1], the error of the log of the noise's sd, taken to rest on a share of the runs at each place."""
    runs = model.mask.sum(-1, keepdim=True).to(model.x.dtype)
    noise = Traits(model).noise
    return (noise.is_present and not noise.is_known) * (2 * (runs / (1 + model.x.shape[-1])).clamp_min(2)).rsqrt()


class _RunDraws(InflatedDraws):
    """Each function has its own noise, whose size is uncertain unless it was given."""

    def __init__(self, model: Surrogate, anchors: Tensor, *, num_draws: int, seed: int) -> None:
        super().__init__(model, anchors, num_draws=num_draws, seed=seed)
        self._noisy = _twins(model, self._noise.shape[-3], seed)[1]
        variates = Random(seed, _STREAM, anchors.device).antithetic(num_draws, model.batch_shape.numel())
        self._size = (variates.reshape(num_draws, *model.batch_shape, 1) * _size_error(model)).exp()

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The functions and the standard deviations of their noise, each [S, ..., m], on the working scale."""
        values = self._working(x)
        spread = (self._noisy.moments(x)[1] - self._draws.moments(x)[1]).clamp_min(TINY**0.5).sqrt()
        kind = (self._order // self._noise.shape[-2]).expand(*spread.shape[:-2], -1, spread.shape[-1])
        return values, self._size * spread.gather(-2, kind).movedim(-2, 0)

    def _averaged(self, values: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        if not self._draws.is_mapped:
            return values, spread.square()
        middle = self._draws.to_output(values)
        shift = square = torch.zeros_like(middle)
        for node, mass in _RULE:
            offset = self._draws.to_output(values + node * spread) - middle
            shift, square = shift + mass * offset, square + mass * offset.square()
        return middle + shift, square - shift.square()

    def run(self, x: Tensor, score: Tensor) -> Tensor:
        values, spread = self._parts(x)
        return self._draws.to_output(values + spread * score)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._averaged(*self._parts(x))

    def band(self, x: Tensor, reach: float, *, pooled: bool) -> tuple[Tensor, Tensor, Tensor]:
        values, spread = self._parts(x)
        mean = self._averaged(values, spread)[0]
        if pooled:
            values, spread = values.mean(0), (values.var(0) + spread.square().mean(0)).sqrt()
        low, high = (self._draws.to_output(values + side * reach * spread).expand_as(mean) for side in (-1, 1))
        return mean, low, high
