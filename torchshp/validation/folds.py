"""Dealing runs into folds, and gathering the folds' predictions back into the order of the runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.space import geometry, replicates


class Plan(NamedTuple):
    """Which runs each fold does without."""

    fold: Tensor  # [..., n]: the fold that predicts each run
    removed: Tensor  # [F, ..., n]: those runs, and any others that would give them away
    methods: list[Finding]  # For each member, how the folds were made


def plan(model: Surrogate, folds: int | str | ArrayLike, groups: ArrayLike | None, seed: int) -> Plan:
    """Members with the same runs get the same folds.

    With a fidelity they are of its last level. A cheaper run leaves only with one of those at the same inputs.
    """
    traits = Traits(model)
    found = _plan(model, folds, groups, seed)
    if (column := traits.domain.fidelity) is None:
        return found
    x = model.x.clone()
    x[..., column] = 0
    place = replicates.sites_of(x.reshape(-1, *x.shape[-2:]), model.mask.reshape(-1, x.shape[-2]))
    place = place.view(model.mask.shape).expand_as(found.removed)
    gone = torch.zeros_like(place).scatter_add(-1, place, (found.removed & traits.wanted).long())
    return found._replace(removed=gone.gather(-1, place) > 0)


def _plan(model: Surrogate, folds: int | str | ArrayLike, groups: ArrayLike | None, seed: int) -> Plan:
    seed = data.require_count(seed, "seed", 0)
    method = "single_folds" if groups is None else "given_groups"
    if np.ndim(folds.cpu() if isinstance(folds, Tensor) else folds) > 0:
        if groups is not None:
            raise ValueError("folds holds a label for each run, which leaves nothing for groups to say. Pass only one.")
        method = "given_folds"
        groups = folds
        folds = "loo"
    if isinstance(folds, str) and folds != "loo":
        raise ValueError(f'folds must be a number, "loo" or a label for each run; got {folds!r}.')
    wanted = None if isinstance(folds, str) else data.require_count(folds, "folds", 2)
    if groups is None and wanted is not None:
        return _by_geometry(model, wanted, seed)
    fold = _by_groups(model, wanted, groups, seed)
    removed = torch.stack([fold == each for each in range(int(fold.max()) + 1)])
    return Plan(fold, removed, [Finding(method)] * model.batch_shape.numel())


def of_geometry(traits: Traits, count: int, seed: int) -> list[geometry.Folds]:
    x, mask = traits.given.x, traits.wanted
    designs = traits.domain.transform(x).detach().reshape(-1, *x.shape[-2:]).cpu().numpy()
    masks = mask.reshape(designs.shape[:2]).cpu().numpy()
    return geometry.folds_of_each(designs, masks, count, seed, list(traits.domain.stepped))


def _by_geometry(model: Surrogate, wanted: int, seed: int) -> Plan:
    each = of_geometry(Traits(model), wanted, seed)
    count = _require_several(max(len(own.removed) for own in each))
    removed = np.stack([np.pad(own.removed, ((0, count - len(own.removed)), (0, 0))) for own in each], 1)
    fold = np.stack([own.fold for own in each])
    return Plan(
        torch.as_tensor(fold, device=model.x.device).view(model.mask.shape),
        torch.as_tensor(removed, device=model.x.device).view(count, *model.mask.shape),
        [_describe(own) for own in each],
    )


def _describe(folds: geometry.Folds) -> Finding:
    reasons = []
    if folds.on_levels:
        reasons.append("shared a level of an input")
    if folds.clustered:
        reasons.append("lay close together")
    values = {"count": len(folds.removed), "reason": " or ".join(reasons)}
    return Finding("grouped_folds" if reasons else "random_folds", values)


def _require_several(groups: int) -> int:
    if groups < 2:
        raise ValueError(f"The runs form {groups} group, so holding it out leaves nothing to fit. Give at least 2.")
    return groups


def _by_groups(model: Surrogate, wanted: int | None, groups: ArrayLike | None, seed: int) -> Tensor:
    """[..., n]. Without `groups`, runs with equal inputs are one, and without `wanted` each group is a fold."""
    n = model.mask.shape[-1]
    labels = model.x.cpu().numpy() if groups is None else _codes(groups, model.mask.shape)
    members = list(
        zip(labels.reshape(-1, n, labels.shape[-1]), Traits(model).wanted.cpu().numpy().reshape(-1, n), strict=True)
    )
    group = [_number(rows[counts]) for rows, counts in members]
    count = min(wanted or n, _require_several(max(int(own.max(initial=-1)) + 1 for own in group)))
    fold = np.tile(np.arange(n) % count, (len(members), 1))  # A masked run is in no fit, so any fold can predict it.
    for row, own, (_, counts) in zip(fold, group, members, strict=True):
        row[counts] = own if wanted is None else geometry.deal(np.bincount(own), count, seed)[own]
    return torch.as_tensor(fold, device=model.x.device).view(model.mask.shape)


def _codes(groups: ArrayLike, shape: torch.Size) -> np.ndarray:
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if labels.shape[-1:] != shape[-1:] or data.broadcast(groups=labels.shape, the_runs=shape) != shape:
        raise ValueError(f"The labels have shape {list(labels.shape)}. Give one for each run: {list(shape)}.")
    codes = pd.factorize(labels.ravel(), use_na_sentinel=False)[0].reshape(labels.shape)
    return np.broadcast_to(codes, shape)[..., None]


def _number(rows: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... for the distinct rows, in the order in which they first appear."""
    return pd.factorize(np.unique(rows, axis=0, return_inverse=True)[1].ravel())[0]


class HeldOutPrediction(PointwisePrediction):
    """Each run, [..., n], as predicted by the fold that held it out. `models` hold the folds in order, [f, ...]."""

    def __init__(self, models: Sequence[Surrogate], held_out: Tensor) -> None:
        longest = int(held_out.sum(-1).max())
        first = Traits(models[0])
        self._runs = (~held_out).byte().argsort(dim=-1, stable=True)[..., :longest]  # [F, ..., k], padded
        fold = held_out.byte().argmax(0)
        rank = ((held_out.cumsum(-1) - 1) * held_out).sum(0)
        self._slot = fold * longest + rank
        self._counts = [model.batch_shape[0] for model in models]
        x = first.domain.filled(first.given.x)[0]
        points = x[None].take_along_dim(self._runs[..., None], -2).split(self._counts)
        self._parts = [model.predict(own, noisy=True) for model, own in zip(models, points, strict=True)]
        self.mean = self._join([part.mean for part in self._parts])
        self.variance = self._join([part.variance for part in self._parts])

    def _join(self, values: list[Tensor]) -> Tensor:
        """From pieces [*extra, f, ..., k] to [*extra, ..., n]."""
        axis = -self._runs.ndim
        slots = torch.cat(values, axis).movedim(axis, -2).flatten(-2)
        return slots.gather(-1, self._slot.expand(*slots.shape[:-1], -1))

    def quantile(self, probability: float | ArrayLike) -> Tensor:
        return self._join([part.quantile(probability) for part in self._parts])

    def cdf(self, y: ArrayLike) -> Tensor:
        return self._by_fold(lambda part, own: part.cdf(own), y)

    def log_prob(self, y: ArrayLike) -> Tensor:
        return self._by_fold(lambda part, own: part.log_prob(own), y)

    def _by_fold(self, function: Callable[[PointwisePrediction, Tensor], Tensor], y: ArrayLike) -> Tensor:
        y = data.as_tensor(y, "y", self.mean.device)
        axis = -self._runs.ndim
        data.require_finite(y, "y", "Leave out or replace that value.", y.isnan())
        y = y.expand(data.broadcast(y=y.shape, the_prediction=self.mean.shape)).unsqueeze(axis)
        pieces = y.take_along_dim(self._runs[(None,) * (y.ndim + axis)], -1).split(self._counts, axis)
        return self._join([function(part, own) for part, own in zip(self._parts, pieces, strict=True)])
