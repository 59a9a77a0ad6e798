"""Reading the argument `distributions`, in any of its forms."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats
from torch import Tensor

from torchshp import data
from torchshp.space import categories
from torchshp.space.dependence import Copula, Empirical, Rows
from torchshp.space.domain import Domain
from torchshp.space.joint import Joint, copulas_of, quantile_function
from torchshp.space.kinds import Category

Input = int | str
"""An input's position, or its column name."""

Distributions: TypeAlias = Mapping[Any, Any] | Sequence[Any] | Joint | pd.DataFrame | np.ndarray | Tensor
"""For some inputs by position or name, or for all in order: a scipy.stats distribution, a fixed number or None.

A category takes one level, or a dictionary of the levels' probabilities. Dependent inputs are a `Joint`, or a sample
with a row for each point. In a dictionary, a tuple of inputs takes such a sample.
"""

_SAMPLES = pd.DataFrame | pd.Series | np.ndarray | Tensor


@dataclass
class Stated:
    """What was said of the inputs.

    Attributes:
        entries: By position, in the order given: a distribution, a fixed value, or None.
        copulas: One for each set of inputs that vary together.
    """

    entries: dict[int, Any] = field(default_factory=dict)
    copulas: list[Copula] = field(default_factory=list)


def positions(domain: Domain, inputs: Iterable[Input], name: str) -> list[int]:
    """The columns of inputs given by position or by name."""
    size, names = domain.size, domain.names or ()
    found = []
    for key in inputs:
        if isinstance(key, str) and key in names:
            found.append(names.index(key))
        elif data.is_position(key, size):
            found.append(int(key) % size)
        else:
            known = f"positions 0 to {size - 1}" + (f" or the names {list(names)}" if names else "")
            raise ValueError(f"{name} refers to the input {key!r}, which the model does not have. Use {known}.")
    if len(set(found)) < len(found):
        raise ValueError(f"{name} refers to an input twice. Give each once.")
    return found


def is_multivariate(distributions: Any) -> bool:
    """Whether it is one of SciPy's distributions of several variables."""
    return (
        not isinstance(distributions, _SAMPLES) and hasattr(distributions, "rvs") and not hasattr(distributions, "ppf")
    )


def is_normal(distributions: Any) -> bool:
    return isinstance(distributions, type(stats.multivariate_normal()))


def read(domain: Domain, distributions: Any, name: str) -> Stated:
    if is_multivariate(distributions):
        if not is_normal(distributions) or np.shape(distributions.mean) != (domain.size,):
            raise ValueError(
                f"Dependent inputs must be an analysis.Joint, a sample, or one scipy.stats.multivariate_normal of all "
                f"{domain.size}. For another distribution, pass a sample of it."
            )
        return of_normal(distributions.mean, distributions.cov)
    if isinstance(distributions, Joint):
        stated = read(domain, distributions.marginals, name)
        firsts = [key[0] if isinstance(key, tuple) else key for key in distributions.marginals]
        stated.copulas += copulas_of(distributions.correlation.to_numpy(), positions(domain, firsts, name))
        return stated
    entries = _as_mapping(domain, distributions, name)
    keys = [key if isinstance(key, tuple) else (key,) for key in entries]
    positions(domain, [each for key in keys for each in key], name)
    stated = Stated()
    for key, entry in zip(keys, entries.values(), strict=True):
        columns = positions(domain, key, name)
        if len(key) > 1 or (isinstance(entry, _SAMPLES) and np.prod(entry.shape) > 1):
            sample = _sample(domain, columns, entry, name)
            stated.entries |= dict(zip(columns, map(Empirical, sample.T), strict=True))
            stated.copulas.append(Rows(columns, sample))
        else:
            stated.entries[columns[0]] = _marginal(domain, columns[0], entry, name)
    return stated


def of_normal(mean: np.ndarray, covariance: np.ndarray) -> Stated:
    sd = np.sqrt(covariance.diagonal())
    entries = {j: stats.norm(mean[j], sd[j]) if sd[j] else float(mean[j]) for j in range(len(mean))}
    scale = np.where(sd > 0, sd, 1)
    return Stated(entries, copulas_of(covariance / np.outer(scale, scale), list(entries)))


def _as_mapping(domain: Domain, distributions: Any, name: str) -> Mapping[Any, Any]:
    everything = tuple(range(domain.size))
    if isinstance(distributions, pd.DataFrame) and (domain.names or distributions.shape[1] != domain.size):
        return {tuple(distributions): distributions}
    if isinstance(distributions, _SAMPLES) or (domain.size == 1 and quantile_function(distributions)):
        return {everything: distributions}
    if isinstance(distributions, list | tuple) and len(distributions) == domain.size:
        return dict(enumerate(distributions))
    if not isinstance(distributions, Mapping):
        raise ValueError(
            f"{name} must be a list with an entry for each of the {domain.size} inputs, a dictionary by position or "
            "name such as {0: scipy.stats.norm(0, 1)}, an analysis.Joint, or a frame or an array of samples."
        )
    return distributions


def _sample(domain: Domain, columns: list[int], entry: Any, name: str) -> np.ndarray:
    """[n, k], checked."""
    what = f"The sample in {name}"
    shape = tuple(getattr(entry, "shape", ()))
    if len(columns) == 1 == len(shape):
        entry, shape = entry.to_frame() if isinstance(entry, pd.Series) else entry[:, None], (*shape, 1)
    if len(shape) != 2 or shape[0] < 2 or shape[1] != len(columns):
        raise ValueError(
            f"{what} has shape {list(shape)}. Give a frame or an array of two or more rows, with a column for each of "
            f"{[domain.labels[j] for j in columns]}."
        )
    part = domain.select(columns)
    if isinstance(entry, pd.DataFrame) and (len(columns) == 1 or not set(entry) & set(part.labels)):
        entry = entry.set_axis(part.labels, axis=1)
    return part.points(entry, what).detach().cpu().numpy()


def _marginal(domain: Domain, column: int, entry: Any, name: str) -> Any:
    if entry is None or quantile_function(entry):
        return entry
    if kind := categories.among(domain.closed().kinds).get(column):
        return _of_levels(kind, entry, f"{name} for input {column}")
    if not (isinstance(entry, numbers.Real) or (isinstance(entry, Tensor) and entry.numel() == 1)):
        raise TypeError(
            f"{name} has {entry!r} for input {column}. Give a scipy.stats distribution of one variable, an array of "
            "samples, a number to fix the input, or None for uniform between the bounds."
        )
    return entry


def _of_levels(kind: Category, entry: Any, what: str) -> Any:
    """A level as its position, or the levels' probabilities as a distribution of positions."""
    if not isinstance(entry, Mapping):
        return float(kind.positions([entry], what)[0])
    weights = np.array(list(entry.values()), dtype=float)
    if not (weights >= 0).all() or not np.isclose(weights.sum(), 1):
        raise ValueError(f"{what} must hold probabilities that sum to 1; got {dict(entry)}.")
    return stats.rv_discrete(values=(kind.positions(entry, what), weights / weights.sum()))
