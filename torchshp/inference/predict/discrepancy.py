"""What the runs cannot see, as a process that is added to every draw.

It is a sum of Matérn processes, each of some of the inputs, whose lengthscales are fixed and not fitted, and of an
offset for each level that was never run. Each is zero at the runs. So its variance depends only on where the runs are,
and it leaves the mean alone.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchshp.inference.fit.noise import LogNoise
from torchshp.inference.predict.ensemble import Anchors, Ensemble
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.problem.latent import farthest_points
from torchshp.kernels import derivatives, families, products
from torchshp.numerics import jit, linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import TINY
from torchshp.space.axes import Axes
from torchshp.space.encoding import Encoding, span

_FAMILY = families.Matern(2.5)
_MOST_RUNS = 256  # The process is smooth, so this many well spread runs pin it down as well as all of them.
_MOST_LEVELS = 12
_JITTER = 1e-10


@dataclass
class Discrepancy(Rows):
    """One term of the sum. Points are [B, ..., m, d] in the user's units."""

    lower: Tensor  # [B, 1, d], of the runs
    width: Tensor  # [B, 1, d], of the runs, and infinite for an input that the term ignores
    lengthscale: Tensor  # [B, 1, 1], over the width
    runs: Tensor  # [B, n, d], in lengthscales
    inverse: Tensor  # [B, n, n]: L⁻¹, with zero rows and columns for runs that do not count
    variance: Tensor  # [B], before the runs are known
    axes: Axes | None = None  # With these, the runs were transformed, and new points will be.
    kept: Tensor | None = None  # [B, n]: where each is among the model's, if those are more. −1 if any was dropped.

    @classmethod
    def of(cls, x: Tensor, mask: Tensor, variance: Tensor, column: int | None = None) -> Self:
        """For the runs x, [B, n, d], that `mask` marks: a process of one input, or of all that vary.

        Its lengthscale is the centre of the usual prior.
        """
        lower, upper = span(x, mask).nan_to_num(0.0, 0.0, 0.0).split(1, 1)
        is_used = upper > lower
        if column is not None:
            is_used = is_used & (torch.arange(x.shape[2], device=x.device) == column)
        width = (upper - lower).masked_fill(~is_used, torch.inf)
        unit = ((x - lower) / width).masked_fill(~mask[..., None], 0)
        most = _MOST_RUNS if column is None else _MOST_LEVELS
        kept = None
        if x.shape[1] > most:
            is_thinned = mask.sum(-1, keepdim=True) > most
            index, mask = farthest_points(unit, mask.to(x.dtype), most)
            unit = unit.take_along_dim(index[..., None], 1)
            kept = index.masked_fill(is_thinned, -1)
        lengthscale = 0.5 * is_used.sum(-1, keepdim=True).clamp_min(1).to(x.dtype).sqrt()
        runs = unit / lengthscale
        pairs = mask[:, :, None] & mask[:, None]
        matrix = torch.where(pairs, _correlate(runs, runs), linalg.identity(runs.mT))
        inverse = linalg.invert_lower(linalg.cholesky(matrix, _JITTER)[0]) * pairs
        return cls(lower, width, lengthscale, runs, inverse, variance, kept=kept)

    def _scaled(self, x: Tensor) -> Tensor:
        flat = x.flatten(1, -2) if self.axes is None else self.axes.transform(x.flatten(1, -2))
        return ((flat - self.lower) / (self.width * self.lengthscale)).clamp(-1e30, 1e30).view(x.shape)

    def _whitened(self, scaled: Tensor) -> Tensor:
        """L⁻¹k, [B, n, ..., m]."""
        return (self.inverse @ _correlate(self.runs, scaled.flatten(1, -2))).unflatten(-1, scaled.shape[1:-1])

    def _times_variance(self, values: Tensor) -> Tensor:
        return values * self.variance.view(-1, *[1] * (values.ndim - 1))

    def variances(self, x: Tensor) -> Tensor:
        """[B, ..., m]."""
        return self._times_variance((1 - self._whitened(self._scaled(x)).square().sum(1)).clamp_min(0))

    def covariance(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        """[B, E, m, m′], between points [B, E, m, d]."""
        first = self._scaled(x1)
        second = first if x2 is None else self._scaled(x2)
        explained = torch.einsum("bnei,bnej->beij", self._whitened(first), self._whitened(second))
        return self._times_variance(products.plain(_FAMILY, first.mT, second.mT, None) - explained)

    def slope_variances(self, x: Tensor) -> Tensor:
        """[B, m, d], of its derivatives at points [B, m, d]."""
        between = derivatives.between(lambda _, a, b: _smooth(a, b), {}, self.runs, self._scaled(x), False, True)
        explained = (self.inverse @ between).square().sum(1).unflatten(-1, (-1, x.shape[1]))[:, 1:].mT
        prior = _FAMILY.rate**2 / 3
        rate = (1 if self.axes is None else self.axes.slope(x)) / (self.width * self.lengthscale)
        return self._times_variance((prior - explained).clamp_min(0) * rate.square())

    def floats_per_point(self, differentiable: bool) -> int:
        return self.runs.shape[1] * (3 + 6 * self.runs.shape[2] * differentiable)

    def held_out_variances(self, x: Tensor) -> Tensor:
        """[B, n], at each of the model's runs x, without that run."""
        precision = self.inverse.square().sum(1)
        gap = torch.where(precision > 0, 1 / precision, 0)
        if self.kept is not None:  # Among so many runs that some were dropped, one's absence leaves no gap.
            gap = torch.zeros_like(x[..., 0]).scatter_add(1, self.kept.clamp_min(0), gap * (self.kept >= 0))
        return self.variances(x) + self._times_variance(gap)

    def effective_runs(self) -> Tensor:
        """[B]: the degrees of freedom of a smoother with a third of the lengthscale. Near runs count about once."""
        counts = self.inverse.diagonal(dim1=-2, dim2=-1) != 0
        matrix = _correlate(3 * self.runs, 3 * self.runs) * (counts[:, :, None] & counts[:, None])
        values = torch.linalg.eigvalsh(matrix).clamp_min(0)
        return (values / (values + 0.03)).sum(-1)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Points [m, d] of the unit cube as points [B, m, d] in the range of the runs."""
        return self.lower + unit * self.width.nan_to_num(posinf=0.0)


@dataclass
class UnrunLevels(Rows):
    """The offsets of one category's levels. It has the methods of a `Discrepancy` that a prediction needs."""

    column: int
    counts: Tensor  # [B, L]: how many runs each level has
    variance: Tensor  # [B]

    def _counts(self, x: Tensor) -> Tensor:
        position = x[..., self.column].detach().round().clamp(0, self.counts.shape[1] - 1)
        is_level = position.flatten(1)[..., None] == torch.arange(self.counts.shape[1], device=x.device)
        return (is_level * self.counts[:, None]).sum(-1).view(position.shape)

    def variances(self, x: Tensor) -> Tensor:
        return (self._counts(x) == 0) * self.variance.view(-1, *[1] * (x.ndim - 2))

    def covariance(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        other = x1 if x2 is None else x2
        return self.variances(x1)[..., None] * (x1[..., self.column, None] == other[..., None, :, self.column])

    def slope_variances(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def held_out_variances(self, x: Tensor) -> Tensor:
        return (self._counts(x) <= 1) * self.variance[:, None]

    def floats_per_point(self, differentiable: bool) -> int:
        return 3


@dataclass
class VaryingNoise(Rows):
    """The noise in new observations of a stochastic simulator, as one more term. It is not zero at the runs."""

    log_noise: LogNoise
    encoding: Encoding
    variance: Tensor  # [B], of the outputs

    def variances(self, x: Tensor) -> Tensor:
        unit = self.encoding.encode_points(x.flatten(1, -2)).unit
        return self.log_noise.variance(self.encoding.trend.topology.spread(unit)).view(x.shape[:-1])

    def covariance(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        return self.variances(x1).diag_embed() if x2 is None else x1.new_zeros(*x1.shape[:-1], x2.shape[-2])

    def slope_variances(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def held_out_variances(self, x: Tensor) -> Tensor:
        return self.variances(x)

    def floats_per_point(self, differentiable: bool) -> int:
        return 6 * self.log_noise.knots[0].numel()


Term = Discrepancy | UnrunLevels | VaryingNoise


def _smooth(x1: Tensor, x2: Tensor) -> Tensor:
    return products.plain(_FAMILY, x1.mT, x2.mT, None)


def _correlate(x1: Tensor, x2: Tensor) -> Tensor:
    """[B, n, m], between points that are in lengthscales."""
    return _smooth(x1, x2) if x2.requires_grad or jit.is_traced() else products.cross(_FAMILY, x1.mT, x2.mT, None)


@dataclass
class EnsembleWithDiscrepancy(Ensemble):
    terms: list[Term]

    def take(self, members: slice) -> "EnsembleWithDiscrepancy":
        own = super().take(members)
        return EnsembleWithDiscrepancy(own.predictors, own.weight, own.df, [term.take(members) for term in self.terms])

    def floats_per_point(self, differentiable: bool) -> int:
        own = sum(term.floats_per_point(differentiable) for term in self.terms)
        return super().floats_per_point(differentiable) + own

    def _total(self, of_term: Callable[[Term], Tensor]) -> Tensor:
        return functools.reduce(torch.add, map(of_term, self.terms))

    def _as_square_scales(self, variances: Tensor) -> Tensor:
        """Variances [b, ...] as an addition [b, D, ...] to each draw's squared scale."""
        share = (self.weight > 0) / self.variance_ratio
        return variances[:, None] * share.view(*share.shape, *[1] * (variances.ndim - 1))

    def marginals(self, x: Tensor) -> list[Tensor]:
        location, square_scale = super().marginals(x)
        return [location, square_scale + self._as_square_scales(self._total(lambda term: term.variances(x)))]

    def slopes(self, x: Tensor) -> list[Tensor]:
        location, square_scale = super().slopes(x)
        return [location, square_scale + self._as_square_scales(self._total(lambda term: term.slope_variances(x)))]

    def held_out(self, x: Tensor, y: Tensor) -> Mixture:
        mixture = super().held_out(x, y)
        added = self._total(lambda term: term.held_out_variances(x))[:, None] * (1 - 2 / mixture.df)
        return mixture._replace(square_scale=mixture.square_scale + added)

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        is_draw = (self.weight > 0)[..., None, None, None]
        return super().covariances(x1, x2) + is_draw * self._total(lambda term: term.covariance(x1, x2))[:, None]

    def joint(self, x: Tensor, anchors: Anchors | None) -> list[Tensor]:
        location, *covariances = super().joint(x, anchors)
        added = [self._total(lambda term: term.covariance(x, None))]
        if anchors is not None:
            between = self._total(lambda term: term.covariance(x.flatten(1, 2)[:, None], anchors.x))
            added.append(between.view(*x.shape[:3], -1))
        is_draw = (self.weight > 0)[..., None, None, None]
        return [location, *(own + is_draw * more[:, None] for own, more in zip(covariances, added, strict=True))]

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        return super().covariance(x1, x2) + self._total(lambda term: term.covariance(x1, x2))

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        prior = torch.stack([term.variance for term in self.terms]).sum(0).clamp_min(TINY)[:, None, None, None]
        root = linalg.cholesky(self._total(lambda term: term.covariance(x, None)) / prior, 1e-14)[0] * prior.sqrt()
        return super().sample(x, choice, radius, normal, extra) + self.sample_added(root, choice, radius, normal)
