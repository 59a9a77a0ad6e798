"""A simulator's inputs by name, each with its kind."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.space import categories
from torchshp.space.kinds import Category, Fidelity, Kind


class Space(Mapping[str, Kind]):
    """The inputs of a simulator. It goes wherever `bounds` does, and reads like a dictionary of them.

    Args:
        inputs: For each name, a `Real`, `Integer`, `Discrete`, `Periodic`, `Category` or `Fidelity`. Their order is
            that of a tensor's columns.
    """

    def __init__(self, inputs: Mapping[str, Kind]) -> None:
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

    def __getitem__(self, name: str) -> Kind:
        return self._inputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        return f"Space({self._inputs!r})"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the inputs, in order."""
        return tuple(self)

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the least and the greatest number that a tensor holds for each input."""
        ends = [[kind.lower for kind in self.values()], [kind.upper for kind in self.values()]]
        return torch.tensor(ends, dtype=torch.float64, device="cpu")

    def to_tensor(self, points: ArrayLike) -> Tensor:
        """A data frame's points as [m, d] numbers, with each level's position in place of its name."""
        kinds = {j: kind for j, kind in enumerate(self.values()) if isinstance(kind, Category)}
        return categories.as_points(points, kinds, len(self), None, self.names, "x")

    def to_frame(self, x: ArrayLike) -> pd.DataFrame:
        """Points [m, d], or one point [d], as a data frame with whole numbers and the levels' names."""
        given: Any = x if isinstance(x, pd.DataFrame | Mapping) else torch.atleast_2d(data.as_tensor(x, "x"))
        points = self.to_tensor(given).detach().cpu().numpy()
        if points.ndim > 2:
            raise ValueError(f"x has shape {list(points.shape)}, and a frame holds [m, d]. Pass one member at a time.")
        columns = zip(self.items(), points.T, strict=True)
        return pd.DataFrame({name: kind.to_column(values) for (name, kind), values in columns}, copy=True)
