"""The range or distribution of each input, as a map from the unit cube."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.distributions import Distributions, Stated, is_multivariate, of_normal, read
from torchshp.analysis.outside import warn_of_mass_outside
from torchshp.analysis.rare import RareLevels
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.space.dependence import Copula, linked
from torchshp.space.domain import Domain
from torchshp.space.joint import Joint, quantile_function, values_at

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


def warn_of_constraints(constraints: Sequence[str]) -> None:
    if constraints:
        warn(
            f"This analysis varies the inputs independently, and so breaks the constraints {list(constraints)}. Its "
            "answer rests on points that cannot be run. Fit a model of inputs that are free, such as ratios."
        )


class Inputs:
    """The inputs of an analysis. One with no distribution is uniform between its bounds, which default to the model's.

    Attributes:
        joint: Whether the model's last batch dimension holds outputs of one simulator, which share their inputs.
        domain: Its box is in the shape of the model's batch, less any such outputs. Only an input that was declared
            to be on the log scale is uniform on that scale.
        given: The distribution or fixed value of each input that has one, by position.
        named: The positions of those, and of any that were named without one, in the order given.
        copulas: One for each set of inputs that vary together.
        rare: The rare levels of the independent inputs.
    """

    rare = RareLevels({})
    copulas: Sequence[Copula] = ()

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
        if isinstance(bounds, Joint) or (isinstance(entries, list | tuple) and any(map(quantile_function, entries))):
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
        if is_multivariate(distributions):
            warn_if_bounded(bounds)
        self.adopt(read(Traits(model).domain, {} if distributions is None else distributions, name))
        if bounds is not None:
            self._stated = list(range(self.size))
        if not is_search:
            warn_of_constraints(self._broken_constraints())

    def adopt(self, stated: Stated) -> None:
        self.named = list(stated.entries)
        self.given = {column: entry for column, entry in sorted(stated.entries.items()) if entry is not None}
        self.copulas = stated.copulas
        tied = {column for copula in self.copulas for column in copula.columns}
        self.rare = RareLevels({column: entry for column, entry in self.given.items() if column not in tied})
        self._stated = list(self.given)

    def _broken_constraints(self) -> Sequence[str]:
        """Dependent inputs, such as a sample of fractions that sum to 1, may keep them all."""
        polytope = self.domain.polytope if self.copulas else None
        if polytope is not None and (polytope.violations(self.sample(_CHECKED, 0)) <= 0).all():
            return ()
        return self.domain.constraints

    @property
    def resolution(self) -> float:
        """The rows of the smallest sample that was given, which tells nothing of rarer events. Otherwise infinite."""
        return min((copula.count for copula in self.copulas), default=math.inf)

    @property
    def bounds(self) -> Tensor:
        """[..., 2, d]."""
        return self.domain.box

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "domain" in state else state | {"domain": Domain(state["bounds"])})

    def at(self, unit: Tensor) -> Tensor:
        """The points [..., m, d] that points of the unit cube stand for, differentiable in the uniform inputs."""
        return self.at_quantiles(linked(unit, self.copulas))

    def at_quantiles(self, quantiles: Tensor) -> Tensor:
        points = self.domain.from_unit(quantiles)
        for column, entry in self.given.items():
            points[..., column] = values_at(entry, quantiles[..., column], f"{self._name} for input {column}")
        return points

    def conditional(self, known: Tensor, fresh: Tensor, is_known: Tensor) -> Tensor:
        """Quantiles [..., m, d] that are `known` where `is_known`, and otherwise drawn given those.

        `fresh` is an independent sample of the quantiles. The three broadcast.
        """
        quantiles = torch.where(is_known, known, fresh)
        for copula in self.copulas:
            parts = (each.expand_as(quantiles)[..., copula.columns].flatten(0, -2) for each in (known, fresh, is_known))
            quantiles[..., copula.columns] = copula.given(*parts).view(*quantiles.shape[:-1], -1)
        return quantiles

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


def warn_if_bounded(bounds: ArrayLike | None) -> None:
    if bounds is not None:
        warn("`bounds` has no effect beside one distribution of all the inputs, and does not cut it off. Leave it out.")


class FromNormal:
    """The map from standard normal points [..., m, d] to the inputs.

    Any further coordinate is ignored. Rare levels are widened, so the points have `weights`.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._inputs = state["_inputs"]
        if (normal := state.get("_normal")) is not None:  # An older pickle holds a mean and a root of the covariance.
            mean, root = (each.cpu().numpy() for each in normal)
            self._inputs.adopt(of_normal(mean, root.T @ root))

    @property
    def resolution(self) -> float:
        return self._inputs.resolution

    def __call__(self, normal: Tensor) -> Tensor:
        return self._inputs.at(self._inputs.rare(torch.special.ndtr(normal[..., : self._inputs.size])))

    def weights(self, normal: Tensor) -> Tensor:
        """[..., m]."""
        return self._inputs.rare.weights(torch.special.ndtr(normal))

    def stratum(self, normal: Tensor) -> Tensor:
        """[..., m], alike for points of like weight. Each has its own search, lest a light region hide a heavy one."""
        return (self.weights(normal).log() / -math.log(_STRATUM)).floor().clamp(0, _STRATA)

    def strata(self) -> Tensor:
        """[G, ..., 1], those that there are, the heaviest first."""
        even = torch.special.ndtri(unit_points(_CHECKED, self._inputs.size, 0, self._inputs.device))
        found = sorted(set(self.stratum(even).tolist()))
        return self._inputs.bounds.new_tensor(found).view(-1, *[1] * (self._inputs.bounds.ndim - 1))
