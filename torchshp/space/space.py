"""A simulator's inputs by name, each with its kind."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.space import categories, conditions, linear
from torchshp.space.kinds import Category, Fidelity, Kind, ends_of


class Space(Mapping[str, Kind]):
    """The inputs of a simulator. It goes wherever `bounds` does, and reads like a dictionary of them.

    Args:
        inputs: For each name, a `Real`, `Integer`, `Discrete`, `Periodic`, `Category` or `Fidelity`. Their order is
            that of a tensor's columns. A number that exists only at some levels of a category takes `when`, as in
            `Real(0, 1, when={"kind": "finned"})`.
        constraints: Linear equalities and inequalities that every run must meet, such as `"sand + clay == 1"`.
    """

    constraints: tuple[str, ...] = ()

    def __init__(self, inputs: Mapping[str, Kind], constraints: Sequence[str] = ()) -> None:
        example = 'such as {"speed": Real(0, 10), "material": Category(["steel", "tin"])}'
        if not isinstance(inputs, Mapping) or not inputs:
            raise TypeError(f"A Space takes a dictionary of one or more inputs, {example}.")
        for name, kind in inputs.items():
            if not isinstance(name, str) or not isinstance(kind, Kind):
                raise TypeError(f"The Space has {name!r}: {kind!r}. Give each input a name and a kind, {example}.")
        if len(named := [name for name, kind in inputs.items() if isinstance(kind, Fidelity)]) > 1:
            raise ValueError(
                f"The Space has the fidelities {named}. Give one, with a level for each combination in use."
            )
        self._inputs = dict(inputs)
        conditions.require_categories(inputs)
        self.constraints = (constraints,) if isinstance(constraints, str) else tuple(constraints)
        numbers = [name for name, kind in inputs.items() if not isinstance(kind, Category) and not kind.when]
        for text in self.constraints:
            if wrong := sorted(linear.names_in(text).difference(numbers)):
                raise ValueError(
                    f"The constraint {text!r} names {wrong}. It can name the numbers that every run has: {numbers}."
                )

    @property
    def _conditions(self) -> tuple[conditions.Condition, ...]:
        return conditions.of(dict(enumerate(self.values())), self.names)

    def __getitem__(self, name: str) -> Kind:
        return self._inputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        return f"Space({self._inputs!r}{f', constraints={list(self.constraints)!r}' if self.constraints else ''})"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the inputs, in order."""
        return tuple(self)

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the least and the greatest number that a tensor holds for each input."""
        return ends_of(self.values())

    def to_tensor(self, points: ArrayLike) -> Tensor:
        """A data frame's points as [m, d] numbers, with each level's position in place of its name."""
        kinds = {j: kind for j, kind in enumerate(self.values()) if isinstance(kind, Category)}
        x = categories.arrange_points(points, kinds, len(self), None, self.names, "x")
        return data.finite_points(conditions.filled(x, self._conditions), "x")

    def to_frame(self, x: ArrayLike) -> pd.DataFrame:
        """Points [m, d], or one point [d], as a data frame with whole numbers and the levels' names.

        An input that does not exist at a point is NaN.
        """
        given: Any = x if isinstance(x, pd.DataFrame | Mapping) else torch.atleast_2d(data.as_tensor(x, "x"))
        points = self.to_tensor(given).detach().cpu()
        if points.ndim > 2:
            raise ValueError(f"x has shape {list(points.shape)}, and a frame holds [m, d]. Pass one member at a time.")
        columns = zip(self.items(), points.numpy().T, strict=True)
        frame = pd.DataFrame({name: kind.to_column(values) for (name, kind), values in columns}, copy=True)
        for each in self._conditions:
            frame[self.names[each.column]] = frame.iloc[:, each.column].where(each.is_met(points).numpy())
        return frame
