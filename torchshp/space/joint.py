"""Inputs with any distributions, of which some are correlated."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchshp import data
from torchshp.space.dependence import EDGE, Copula

MEASURES = ("scores", "spearman", "pearson")
_ROUNDING = 1e-9
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(48)


def quantile_function(distribution: Any) -> Any:
    """`ppf` of SciPy's frozen distributions, `icdf` of its newer ones, or None."""
    if not type(distribution).__module__.startswith("torch."):
        return getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    return None


def values_at(entry: Any, quantiles: Tensor, what: str) -> Tensor:
    """Those of a distribution, or of a fixed number."""
    inverse = quantile_function(entry)
    levels = quantiles.detach().cpu().numpy()
    values = inverse(levels.clip(EDGE, 1 - EDGE)) if inverse else np.full(levels.shape, float(entry))
    if not np.isfinite(values).all():
        raise ValueError(f"{what} gives NaN or infinite values. Check its parameters.")
    return torch.as_tensor(values, dtype=quantiles.dtype, device=quantiles.device)


class Joint:
    """Inputs that each keep their own distribution, and are tied by a Gaussian copula.

    It can be given wherever `distributions` can, as the priors in `parameters`, and as the bounds of a design.

    Args:
        marginals: A scipy.stats distribution or a fixed value for each input, by name or position, or as a list.
        correlation: Such as `{("a", "b"): 0.8}`, or a whole matrix as a frame or an array. Other pairs have none.
        measure: Which correlation is given. "scores" is that of the inputs' normal scores, the copula's own parameter.
            "spearman" is that of their ranks, and "pearson" that of their values. For normal inputs the first and the
            last are the same.

    Attributes:
        marginals: As a dictionary.
        correlation: That of the normal scores, as a frame.
    """

    def __init__(
        self, marginals: Mapping[Any, Any] | Sequence[Any], correlation: Any = None, *, measure: str = "scores"
    ) -> None:
        if not isinstance(marginals, Mapping | list | tuple) or not marginals:
            raise TypeError('marginals must be a dictionary such as {"a": scipy.stats.norm(0, 1)}, or a list.')
        if measure not in MEASURES:
            raise ValueError(f"measure must be one of {list(MEASURES)}; got {measure!r}.")
        self.marginals = dict(marginals if isinstance(marginals, Mapping) else enumerate(marginals))
        keys = list(self.marginals)
        matrix = np.eye(len(keys))
        for (first, second), value in self._pairs(correlation).items():
            i, j = keys.index(first), keys.index(second)
            matrix[i, j] = matrix[j, i] = self._of_scores(first, second, value, measure)
        if clash := _impossible(matrix):
            raise ValueError(
                f"The correlations between {[keys[j] for j in clash]} cannot all hold at once. A pair that is not "
                "given has none, so give the missing ones, or weaken the others."
            )
        self.correlation = pd.DataFrame(
            matrix, pd.Index(keys, tupleize_cols=False), pd.Index(keys, tupleize_cols=False)
        )

    def _pairs(self, correlation: Any) -> dict[tuple[Any, Any], float]:
        """Those that are not zero, each once."""
        found: dict[tuple[Any, Any], float] = {}
        for pair, value in _entries(correlation, list(self.marginals)).items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(f'correlation has the key {pair!r}. Give pairs of inputs, as in {{("a", "b"): 0.8}}.')
            if unknown := [key for key in pair if key not in self.marginals]:
                raise ValueError(f"correlation names {unknown}, and the inputs are {list(self.marginals)}. Correct it.")
            if not isinstance(value, numbers.Real) or not abs(float(value)) <= 1 + _ROUNDING:
                raise ValueError(f"The correlation of {pair} must be a number from -1 to 1; got {value!r}.")
            expected = 1.0 if pair[0] == pair[1] else found.get(pair[::-1], float(value))
            if abs(expected - float(value)) > _ROUNDING:
                raise ValueError(
                    f"The correlation of {pair} is given as {value}, and must also be {expected}. Correct it."
                )
            if pair[0] != pair[1] and pair[::-1] not in found:
                found[pair] = float(np.clip(float(value), -1, 1))
        return {pair: value for pair, value in found.items() if value}

    def _of_scores(self, first: Any, second: Any, value: float, measure: str) -> float:
        if fixed := [key for key in (first, second) if not quantile_function(self.marginals[key])]:
            raise ValueError(f"{fixed[0]!r} is correlated, and so needs a scipy.stats distribution. Give it one.")
        if measure != "pearson":
            return 2 * math.sin(math.pi * value / 6) if measure == "spearman" else value

        def pearson(of_scores: float) -> float:
            return _pearson(self.marginals[first], self.marginals[second], of_scores)

        least, greatest = pearson(-1), pearson(1)
        if not least - _ROUNDING <= value <= greatest + _ROUNDING:
            raise ValueError(
                f"With their distributions, the Pearson correlation of {(first, second)} can only be from {least:.3g} "
                f'to {greatest:.3g}; got {value}. Weaken it, or use measure="spearman".'
            )
        return scipy.optimize.brentq(lambda of_scores: pearson(of_scores) - min(max(value, least), greatest), -1, 1)

    def __repr__(self) -> str:
        matrix, keys = self.correlation.to_numpy(), list(self.marginals)
        pairs = itertools.combinations(range(len(keys)), 2)
        given = {(keys[i], keys[j]): round(float(matrix[i, j]), 4) for i, j in pairs if matrix[i, j]}
        return f"Joint({keys}, correlation={given})"


def copulas_of(correlation: np.ndarray, columns: Sequence[int]) -> list[Copula]:
    """One for each set of the inputs at `columns` that are correlated with one another."""
    count, labels = scipy.sparse.csgraph.connected_components(correlation != 0, directed=False)
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    return [Copula([columns[j] for j in own.tolist()], correlation[np.ix_(own, own)]) for own in blocks if len(own) > 1]


def _entries(correlation: Any, keys: list[Any]) -> Mapping[Any, Any]:
    if correlation is None or isinstance(correlation, Mapping):
        return correlation or {}
    if not isinstance(correlation, pd.DataFrame):
        matrix = data.as_tensor(correlation, "correlation").cpu().numpy()
        if matrix.shape != (len(keys), len(keys)):
            raise ValueError(
                f"correlation has shape {list(matrix.shape)}. Give a square matrix of all {len(keys)} inputs."
            )
        return {(keys[i], keys[j]): value for (i, j), value in np.ndenumerate(matrix)}
    return {(row, column): value for column in correlation for row, value in correlation[column].items()}


def _pearson(first: Any, second: Any, of_scores: float) -> float:
    """That of two distributions whose normal scores have this correlation, by Gauss–Hermite quadrature."""
    own, other = np.meshgrid(_NODES, _NODES)
    normal = own, of_scores * own + math.sqrt(1 - of_scores**2) * other
    values = [
        values_at(entry, torch.special.ndtr(torch.as_tensor(z, device="cpu")), "A distribution").numpy().ravel()
        for entry, z in zip((first, second), normal, strict=True)
    ]
    covariance = np.cov(values, aweights=np.outer(_MASSES, _MASSES).ravel())
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _impossible(matrix: np.ndarray) -> list[int]:
    """Inputs whose correlations contradict one another, with none that could be left out. Empty if all is well."""

    def is_impossible(kept: list[int]) -> bool:
        return bool(kept) and np.linalg.eigvalsh(matrix[np.ix_(kept, kept)])[0] < -_ROUNDING

    kept = list(range(len(matrix)))
    if not is_impossible(kept):
        return []
    for column in range(len(matrix)):
        if is_impossible(fewer := [j for j in kept if j != column]):
            kept = fewer
    return kept
