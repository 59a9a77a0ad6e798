"""Tensors that share a leading dimension, and the folding of a user's dimensions into it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchshp import legacy

Index = Tensor | slice


class Rows:
    """Mixin for a dataclass whose tensors all have one row for each problem in a batch."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.upgrade_fields(state))

    def take(self, index: Index) -> Self:
        """The same record for the chosen rows."""
        kind: Any = type(self)
        return kind(**{name: _take(getattr(self, name), index) for name in _field_names(kind)})

    @classmethod
    def join(cls, records: Sequence[Self]) -> Self:
        """Records of nothing but tensors, end to end."""
        return cls(**{name: torch.cat([getattr(record, name) for record in records]) for name in vars(records[0])})


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def _take(value: Any, index: Index) -> Any:
    if isinstance(value, Tensor):
        return value[index] if isinstance(index, slice) else value.index_select(0, index)
    return value.take(index) if isinstance(value, Rows) else value


def choose(condition: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """`torch.where` with the condition aligned to the leading dimensions."""
    return torch.where(condition.view(*condition.shape, *[1] * (if_true.ndim - condition.ndim)), if_true, if_false)


def indices(condition: Tensor) -> Tensor:
    """Positions of the true entries of a vector."""
    return condition.nonzero()[:, 0]


def rank_in_group(group: Tensor) -> Tensor:
    """0, 1, 2, ... along each run of equal entries of a sorted vector."""
    return torch.arange(len(group), device=group.device) - torch.searchsorted(group, group)


def gather_groups(group: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of each chosen group of a sorted vector, in turn, and each row's position in `chosen`."""
    first = torch.searchsorted(group, chosen.contiguous())
    owner = torch.repeat_interleave(torch.searchsorted(group, chosen, right=True) - first)
    return first[owner] + rank_in_group(owner), owner


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Torch's own is slow, and imports SymPy."""
    return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))


class Folding:
    """Broadcasts `leading` dimensions against a batch, as [members, repeats of each member]."""

    def __init__(self, batch: tuple[int, ...], leading: tuple[int, ...]) -> None:
        self.shape = broadcast_shapes(batch, leading)
        padded = (1,) * (len(self.shape) - len(batch)) + tuple(batch)
        own = [i for i, size in enumerate(padded) if size == self.shape[i]]
        extra = [i for i in range(len(padded)) if i not in own]
        self._order = own + extra
        self._sizes = (math.prod(batch), math.prod([self.shape[i] for i in extra]))

    def fold(self, tensor: Tensor, trailing: int) -> Tensor:
        """From [..., *tail] to [members, repeats, *tail], where `trailing` dimensions make the tail."""
        tail = tensor.shape[tensor.ndim - trailing :]
        moved = tensor.expand((*self.shape, *tail)).movedim(self._order, list(range(len(self._order))))
        return moved.reshape(*self._sizes, *tail)

    def unfold(self, tensor: Tensor) -> Tensor:
        """The inverse of `fold`."""
        spread = tensor.reshape((*(self.shape[i] for i in self._order), *tensor.shape[2:]))
        return spread.movedim(list(range(len(self._order))), self._order)
