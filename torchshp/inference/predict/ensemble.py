"""The predictors of a few members, side by side, and what they say together of new points [b, E, m, d]."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.predict import leave_one_out
from torchshp.inference.predict.compiled_ensemble import CompiledEnsemble
from torchshp.inference.predict.kriging import Decomposition
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.predictor import Predictor
from torchshp.numerics import jit
from torchshp.numerics.batch import indices


class Anchors(NamedTuple):
    """Points [b, 1, a, d] that many covariances will be asked with, and each predictor's work on them."""

    x: Tensor
    parts: list[Decomposition]


@dataclass
class Ensemble:
    predictors: list[Predictor]  # one for each candidate model
    weight: Tensor  # [b, D]
    df: Tensor  # [b, D]

    @cached_property
    def _first_rows(self) -> list[list[int]]:
        """For each predictor, where each member's rows begin."""
        members = torch.arange(len(self.weight) + 1, device=self.weight.device)
        return [torch.searchsorted(predictor.member, members).tolist() for predictor in self.predictors]

    def take(self, members: slice) -> "Ensemble":
        predictors = []
        for predictor, first in zip(self.predictors, self._first_rows, strict=True):
            if first[members.stop] > first[members.start]:
                part = predictor.take(slice(first[members.start], first[members.stop]))
                predictors.append(replace(part, member=part.member - members.start))
        return Ensemble(predictors, self.weight[members], self.df[members])

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that a typical member needs for one new point."""
        total = sum(len(each.member) * each.kriging.floats_per_point(differentiable) for each in self.predictors)
        return total // len(self.weight) + 12 * self.weight.shape[1]

    def _gather(self, method: Callable[..., tuple[Tensor, ...]], *arguments: Tensor) -> list[Tensor]:
        """The results [K, S, ...] of a predictor's method, as [b, D, ...]. Unused slots hold zeros."""
        return self._fill([], self.predictors, method, *arguments)

    def _fill(
        self,
        results: list[Tensor],
        predictors: list[Predictor],
        method: Callable[..., tuple[Tensor, ...]],
        *arguments: Tensor,
    ) -> list[Tensor]:
        for predictor in predictors:
            values = method(predictor, *(argument.index_select(0, predictor.member) for argument in arguments))
            if predictor.slot.numel() == self.weight.numel():
                return [value.reshape(*self.weight.shape, *value.shape[2:]) for value in values]
            results = results or [value.new_zeros(*self.weight.shape, *value.shape[2:]) for value in values]
            for result, value in zip(results, values, strict=True):
                result[predictor.member[:, None], predictor.slot] = value
        return results

    @cached_property
    def _compiled(self) -> CompiledEnsemble:
        with torch.inference_mode(False):
            return CompiledEnsemble.of(self.predictors, len(self.weight))

    def _pointwise(self, method: Callable[..., tuple[Tensor, ...]], layers: int, x: Tensor) -> list[Tensor]:
        """`_gather` for the two methods that the compiled loop has, which give so many results."""
        if not jit.can_take(x, *(predictor.kriging.basis for predictor in self.predictors)):
            return self._gather(method, x)
        return self._fill(self._compiled.marginals(x, self.weight.shape[1], layers), self._compiled.others, method, x)

    def mixture(self, location: Tensor, square_scale: Tensor) -> Mixture:
        """The mixture of draws [b, D, ...], with the trailing dimensions flattened."""
        return Mixture(self.weight[..., None], location.flatten(2), square_scale.flatten(2), self.df[..., None])

    def at(self, x: Tensor) -> Mixture:
        """The predictive distribution at points [b, m, d]."""
        return self.mixture(*self.marginals(x[:, None]))

    def locations(self, x: Tensor) -> Tensor:
        """[b, D, E, m]."""
        return self._pointwise(Predictor.locations, 1, x)[0]

    def mean(self, x: Tensor) -> Tensor:
        """[b, m], of the mixture at points [b, m, d]."""
        location = self.locations(x[:, None])[:, :, 0]
        return location[:, 0] + (self.weight[:, None] @ (location - location[:, :1]))[:, 0]

    def marginals(self, x: Tensor) -> list[Tensor]:
        """Locations and squared scales, [b, D, E, m]."""
        return self._pointwise(Predictor.marginals, 2, x)

    def slopes(self, x: Tensor) -> list[Tensor]:
        """Locations and squared scales, [b, D, m, d], of the gradient at points [b, m, d]."""
        return self._gather(Predictor.slopes, x)

    def held_out(self, x: Tensor, y: Tensor) -> Mixture:
        """The mixture for each run of x [b, n, d] and y [b, n], without that run."""
        return leave_one_out.mixture(self._gather(Predictor.held_out, x, y), self.weight, self.df, y)

    def volatility(self, x: Tensor) -> Tensor:
        """[b, D, E, m]."""
        return self._gather(Predictor.volatility, x)[0]

    @property
    def variance_ratio(self) -> Tensor:
        """[b, D], a Student-t variance over its squared scale."""
        return self.df / (self.df - 2)

    def _pieces(self, x1: Tensor, x2: Tensor, copies: int = 0) -> Iterator[Predictor]:
        """A few values of θ at a time, for work on matrices between two sets of points."""
        for predictor in self.predictors:
            yield from (piece for _, piece in predictor.pieces(x1, x2.shape[2], copies, x2.requires_grad))

    def anchor(self, x: Tensor) -> Anchors:
        return Anchors(x, [predictor.decompose(x[predictor.member]) for predictor in self.predictors])

    def joint(self, x: Tensor, anchors: Anchors | None) -> list[Tensor]:
        """`locations`, `covariances` and those with any anchors, [b, D, E, m, a], from one pass over the points."""
        columns = x.shape[2] + (0 if anchors is None else anchors.x.shape[2])
        found, places = [], []
        for i, whole in enumerate(self.predictors):
            for rows, predictor in whole.pieces(x, columns, 3 * columns * whole.slot.shape[1]):
                parts = None if anchors is None else anchors.parts[i]
                parts = parts if parts is None or predictor is whole else parts.take(rows)
                found.append(predictor.joint(x.index_select(0, predictor.member), parts).flatten(0, 1))
                places.append((predictor.member[:, None] * self.weight.shape[1] + predictor.slot).flatten())
        stacked = torch.cat(found)
        table = stacked.new_zeros(self.weight.numel(), *stacked.shape[1:]).index_copy(0, torch.cat(places), stacked)
        location, scales = table.view(*self.weight.shape, *x.shape[1:3], -1).split([1, columns], -1)
        covariances = (scales * self.variance_ratio[..., None, None, None]).tensor_split([x.shape[2]], -1)
        return [location.squeeze(-1), *covariances[: 1 + (anchors is not None)]]

    def joint_in_turn(self, x: Tensor, anchors: Anchors | None) -> list[Tensor]:
        """`joint`, for an ensemble whose draws are more than its predictors."""
        found = [self.locations(x), self.covariances(x, None)]
        if anchors is not None:
            found.append(self.covariances(x.flatten(1, 2)[:, None], anchors.x).view(*found[0].shape, -1))
        return found

    def covariances(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        """Each draw's covariance, [b, D, E, m, m′]."""
        other = x1 if x2 is None else x2
        result = x1.new_zeros(*self.weight.shape, *x1.shape[1:3], other.shape[2])
        most_draws = max(predictor.slot.shape[1] for predictor in self.predictors)
        for predictor in self._pieces(x1, other, 3 * other.shape[2] * most_draws):
            member = predictor.member
            scale = predictor.covariance(x1[member], None if x2 is None else x2[member])
            where = member[:, None], predictor.slot
            result[where] = scale * self.variance_ratio[where][..., None, None, None]
        return result

    def _offsets_of_means(self, x: Tensor) -> Tensor:
        """Each draw's mean less the mixture's, times the root of its weight."""
        weight = self.weight[..., None, None]
        location = self.locations(x)
        location = location - location[:, :1]
        return (location - (weight * location).sum(1, keepdim=True)) * weight.sqrt()

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """The mixture's covariance, [b, E, m, m′]: the mean of the draws' covariances plus that of their means."""
        left = self._offsets_of_means(x1)
        total = torch.einsum("bdei,bdej->beij", left, left if x2 is None else self._offsets_of_means(x2))
        for predictor in self._pieces(x1, x1 if x2 is None else x2):
            member = predictor.member
            weight = (self.weight * self.variance_ratio)[member[:, None], predictor.slot]
            own = predictor.covariance(x1[member], None if x2 is None else x2[member], weight)
            total = total.index_add(0, member, own)
        return (total + total.mT) / 2 if x2 is None else total

    def _of_draws(self, choice: Tensor) -> "Ensemble":
        """With only the values of θ that some of the draws `choice`, [b, C], have."""
        rows = (indices(predictor.places(choice)[1].any(-1)) for predictor in self.predictors)
        kept = [predictor.take(own) for predictor, own in zip(self.predictors, rows, strict=True) if len(own)]
        return Ensemble(kept, self.weight, self.df)

    def sample(self, x: Tensor, choice: Tensor, radius: Tensor, normal: Tensor, extra: Tensor) -> Tensor:
        """Joint samples [b, C, E, m] from the draws `choice`, [b, C], with Student-t radii of that shape."""
        total = torch.zeros_like(normal[..., 0, :])
        for predictor in self._of_draws(choice)._pieces(x, x, choice.shape[1] * (6 + 2 * extra.shape[-1])):  # noqa: SLF001
            member = predictor.member
            which, is_own = predictor.places(choice)
            given = _square_scales(predictor, x[member]), radius[member], normal[member], extra[member]
            values = predictor.sample(x[member], which * is_own, *given)
            total = total.index_add(0, member, values.masked_fill(~is_own[..., None, None], 0))
        return total

    def sample_added(self, root: Tensor, choice: Tensor, radius: Tensor, normal: Tensor) -> Tensor:
        """Samples [b, C, E, m] of a further process, of covariance root rootᵀ, from the last layer of `normal`."""
        scale = radius * self.variance_ratio.gather(1, choice).rsqrt()
        return torch.einsum("beij,bcej,bc->bcei", root, normal[..., -1, :], scale)


@torch.no_grad()
def _square_scales(predictor: Predictor, x: Tensor) -> Tensor:
    """[K, S, E, m], by the route that `Ensemble.marginals` takes, with each θ as a member of its own."""
    rows, slots = (torch.arange(size, device=x.device) for size in predictor.slot.shape)
    alone = replace(predictor, member=rows, slot=slots.expand_as(predictor.slot))
    ones = x.new_ones(predictor.slot.shape)
    return Ensemble([alone], ones, ones).marginals(x)[1]
