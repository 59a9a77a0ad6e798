"""The range or distribution of each input, as a map from the unit cube."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.stats import qmc
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.outside import warn_of_mass_outside
from torchshp.analysis.rare import RareLevels
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.space import categories
from torchshp.space.domain import Domain
from torchshp.space.kinds import Category

Input = int | str
"""An input's position, or its column name."""

Distributions = Mapping[Any, Any] | Sequence[Any]
"""For some inputs by position or name, or for all in order: a scipy.stats distribution, a fixed number or None.

A category takes one level, or a dictionary of the levels' probabilities.
"""

_CHECKED = 4096  # points, for how much of a distribution lies outside the runs
_STRATUM = 100  # Weights within this factor are searched together,
_STRATA = 6  # and so are all that are smaller than this many such factors.


def unit_points(count: int, size: int, seed: int, device: torch.device) -> Tensor:
    """[count, size] scrambled Sobol points strictly inside the unit cube."""
    points = qmc.Sobol(max(1, size), rng=seed).random_base2(math.ceil(math.log2(count)))[:count, :size]
    return torch.as_tensor(points + 2.0**-31, device=device)


def by_name(model: Surrogate, value: Any, what: str, read: Callable[[Any], Any] = lambda entry: entry) -> Any:
    """Values that are labelled by the model's outputs, as a list in their order. Others are returned as they are."""
    names = model.output_names or ()
    if isinstance(value, pd.DataFrame) and set(names) & set(value.index):
        value = value.T
    if not isinstance(value, Mapping) and not (hasattr(value, "keys") and set(names) & set(value.keys())):
        return value
    if not names or any(name not in value for name in names):
        remedy = f"Give a value for each of {list(names)}." if names else "The model's have no names: give an array."
        raise ValueError(f"{what} is for the outputs {list(value.keys())}. {remedy}")
    found = [read(value[name]) for name in names]
    return found if model.batch_shape[-1:] == (len(names),) else found[0]


def positions(model: Surrogate, inputs: Iterable[Input], name: str) -> list[int]:
    """The columns of inputs given by position or by name."""
    size = model.x.shape[-1]
    names = Traits(model).domain.names or ()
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


def warn_of_constraints(constraints: Sequence[str]) -> None:
    if constraints:
        warn(
            f"This analysis varies the inputs independently, and so breaks the constraints {list(constraints)}. Its "
            "answer rests on points that cannot be run. Fit a model of inputs that are free, such as ratios."
        )


class Inputs:
    """Independent inputs. One with no distribution is uniform between its bounds, which default to the model's.

    Attributes:
        joint: Whether the model's last batch dimension holds outputs of one simulator, which share their inputs.
        domain: Its box is in the shape of the model's batch, less any such outputs. Only an input that was declared
            to be on the log scale is uniform on that scale.
        given: The distribution or fixed value of each input that has one, by position.
        rare: The rare levels of those.
    """

    rare = RareLevels({})

    def __init__(
        self,
        model: Surrogate,
        bounds: ArrayLike | None = None,
        distributions: Distributions | None = None,
        *,
        name: str = "distributions",
        joint: bool = False,
        is_search: bool = False,
    ) -> None:
        domain = Traits(model).domain
        self.size = model.x.shape[-1]
        self.device = model.x.device
        self._name = name
        joint = data.require_flag(joint, "joint")
        entries = list(bounds.values()) if isinstance(bounds, Mapping) else bounds
        if isinstance(entries, list | tuple) and any(map(_quantile_function, entries)):
            raise TypeError(f"bounds holds distributions, and must be [2, {self.size}]. Pass them as `{name}=`.")
        domain = domain.within(bounds).at_highest_level()
        box = domain.box
        if data.broadcast(the_model=model.batch_shape, bounds=box.shape[:-2]) != model.batch_shape:
            raise ValueError(f"bounds has shape {list(box.shape)}, with more members than the model. Pass [2, d].")
        if joint and not model.batch_shape:
            raise ValueError("The model has one output. Fit several together, with y as [outputs, n].")
        box = box.expand(*model.batch_shape, 2, self.size)
        self.joint = joint
        box = torch.stack([box[..., 0, :].amax(-2), box[..., 1, :].amin(-2)], -2) if joint else box
        self.domain = replace(domain, box=box, assumed_log=None)
        self.given = _by_position(model, {} if distributions is None else distributions, name)
        self.rare = RareLevels(self.given)
        if not is_search:
            warn_of_constraints(domain.constraints)
        self._stated = list(self.given if bounds is None else range(self.size))

    @property
    def bounds(self) -> Tensor:
        """[..., 2, d]."""
        return self.domain.box

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "domain" in state else state | {"domain": Domain(state["bounds"])})

    def at(self, unit: Tensor) -> Tensor:
        """The points [..., m, d] whose inputs are at the quantiles `unit`, differentiable in the uniform inputs."""
        points = self.domain.from_unit(unit)
        for column, entry in self.given.items():
            inverse = _quantile_function(entry)
            levels = unit[..., column].detach().cpu().numpy()
            values = inverse(levels.clip(1e-15, 1 - 1e-15)) if inverse else np.full(levels.shape, float(entry))
            if not np.isfinite(values).all():
                raise ValueError(f"{self._name} gives NaN or infinite values for input {column}. Check its parameters.")
            points[..., column] = torch.as_tensor(values, dtype=points.dtype, device=self.device)
        return points

    def for_model(self, points: Tensor) -> Tensor:
        """Points [..., m, d] with a dimension for the outputs, if they are joint."""
        return points[..., None, :, :] if self.joint else points

    def sample(self, count: int, seed: int) -> Tensor:
        """[..., count, d] points that follow the distribution evenly."""
        return self.at(unit_points(count, self.size, seed, self.device))

    def anchors(self, count: int, seed: int) -> Tensor:
        """The same, with some at any rare levels."""
        return self.at(self.rare(unit_points(count, self.size, seed, self.device)))

    def warn_if_outside(self, model: Surrogate, held: Sequence[int] = ()) -> None:
        """Of the inputs whose distributions or bounds were given, other than those `held`, which are not random."""
        if columns := [column for column in self._stated if column not in held]:
            warn_of_mass_outside(model, self.for_model(self.sample(_CHECKED, 0)), columns)


def per_member(value: ArrayLike, name: str, shape: Sequence[int], device: torch.device) -> Tensor:
    """Finite numbers, expanded to `shape`."""
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be a number; got {value!r}.")
    tensor = data.as_tensor(value, name, device).detach()
    data.require_finite(torch.atleast_1d(tensor), name, "Give finite numbers.")
    try:
        return tensor.expand(tuple(shape))
    except RuntimeError:
        raise ValueError(f"{name} has shape {list(tensor.shape)}, and must broadcast to {list(shape)}.") from None


def per_output(model: Surrogate, value: Any, name: str) -> Tensor:
    """[..., 1]: a number for all members or for each, by position or by name."""
    return per_member(by_name(model, value, name), name, model.batch_shape, model.x.device)[..., None]


def deviations(value: ArrayLike, name: str, like: Tensor) -> Tensor:
    """Standard deviations, in the shape of `like`."""
    deviation = per_member(value, name, like.shape, like.device)
    if deviation.min() < 0:
        raise ValueError(f"{name} is a standard deviation, and cannot be negative; got {float(deviation.min())}.")
    return deviation


def as_signs(flags: Any, name: str) -> np.ndarray:
    """−1 where a flag is set and 1 elsewhere, from one flag or an array of them."""
    cells = np.array(flags.tolist() if isinstance(flags, Tensor) else flags, dtype=object)
    return np.reshape([1 - 2 * data.require_flag(cell, name) for cell in cells.flat], cells.shape)


def _quantile_function(distribution: Any) -> Any:
    """`ppf` of SciPy's frozen distributions, `icdf` of its newer ones, or None."""
    if not type(distribution).__module__.startswith("torch."):
        return getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    return None


def _by_position(model: Surrogate, distributions: Distributions, name: str) -> dict[int, Any]:
    size = model.x.shape[-1]
    if size == 1 and _quantile_function(distributions):
        distributions = [distributions]
    if isinstance(distributions, list | tuple) and len(distributions) == size:
        distributions = dict(enumerate(distributions))
    if not isinstance(distributions, Mapping):
        raise ValueError(
            f"{name} must be a list with an entry for each of the {size} inputs, which are taken to be independent, "
            "or a dictionary by position or name, such as {0: scipy.stats.norm(0, 1)}."
        )
    given = dict(zip(positions(model, distributions, name), distributions.values(), strict=True))
    for column, kind in categories.among(Traits(model).domain.closed().kinds).items():
        if given.get(column) is not None and not _quantile_function(given[column]):
            given[column] = _of_levels(kind, given[column], f"{name} for input {column}")
    for column, entry in given.items():
        number = isinstance(entry, numbers.Real) or (isinstance(entry, Tensor) and entry.numel() == 1)
        if not (entry is None or number or _quantile_function(entry)):
            raise TypeError(
                f"{name} has {entry!r} for input {column}. Give a scipy.stats distribution of one variable, a number "
                "to fix the input, or None for uniform between the bounds."
            )
    return {column: entry for column, entry in sorted(given.items()) if entry is not None}


def _of_levels(kind: Category, entry: Any, what: str) -> Any:
    """A level as its position, or the levels' probabilities as a distribution of positions."""
    if not isinstance(entry, Mapping):
        return float(kind.positions([entry], what)[0])
    weights = np.array(list(entry.values()), dtype=float)
    if not (weights >= 0).all() or not np.isclose(weights.sum(), 1):
        raise ValueError(f"{what} must hold probabilities that sum to 1; got {dict(entry)}.")
    return stats.rv_discrete(values=(kind.positions(entry, what), weights / weights.sum()))


def is_dependent(distributions: Any) -> bool:
    """Whether it is one distribution of all the inputs."""
    return hasattr(distributions, "rvs") and not hasattr(distributions, "ppf")


def warn_if_bounded(bounds: ArrayLike | None) -> None:
    if bounds is not None:
        warn("`bounds` has no effect beside one distribution of all the inputs, and does not cut it off. Leave it out.")


class FromNormal:
    """The map from standard normal points [..., m, d] to inputs that are independent, or jointly normal.

    Any further coordinate is ignored. Rare levels are widened, so the points have `weights`.
    """

    def __init__(self, model: Surrogate, bounds: ArrayLike | None, distributions: Any) -> None:
        self._inputs = Inputs(model, bounds, None if is_dependent(distributions) else distributions)
        self._normal = None
        if is_dependent(distributions):
            warn_if_bounded(bounds)
            if not self.can_take(distributions) or np.shape(distributions.mean) != (self._inputs.size,):
                raise ValueError(
                    f"Dependent inputs must be one scipy.stats.multivariate_normal of all {self._inputs.size}. For "
                    "others, emulate in variables that are independent."
                )
            values, vectors = torch.linalg.eigh(model.x.new_tensor(distributions.cov))
            self._normal = model.x.new_tensor(distributions.mean), (vectors * values.clamp_min(0).sqrt()).T

    @staticmethod
    def can_take(distributions: Any) -> bool:
        return not is_dependent(distributions) or isinstance(distributions, type(stats.multivariate_normal()))

    def __call__(self, normal: Tensor) -> Tensor:
        normal = normal[..., : self._inputs.size]
        if self._normal is None:
            return self._inputs.at(self._inputs.rare(torch.special.ndtr(normal)))
        return self._normal[0] + normal @ self._normal[1]

    def weights(self, normal: Tensor) -> Tensor:
        """[..., m]."""
        return self._inputs.rare.weights(torch.special.ndtr(normal))

    def stratum(self, normal: Tensor) -> Tensor:
        """[..., m], alike for points of like weight. Each has its own search, lest a light region hide a heavy one."""
        return (self.weights(normal).log() / -math.log(_STRATUM)).floor().clamp(0, _STRATA)

    def strata(self) -> Tensor:
        """[G, ..., 1], those that there are, the heaviest first."""
        found = sorted(set(self.stratum(self._even()).tolist()))
        return self._inputs.bounds.new_tensor(found).view(-1, *[1] * (self._inputs.bounds.ndim - 1))

    def warn_if_outside(self, model: Surrogate) -> None:
        if self._normal is None:
            self._inputs.warn_if_outside(model)
        else:
            warn_of_mass_outside(model, self(self._even()), range(self._inputs.size))

    def _even(self) -> Tensor:
        return torch.special.ndtri(unit_points(_CHECKED, self._inputs.size, 0, self._inputs.device))
