"""A fitted model as a plain module, for export and for `torch.func`."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.predict import frozen
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.results import coupling
from torchshp.models.runs import Runs
from torchshp.numerics import jit, memory
from torchshp.numerics.batch import Folding
from torchshp.numerics.elementary import TINY, exact
from torchshp.numerics.holding import Holder
from torchshp.space import categories, conditions
from torchshp.space.conditions import Condition
from torchshp.space.kinds import Real, SampledCategory

_CACHE = 2**23


class FrozenEmulator(torch.nn.Module):
    """From points [..., m, d] to the mean and the standard deviation, each [..., m]."""

    conditions: tuple[Condition, ...] = ()

    def __init__(self, posterior: Posterior, runs: Runs) -> None:
        super().__init__()
        memory.require(int(posterior.floats.sum()), posterior.device, "The frozen model", "Freeze a smaller batch.")
        ensemble = posterior.factorise(slice(0, posterior.members))
        self.ensemble = Holder(frozen.freeze(ensemble))
        self.domain = Holder(runs.domain)
        self.batch_shape = tuple(runs.batch_shape)
        self.piece = max(16, _CACHE // (ensemble.floats_per_point(True) * posterior.members))
        self.levels = [
            (column, len(kind.levels) + isinstance(kind, SampledCategory))
            for column, kind in categories.among(runs.domain.kinds).items()
        ]
        self.positive = [column for column, kind in runs.domain.kinds.items() if isinstance(kind, Real) and kind.log]
        self.inputs = runs.inputs
        self.conditions = runs.domain.conditions

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.moments(x)
        return mean, _root(variance)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        ensemble = self.ensemble()
        if ensemble.weight.dtype != torch.float64:
            raise TypeError(
                f"The frozen model was cast to {ensemble.weight.dtype}, and needs float64. Freeze it again."
            )
        x = self.points(x)
        is_wrong = x.isnan().any(-1)
        x = x.masked_fill(is_wrong[..., None], 0)
        folding = Folding(self.batch_shape, x.shape[:-2])
        points = folding.fold(x, 2)
        flat = points.flatten(1, 2)
        pieces = [flat] if torch.compiler.is_compiling() or torch.jit.is_tracing() else flat.split(self.piece, 1)
        moments = torch.cat([ensemble.at(piece).moments() for piece in pieces], 1)
        mean, variance = folding.unfold(moments.unflatten(1, points.shape[1:3])).unbind(-1)
        return mean.masked_fill(is_wrong, torch.nan), variance.masked_fill(is_wrong, torch.nan)

    def band(self, x: Tensor, level: float) -> Tensor:
        """[..., 3]: the mean at one point [d], and nearly the ends of its interval."""
        points = self.points(x[None]).expand(math.prod(self.batch_shape), 1, -1)
        mixture = self.ensemble().at(points)
        return torch.cat([mixture.moments()[..., 0], mixture.rough_interval(level)], -1).view(*self.batch_shape, 3)

    def points(self, x: Tensor) -> Tensor:
        """A graph cannot raise an error, so in one a point that `predict` would refuse becomes NaN."""
        if not jit.is_traced():
            return self.domain().points(x, "x")
        if x.ndim < 2 or x.shape[-1] != self.inputs:
            raise ValueError(f"x has shape {list(x.shape)}, and must be [..., m, {self.inputs}].")
        x = conditions.filled(x.double(), self.conditions)
        is_wrong = ~(x.abs() < torch.inf).all(-1)
        for column, count in self.levels:
            is_wrong = is_wrong | (x[..., column] != x[..., column].round().clamp(0, count - 1))
        for column in self.positive:
            is_wrong = is_wrong | (x[..., column] <= 0)
        return x.masked_fill(is_wrong[..., None], torch.nan)


class FrozenField(torch.nn.Module):
    """From points [..., m, d] to the mean and the standard deviation, each [..., m, k]."""

    centre: Tensor
    loadings: Tensor
    left_out: Tensor
    pairs: Tensor
    linear: Tensor

    def __init__(
        self, scores: FrozenEmulator, centre: Tensor, loadings: Tensor, residuals: Tensor, errors: Tensor
    ) -> None:
        super().__init__()
        self.scores = scores
        self.register_buffer("centre", centre[..., None, :].clone())
        for name, tensor in coupling.Spread.of(loadings, residuals, errors)._asdict().items():
            self.register_buffer(name, tensor.clone())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "pairs" not in self._buffers:  # An older pickle's errors are independent.
            self.register_buffer("pairs", torch.ones_like(self.loadings[..., 0]).diag_embed())
            self.register_buffer("linear", torch.zeros_like(self.loadings))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        state_dict.setdefault(prefix + "pairs", torch.ones_like(self.loadings[..., 0]).diag_embed())
        state_dict.setdefault(prefix + "linear", torch.zeros_like(self.loadings))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def at_points(self, points: slice) -> "FrozenField":
        """That of only some of the field's points."""
        part = copy.deepcopy(self)
        for name in ("centre", "loadings", "linear", "left_out"):
            setattr(part, name, getattr(self, name)[..., points])
        return part

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.scores.moments(self.scores.points(x)[..., None, :, :])
        spread = coupling.Spread(self.loadings, self.pairs, self.linear, self.left_out)
        return self.centre + mean.mT @ self.loadings, _root(spread.variance(_root(variance.mT)))


def _root(variance: Tensor) -> Tensor:
    """With a finite derivative where the variance is zero."""
    return variance.clamp_min(exact(TINY, variance)).sqrt()
