"""How some inputs vary together, apart from their own distributions.

Each kind turns independent uniform numbers into the quantiles of its inputs, so that whatever samples or searches the
unit cube serves dependent inputs too.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchshp.numerics import linalg, memory

EDGE = 1e-15
"""No quantile is nearer than this to 0 or 1."""
_RIDGE = 1e-10  # lets inputs that are tied exactly be held together
_NEIGHBOURS = 256


def scores(quantiles: Tensor) -> Tensor:
    """The standard normal values at those quantiles."""
    return torch.special.ndtri(quantiles.clamp(EDGE, 1 - EDGE))


class Copula:
    """The Gaussian copula: the normal scores of the k inputs at `columns` are jointly normal."""

    count: float = math.inf  # of the points that it can give

    def __init__(self, columns: Sequence[int], correlation: np.ndarray) -> None:
        self.columns = list(columns)
        self._correlation = correlation
        values, vectors = np.linalg.eigh(correlation)
        self._root = (vectors * np.sqrt(values.clip(0))) @ vectors.T

    def __call__(self, unit: Tensor) -> Tensor:
        """From independent uniform numbers [..., k] to quantiles."""
        return torch.special.ndtr(scores(unit) @ unit.new_tensor(self._root))

    def given(self, known: Tensor, fresh: Tensor, is_known: Tensor) -> Tensor:
        """Quantiles [m, k] that equal `known` where `is_known`, and otherwise follow their law given those.

        They are made from `fresh`, an independent sample, by Matheron's rule.
        """
        correlation = known.new_tensor(self._correlation)
        identity = linalg.identity(correlation)
        drawn = scores(fresh)
        gap = (scores(known) - drawn) * is_known
        for piece in memory.pieces(len(known), memory.capacity(4 * correlation.numel())):
            pairs = is_known[piece, :, None] & is_known[piece, None, :]
            system = torch.where(pairs, correlation + _RIDGE * identity, identity)
            drawn[piece] += torch.linalg.solve(system, gap[piece]) @ correlation
        return torch.where(is_known, known, torch.special.ndtr(drawn))


class Rows(Copula):
    """The rows of a sample [n, k], each as likely as any other.

    They are the leaves of a k-d tree, which shares out the unit cube so that near points have near rows.
    """

    def __init__(self, columns: Sequence[int], sample: np.ndarray) -> None:
        quantiles = (scipy.stats.rankdata(sample, axis=0) - 0.5) / len(sample)
        normal = scipy.stats.norm.ppf(quantiles)
        normal -= normal.mean(0)
        normal /= np.linalg.norm(normal, axis=0).clip(EDGE)
        correlation = normal.T @ normal
        np.fill_diagonal(correlation, 1)
        super().__init__(columns, correlation)
        self.count = len(sample)
        self._depth = (len(sample) - 1).bit_length()
        self._quantiles = self._as_leaves(quantiles)

    def _as_leaves(self, quantiles: np.ndarray) -> np.ndarray:
        place = np.arange(len(quantiles))
        first, end = np.zeros_like(place), np.full_like(place, len(place))
        for depth in range(self._depth):
            quantiles = quantiles[np.lexsort((quantiles[:, depth % len(self.columns)], first))]
            middle = (first + end) // 2
            first, end = np.where(place < middle, (first, middle), (middle, end))
        return quantiles

    def __call__(self, unit: Tensor) -> Tensor:
        coordinates = list(unit.detach().clamp(0, 1 - EDGE).unbind(-1))
        first, end = torch.zeros_like(coordinates[0]), torch.full_like(coordinates[0], self.count)
        for depth in range(self._depth):
            column = depth % len(coordinates)
            middle = ((first + end) / 2).floor()
            place = first.lerp(end, coordinates[column])
            first, end = torch.where(place < middle, first, middle), torch.where(place < middle, middle, end)
            coordinates[column] = (place - first) / (end - first)
        return unit.new_tensor(self._quantiles)[first.long()]

    def given(self, known: Tensor, fresh: Tensor, is_known: Tensor) -> Tensor:
        """From another row that is near in the known inputs, moved along the regression of the normal scores.

        That is exact if the copula is Gaussian, and otherwise improves as the rows get closer.
        """
        others = fresh[:_NEIGHBOURS]
        theirs, own, mask = scores(others), scores(known), is_known.to(known.dtype)
        nearest = torch.empty_like(known)
        for piece in memory.pieces(len(known), memory.capacity(4 * _NEIGHBOURS)):
            distance = mask[piece] @ theirs.square().T - 2 * (mask * own)[piece] @ theirs.T
            is_same = torch.cdist(known[piece], others, p=math.inf) == 0
            nearest[piece] = others[distance.masked_fill(is_same, math.inf).argmin(-1)]
        return super().given(known, torch.where(is_known.any(-1, keepdim=True), nearest, fresh), is_known)


class Empirical:
    """The distribution of one column of a sample."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = np.sort(values)

    def ppf(self, quantiles: np.ndarray) -> np.ndarray:
        return self._values[(quantiles * len(self._values)).astype(int).clip(0, len(self._values) - 1)]


def linked(unit: Tensor, copulas: Sequence[Copula]) -> Tensor:
    """From independent uniform numbers [..., d] to the quantiles of all the inputs."""
    quantiles = unit.clone()
    for copula in copulas:
        quantiles[..., copula.columns] = copula(unit[..., copula.columns])
    return quantiles
