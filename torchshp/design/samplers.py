"""Space-filling designs of `count` points in `bounds`, a `Space` or [..., 2, d], as [..., count, d].

`batch_shape` asks for independent replicates. Each has its own stream, so the first ones are the same however many
are asked for. `feasible`, a function from points [m, d] to m truth values, keeps a design in a region, as a
space's constraints do. A hypercube is
then chosen from among feasible points, and is as nearly Latin as the region allows.

An `analysis.Joint` in place of `bounds` gives a design that follows that distribution, with its inputs in its order.
"""

import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.maximin import maximin_ranks
from torchshp.design.region import Feasible
from torchshp.space.dependence import linked, scores
from torchshp.space.domain import Domain
from torchshp.space.joint import Joint, copulas_of, quantile_function, values_at

Shape = int | Sequence[int]
_CHOICES = 40  # feasible points for each run of a maximin design
_SWAPS = 200  # for each run, to part runs that are the same


def latin_hypercube(
    count: int, bounds: ArrayLike | Joint, *, feasible: Feasible | None = None, batch_shape: Shape = (), seed: int = 0
) -> Tensor:
    """A random Latin hypercube: each of `count` equal slices of each input holds one point."""
    request = _request(count, bounds, feasible, batch_shape, seed)
    if region.is_restricted(request.domain, feasible):
        return request.thinned(feasible, 8 * count)
    return request.balanced(
        np.stack([scipy.stats.qmc.LatinHypercube(request.inputs, rng=rng).random(count) for rng in request.generators])
    )


def maximin_latin_hypercube(
    count: int, bounds: ArrayLike | Joint, *, feasible: Feasible | None = None, batch_shape: Shape = (), seed: int = 0
) -> Tensor:
    """A Latin hypercube on the slices' centres, arranged to keep its closest points far apart."""
    request = _request(count, bounds, feasible, batch_shape, seed)
    if region.is_restricted(request.domain, feasible):
        return request.thinned(feasible, _CHOICES * count)
    return request.balanced((maximin_ranks(count, request.inputs, request.generators) + 0.5) / count)


def sobol(
    count: int, bounds: ArrayLike | Joint, *, feasible: Feasible | None = None, batch_shape: Shape = (), seed: int = 0
) -> Tensor:
    """The start of a scrambled Sobol sequence, which a larger `count` extends. A power of 2 is the most even."""
    request = _request(count, bounds, feasible, batch_shape, seed)
    if region.is_restricted(request.domain, feasible):
        return request.placed(torch.stack([region.gather(own, feasible, count, count, rng) for own, rng in request]))
    power = (int(count) - 1).bit_length()
    return request.placed(
        np.stack(
            [scipy.stats.qmc.Sobol(request.inputs, rng=rng).random_base2(power)[:count] for rng in request.generators]
        )
    )


def boundary_weighted(
    count: int,
    bounds: ArrayLike,
    *,
    uniformity: float = 0.0,
    feasible: Feasible | None = None,
    batch_shape: Shape = (),
    seed: int = 0,
) -> Tensor:
    """The generalised maximin Latin hypercube of the MUCM report, chapter 4, with more points near the boundary.

    Each input's levels are the quantiles 0, 1/(count − 1), ..., 1 of Beta((1 + a)/2, (1 + a)/2), with a the
    `uniformity`: 0 is the arcsine distribution, and 1 is uniform. A periodic input, or one with steps, stays even.
    """
    if not 0 <= uniformity <= 1:
        raise ValueError(f"uniformity must be from 0 (most points near the boundary) to 1 (even); got {uniformity!r}.")
    request = _Request(count, bounds, batch_shape, seed)
    beta = scipy.stats.beta((1 + uniformity) / 2, (1 + uniformity) / 2)
    is_even = np.isin(np.arange(request.inputs), [*request.domain.stepped, *request.domain.topology.circles])
    if region.is_restricted(request.domain, feasible):
        return request.thinned(feasible, _CHOICES * count, lambda unit: np.where(is_even, unit, beta.ppf(unit)))
    ranks = maximin_ranks(count, request.inputs, request.generators)
    levels = beta.ppf(np.linspace(0, 1, count) if count > 1 else [0.5])
    return request.balanced(np.where(is_even, (ranks + 0.5) / count, levels[ranks]))


def nested(
    counts: Sequence[int],
    bounds: ArrayLike,
    *,
    feasible: Feasible | None = None,
    batch_shape: Shape = (),
    seed: int = 0,
) -> Tensor:
    """So many runs at each level of the `Fidelity` in a `Space`, as [..., sum of counts, d], the cheapest first.

    The first level's are a maximin Latin hypercube, and each later level repeats a well spread part of the one before.
    """
    domain = Domain.of(bounds)
    if (column := domain.fidelity) is None:
        raise ValueError("A nested design is over the levels of a Fidelity. Give a Space that has one.")
    levels = int(domain.kinds[column].upper) + 1
    sizes = [data.require_count(each, "Each count") for each in counts] if isinstance(counts, Iterable) else []
    if len(sizes) != levels or sizes != sorted(sizes, reverse=True):
        raise ValueError(
            f"Give a count for each of the {levels} levels, none more than the one before; got {counts!r}."
        )
    last = domain.at_highest_level()
    runs = maximin_latin_hypercube(sizes[0], last, feasible=feasible, batch_shape=batch_shape, seed=seed)
    members = []
    for own, where in zip(runs.reshape(-1, *runs.shape[-2:]), region.members_of(last, runs.shape[:-2]), strict=True):
        blocks = [own]
        for size in sizes[1:]:
            blocks.append(blocks[-1][region.spread_among(where.to_unit(blocks[-1]), where, size)])
        members.append(torch.cat(blocks))
    design = torch.stack(members)
    design[..., column] = torch.arange(levels, device=design.device).repeat_interleave(design.new_tensor(sizes).long())
    return design.view(*runs.shape[:-2], -1, domain.size)


def nested_counts(first: int, domain: Domain) -> list[int]:
    """How many runs each level of a fidelity starts with, if there is one: a third of the one before, or at least 3."""
    levels = 0 if domain.fidelity is None else int(domain.kinds[domain.fidelity].upper) + 1
    return [max(math.ceil(first / 3**level), min(first, 3)) for level in range(levels)]


def as_shape(batch_shape: Shape) -> tuple[int, ...]:
    sizes = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
    return tuple(data.require_count(size, "Each size in batch_shape") for size in sizes)


class _Request:
    """A design's checked arguments, and the ways from points [B, count, d] of the unit cube to its runs."""

    def __init__(self, count: int, bounds: ArrayLike, batch_shape: Shape, seed: int) -> None:
        self.count = data.require_count(count, "count")
        self.domain = Domain.of(bounds)
        self.inputs = self.domain.size
        self.shape = data.broadcast(batch_shape=as_shape(batch_shape), bounds=self.domain.box.shape[:-2])
        self.generators = np.random.default_rng(data.require_count(seed, "seed", 0)).spawn(self.shape.numel())

    def __iter__(self) -> Iterator[tuple[Domain, np.random.Generator]]:
        return zip(region.members_of(self.domain, self.shape), self.generators, strict=True)

    def placed(self, unit: np.ndarray | Tensor) -> Tensor:
        unit = torch.as_tensor(unit, device=self.domain.box.device)
        return self.domain.from_unit(unit.reshape(*self.shape, self.count, -1))

    def balanced(self, unit: np.ndarray) -> Tensor:
        """With each level of an input as often as any other, give or take one, and no run twice if that can be."""
        stepped = list(self.domain.stepped)
        unit[..., stepped] = (unit[..., stepped].argsort(1).argsort(1) + 0.5) / self.count
        points = self.placed(unit)
        if len(stepped) == self.inputs:
            for runs, rng in zip(points.view(-1, self.count, self.inputs), self.generators, strict=True):
                runs.copy_(torch.as_tensor(_without_repeats(runs.cpu().numpy().copy(), rng)))
        return points

    def thinned(
        self, feasible: Feasible | None, size: int, transform: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> Tensor:
        """Chosen from about `size` feasible points."""
        pools = [(own, region.gather(own, feasible, self.count, size, rng, transform)) for own, rng in self]
        return torch.stack([region.thin(unit, own, self.count) for own, unit in pools]).view(
            *self.shape, self.count, -1
        )


class _JointRequest(_Request):
    """For a design that follows a distribution."""

    def __init__(self, count: int, joint: Joint, batch_shape: Shape, seed: int) -> None:
        size = len(joint.marginals)
        super().__init__(count, [[0.0] * size, [1.0] * size], batch_shape, seed)
        self._joint = joint
        self._copulas = copulas_of(joint.correlation.to_numpy(), range(size))

    def placed(self, unit: np.ndarray | Tensor) -> Tensor:
        return self._at(linked(super().placed(unit), self._copulas))

    def balanced(self, unit: np.ndarray) -> Tensor:
        """Each input keeps its slices, which are put in the order of the dependent ones (Iman and Conover, 1982)."""
        own = super().placed(unit)
        apart = own.clone()
        for copula in (each for each in self._copulas if self.count > 2 * len(each.columns)):
            normal = scores(own[..., copula.columns])
            left, _, right = torch.linalg.svd(normal - normal.mean(-2, keepdim=True), full_matrices=False)
            apart[..., copula.columns] = torch.special.ndtr(
                left @ right * self.count**0.5
            )  # with no chance correlation
        ranks = linked(apart, self._copulas).argsort(-2).argsort(-2)
        return self._at(own.sort(-2).values.gather(-2, ranks))

    def _at(self, quantiles: Tensor) -> Tensor:
        columns = []
        for (key, entry), own in zip(self._joint.marginals.items(), quantiles.unbind(-1), strict=True):
            if not (quantile_function(entry) or isinstance(entry, numbers.Real)):
                raise ValueError(f"A design needs a scipy.stats distribution or a number for {key!r}; got {entry!r}.")
            columns.append(values_at(entry, own, f"The distribution of {key!r}"))
        return torch.stack(columns, -1)


def _request(count: int, bounds: Any, feasible: Feasible | None, batch_shape: Shape, seed: int) -> _Request:
    if not isinstance(bounds, Joint):
        return _Request(count, bounds, batch_shape, seed)
    if feasible is not None:
        raise ValueError("A design cannot both follow a Joint and keep to `feasible`. Draw more, and drop the others.")
    return _JointRequest(count, bounds, batch_shape, seed)


def _without_repeats(runs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exchange entries within a column, which keeps the balance, for as long as runs repeat and others are unused."""
    counts = Counter(map(tuple, runs))
    most = min(len(runs), math.prod(len(set(column)) for column in runs.T))
    for _ in range(_SWAPS * len(runs)):
        if len(counts) == most:
            break
        pair = rng.choice(len(runs), 2, replace=False)
        old = runs[pair]
        new = np.where(np.arange(runs.shape[1]) == rng.integers(runs.shape[1]), old[::-1], old)
        if sum(counts[tuple(run)] > 0 for run in new) <= sum(counts[tuple(run)] > 1 for run in old):
            runs[pair] = new
            counts.update(map(tuple, new))
            for run in map(tuple, old):
                counts[run] -= 1
                if not counts[run]:
                    del counts[run]
    return runs
