"""The kinds of input that a simulator can have."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp.alerts import warn
from torchshp.data import require_flag

_SINGLE_PRECISION = 2e-7


class Kind:
    """One input. In a tensor it is a number from `lower` to `upper`."""

    is_stepped: ClassVar[bool] = False
    """Whether only some of those numbers can be run."""

    lower: float
    upper: float
    when: Any = None
    """For an input that exists only at some levels of a category: `{"kind": "finned"}`, or a list of levels."""

    def __repr__(self) -> str:
        shown = [f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.name != "when"]  # type: ignore[arg-type]
        condition = [f"when={dict(self.when)!r}"] if self.when else []
        return f"{type(self).__name__}({', '.join(shown + condition)})"

    def to_column(self, values: np.ndarray) -> Any:
        """Its numbers as a column of a data frame."""
        return values


class Stepped(Kind):
    """An input whose values are counted off in steps. Unless a subclass says otherwise, step i has the value i."""

    is_stepped: ClassVar[bool] = True

    def value_of(self, steps: Tensor) -> Tensor:
        return steps

    def steps_within(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the last step whose values lie between those bounds."""
        return lower.ceil(), upper.floor()

    def can_take(self, values: Tensor) -> Tensor:
        first, last = self.steps_within(values, values)
        return first == last


@dataclass(frozen=True, repr=False)
class Real(Kind):
    """Any number from `lower` to `upper`. With `log`, it is modelled, sampled and drawn on the log scale."""

    lower: float
    upper: float
    log: bool = False
    when: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set(self, when=_condition(self.when))
        _set(self, log=require_flag(self.log, "log"), **_ends(self))
        if self.log and self.lower <= 0:
            raise ValueError(f"A log scale needs positive bounds; got {self!r}. Raise `lower`, or leave out `log`.")


@dataclass(frozen=True, repr=False)
class Periodic(Kind):
    """An angle, a time of day or any other number for which `lower` and `upper` are the same thing."""

    lower: float
    upper: float
    when: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set(self, when=_condition(self.when))
        _set(self, **_ends(self))
        if self.lower == self.upper:
            raise ValueError(f"{self!r} has no length. Give the two ends of one period, such as 0 and 360.")


@dataclass(frozen=True, repr=False)
class Integer(Stepped):
    """A whole number from `lower` to `upper`, both included."""

    lower: int
    upper: int
    when: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set(self, when=_condition(self.when))
        ends = _ends(self)
        if not all(end.is_integer() for end in ends.values()):
            raise ValueError(f"{self!r} needs whole numbers for its bounds. For other steps, use Discrete.")
        _set(self, **{name: int(end) for name, end in ends.items()})

    def to_column(self, values: np.ndarray) -> Any:
        return values.astype(np.int64) if (values == values.round()).all() else values


@dataclass(frozen=True, repr=False)
class Discrete(Stepped):
    """A number of which only some `values` can be run. The emulator still knows their order and their distances."""

    values: Sequence[float]
    when: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _set(self, when=_condition(self.when))
        values = _distinct(self.values, "Discrete")
        if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
            raise ValueError(f"Discrete takes finite numbers; got {list(values)}. For names, use Category.")
        _set(self, values=tuple(sorted(values)), lower=float(min(values)), upper=float(max(values)))

    def value_of(self, steps: Tensor) -> Tensor:
        return steps.new_tensor(self.values)[steps.long()]

    def steps_within(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        values = lower.new_tensor(self.values)
        first = torch.searchsorted(values, lower - _SINGLE_PRECISION * lower.abs())
        last = torch.searchsorted(values, upper + _SINGLE_PRECISION * upper.abs(), right=True) - 1
        return first.to(lower.dtype), last.to(lower.dtype)

    def can_take(self, values: Tensor) -> Tensor:
        first, last = self.steps_within(values, values)
        return first <= last

    def to_column(self, values: np.ndarray) -> Any:
        is_whole = all(isinstance(value, int) for value in self.values) and (values == values.round()).all()
        return values.astype(np.int64) if is_whole else values


@dataclass(frozen=True)
class Category(Stepped):
    """One of some `levels` that have no order, such as materials. A tensor holds the level's position, from 0."""

    levels: Sequence[Any]

    def __post_init__(self) -> None:
        levels = _distinct(self.levels, "Category")
        if any(level is None for level in levels):
            raise ValueError(f"A level of {list(levels)} is missing. Give each a name or a number.")
        _set(self, levels=levels, lower=0.0, upper=len(levels) - 1.0)

    def can_take(self, values: Tensor) -> Tensor:
        return super().can_take(values) & (values >= 0) & (values <= self.upper)

    def to_column(self, values: np.ndarray) -> Any:
        return pd.Categorical.from_codes(values.astype(np.int64), pd.Index(list(self.levels)))

    def positions(self, cells: Iterable[Any], what: str) -> np.ndarray:
        """Those of the levels in `cells`, with NaN for a missing one. `what` names the input in an error."""
        known: dict[Any, int] = {str(level): i for i, level in enumerate(self.levels)}
        known |= {level: i for i, level in enumerate(self.levels)}
        codes, distinct = pd.factorize(np.array(list(cells), dtype=object))
        found = [known.get(level, known.get(str(level))) for level in map(plain, distinct)]
        if unknown := [plain(level) for level, position in zip(distinct, found, strict=True) if position is None]:
            elsewhere = self._position_of_unknown(unknown, what)
            found = [elsewhere if position is None else position for position in found]
        return np.array([*found, np.nan], dtype=np.float64)[codes]

    def _position_of_unknown(self, levels: list[Any], what: str) -> int:
        raise ValueError(
            f"{what} has the level {levels[0]!r}, which is not one of {list(self.levels)}. Correct it, or declare it "
            "in a Space and fit again."
        )


@dataclass(frozen=True)
class SampledCategory(Category):
    """An undeclared category with levels so rare among the runs that others must have been missed.

    Those can be predicted, as a level that was never run. They share the position after the last.
    """

    def can_take(self, values: Tensor) -> Tensor:
        return super().can_take(values) | (values == len(self.levels))

    def _position_of_unknown(self, levels: list[Any], what: str) -> int:
        warn(
            f"{what} has the levels {levels}, which no run had, so predictions there are wide. Check their spelling. "
            "A Space that declares all the levels makes any other an error."
        )
        return len(self.levels)


@dataclass(frozen=True)
class Fidelity(Category):
    """Which version of the simulator made a run. The `levels` are in order, and the last is the one to be emulated.

    `cost` is that of one run at each level, in any unit. The default takes them to be equal.
    """

    cost: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost is None:
            return
        is_list = isinstance(self.cost, Iterable) and not isinstance(self.cost, Mapping)
        cost = tuple(map(plain, self.cost)) if is_list else ()
        are_positive = all(isinstance(each, int | float) and 0 < each < math.inf for each in cost)
        if len(cost) != len(self.levels) or not are_positive:
            raise ValueError(
                f"cost must be a list of one positive number for each of {list(self.levels)}; got {self.cost!r}."
            )
        _set(self, cost=cost)

    def cost_of(self, positions: Tensor) -> Tensor:
        """That of a run at each of those levels."""
        return positions.new_tensor(self.cost or [1.0] * len(self.levels))[positions.long()]


def plain(level: Any) -> Any:
    """A level as text, a number or a truth value, which a file can hold, or None if it is missing."""
    level = level.item() if isinstance(level, np.generic | Tensor) else level
    if isinstance(level, Hashable) and pd.isna(level) is True:
        return None
    return level if type(level) in (str, bool, int, float) else str(level)


def _set(kind: Kind, **attributes: Any) -> None:
    vars(kind).update(attributes)  # The classes are frozen.


def _condition(when: Any) -> tuple[tuple[str, tuple[Any, ...]], ...] | None:
    """Each category's name with its levels, in a form that can be hashed and saved."""
    if when is None:
        return None
    try:
        listed = {name: each if isinstance(each, list | tuple) else [each] for name, each in dict(when).items()}
    except (TypeError, ValueError):
        raise TypeError(f'when takes a category and its level, as in {{"kind": "finned"}}; got {when!r}.') from None
    return tuple((name, _distinct(levels, "when")) for name, levels in listed.items())


def ends_of(kinds: Iterable[Kind]) -> Tensor:
    """[2, d]: the least and the greatest number that a tensor holds for each."""
    return torch.tensor([[kind.lower, kind.upper] for kind in kinds], dtype=torch.float64, device="cpu").T.contiguous()


def _ends(kind: Kind) -> dict[str, float]:
    lower, upper = plain(kind.lower), plain(kind.upper)
    if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in (lower, upper)) or lower > upper:
        raise ValueError(f"{kind!r} needs two finite numbers: the lower bound, and then the upper.")
    return {"lower": float(lower), "upper": float(upper)}


def _distinct(given: Any, kind: str) -> tuple[Any, ...]:
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise TypeError(f"{kind} takes a list, as in {kind}([1, 2, 5]); got {given!r}.")
    items = tuple(map(plain, given))
    if not items or len(set(items)) < len(items):
        raise ValueError(f"{kind} needs one or more values, each given once; got {list(items)}.")
    return items
