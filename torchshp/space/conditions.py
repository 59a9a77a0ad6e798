"""Inputs that exist only at some levels of a category. Elsewhere a tensor holds one fixed filler for each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.space.kinds import Category, Discrete, Fidelity, Kind, Real

_FEWEST_RUNS = 8  # at a level, for one value to be taken as a filler


class Condition(NamedTuple):
    column: int
    category: int
    positions: tuple[int, ...]  # of the levels at which the input exists
    filler: float

    def is_met(self, x: Tensor) -> Tensor:
        """[..., m]."""
        return (x[..., self.category, None] == x.new_tensor(self.positions)).any(-1)


def of(kinds: Mapping[int, Kind], names: Sequence[str] | None) -> tuple[Condition, ...]:
    """Those that the kinds declare on categories that are among the `names`."""
    found = []
    for column, kind in kinds.items():
        for name, levels in kind.when or ():
            if names and name in names and isinstance(category := kinds.get(names.index(name)), Category):
                positions = category.positions(levels, f"The condition of {names[column]!r}").astype(int).tolist()
                found.append(Condition(column, names.index(name), tuple(positions), _middle(kind)))
    return tuple(found)


def require_categories(inputs: Mapping[str, Kind]) -> None:
    for own, kind in inputs.items():
        for name, _ in kind.when or ():
            if not isinstance(inputs.get(name), Category) or isinstance(inputs[name], Fidelity):
                raise ValueError(
                    f"The `when` of {own!r} names {name!r}, which is no Category of the Space. Correct it."
                )
    of(dict(enumerate(inputs.values())), list(inputs))  # raises for an unknown level


def _middle(kind: Kind) -> float:
    if isinstance(kind, Discrete):
        return kind.values[len(kind.values) // 2]
    if isinstance(kind, Real) and kind.log:
        return math.sqrt(kind.lower * kind.upper)
    return (kind.lower + kind.upper) // 2 if kind.is_stepped else (kind.lower + kind.upper) / 2


def exists(x: Tensor, conditions: Sequence[Condition]) -> Tensor:
    """[..., m, d], for points of that shape."""
    columns = [torch.ones_like(x[..., 0], dtype=torch.bool)] * x.shape[-1]
    for each in conditions:
        columns[each.column] = columns[each.column] & each.is_met(x)
    return torch.stack(columns, -1)


def filled(x: Tensor, conditions: Sequence[Condition]) -> Tensor:
    """Points [..., m, d] with the filler, whatever they held, for each input that does not exist there."""
    for each in conditions:
        is_own = torch.arange(x.shape[-1], device=x.device) == each.column
        x = x.masked_fill(is_own & ~each.is_met(x)[..., None], each.filler)
    return x


def undeclared(x: Tensor, kinds: Mapping[int, Kind]) -> Iterator[Condition]:
    """Those that the runs [n, d] suggest: at one level of a category, an input that otherwise varies has one value."""
    is_plain = [
        not isinstance(kinds.get(j), Category) and not getattr(kinds.get(j), "when", None) for j in range(x.shape[-1])
    ]
    for category, kind in kinds.items():
        levels = range(len(kind.levels)) if isinstance(kind, Category) and not isinstance(kind, Fidelity) else ()
        for level in levels:
            own = x[x[:, category] == level].unique(dim=0)
            is_filler = (own == own[:1]).all(0) & (x != x[:1]).any(0) & (len(own) >= _FEWEST_RUNS)
            for column in (column for column in is_filler.nonzero()[:, 0].tolist() if is_plain[column]):
                yield Condition(column, category, tuple(k for k in levels if k != level), float(own[0, column]))
