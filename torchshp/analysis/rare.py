"""Levels of an input that are too rare for an even sample to hold. They get more than their share, and less weight."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

_RARE = 0.02
_SHARE = 1 / 8  # of the points, for a rare level of the only input that has any
_MOST_LEVELS = 4096  # An input with more is as good as continuous.
_RAREST = 1e-12
_LEFT_OVER = 1e-9  # of the probability, beyond those levels


class RareLevels:
    """A map of the unit cube that widens the rare levels of the distributions `given`, which are by position."""

    def __init__(self, given: Mapping[int, Any]) -> None:
        found = {column: _probabilities(entry) for column, entry in given.items()}
        found = {column: p for column, p in found.items() if p.min() < min(_RARE, 0.5 / len(p))}
        raised = {column: p.clip(min(_SHARE, 0.5 / len(p)) / len(found)) for column, p in found.items()}
        self._levels = {column: np.stack([found[column], q / q.sum()]) for column, q in raised.items()}

    @property
    def columns(self) -> list[int]:
        return list(self._levels)

    def _level(self, unit: Tensor, column: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's level, and the levels' probabilities and shares."""
        probability, share = unit.new_tensor(self._levels[column])
        return torch.searchsorted(share.cumsum(0)[:-1], unit[..., column].contiguous()), probability, share

    def __call__(self, unit: Tensor) -> Tensor:
        """The quantiles [..., m, d] that even points stand for."""
        moved = unit.clone()
        for column in self._levels:
            level, probability, _ = self._level(unit, column)
            moved[..., column] = (probability.cumsum(0) - probability / 2)[level]
        return moved

    def weights(self, unit: Tensor) -> Tensor:
        """[..., m], of those points. Their mean over the cube is 1."""
        weights = torch.ones_like(unit[..., 0])
        for column in self._levels:
            level, probability, share = self._level(unit, column)
            weights = weights * (probability / share)[level]
        return weights

    def stratified(self, unit: Tensor, weights: Tensor | None = None) -> Tensor:
        """The same for one sample [m, d] with any `weights` of its own, set so that the levels have their due."""
        weights = self.weights(unit) * (1 if weights is None else weights)
        for column in self._levels:
            level, probability, _ = self._level(unit, column)
            held = torch.zeros_like(probability).index_add(0, level, weights)
            weights = weights * (probability / held)[level]
            weights = weights / weights.mean()
        return weights


def _probabilities(distribution: Any) -> np.ndarray:
    """Those of a discrete distribution's levels, in order. Any other has one level."""
    listed = getattr(getattr(distribution, "dist", distribution), "pk", None)
    if listed is not None:
        return listed[listed > 0]
    if hasattr(distribution, "pmf"):
        first = (getattr(distribution, "ppf", None) or distribution.icdf)(_RAREST)
        if np.ndim(first) == 0:
            listed = distribution.pmf(first + np.arange(_MOST_LEVELS))
            listed = listed[listed[::-1].cumsum()[::-1] > _RAREST]
    return listed[listed > 0] if listed is not None and abs(listed.sum() - 1) < _LEFT_OVER else np.ones(1)
