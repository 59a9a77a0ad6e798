"""What a model of one number and a model of a field share: their runs, their members and their file."""

import os
from typing import Any, Self

import torch
from torch import Tensor

from torchshp.data import ArrayLike, is_whole
from torchshp.models.moving import Movable
from torchshp.models.runs import Runs
from torchshp.models.saving import archive
from torchshp.models.success import NOTES, Success, noted_failures
from torchshp.space.space import Space


class Model(Movable):
    kind: str
    runs: Runs
    metadata: dict[str, Any]

    @property
    def x(self) -> Tensor:
        """The training inputs, [..., n, d]."""
        return self.runs.x

    @property
    def mask(self) -> Tensor:
        """[..., n], true where a run counts."""
        return self.runs.mask

    @property
    def bounds(self) -> Tensor:
        """[..., 2, d], the box that is scaled to the unit cube: as given, or else the range of the first runs."""
        return self.runs.domain.box

    @property
    def space(self) -> Space:
        """The inputs, as declared or as read from the runs. Those without names are called x1, x2 and so on."""
        return self.runs.domain.as_space()

    @property
    def batch_shape(self) -> torch.Size:
        return self.runs.batch_shape

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names in the `Space` that was given, or the column names of `x` if it was a data frame."""
        return self.runs.domain.names

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """Those that `y` had: one for each entry of the batch's last dimension, or one for the whole batch."""
        return self.runs.response.names

    def success_probability(self, x_new: ArrayLike) -> Tensor:
        """[..., m], the chance that a run at each point gives an output. It is 1 if none has failed.

        A failed run is one that `mask` leaves out, and whose output is NaN.
        """
        return Success(self, self.runs)(self.runs.domain.points(x_new, "x_new"))

    @torch.inference_mode(False)
    @torch.no_grad()
    def select(self, key: Any) -> Any:
        """Part of the batch as a model of its own, which predicts just as it does here.

        Args:
            key: An output's name, a position along the batch's last dimension, a list of those, or a tuple of
                positions that indexes the batch.
        """
        if isinstance(key, list) and key and not any(isinstance(each, tuple | list) for each in key):
            chosen = torch.stack([self._members_at(each) for each in key], -1)
        elif (chosen := self._members_at(key)).shape == self.batch_shape:
            return self
        part = self._of_members(chosen)
        if failed := noted_failures(self):
            part.metadata = part.metadata | {NOTES: {"failed": failed}}
        return part

    def _members_at(self, key: Any) -> Tensor:
        members = self.runs.shaped(torch.arange(self.runs.members, device=self.x.device))
        names = self.output_names or ()
        if isinstance(key, str) and names == (key,):
            key = 0 if self.batch_shape[-1:] == (1,) else ()
        key = names.index(key) if isinstance(key, str) and key in names else key
        index = key if isinstance(key, tuple) else (..., key)
        try:
            if not all(is_whole(each) or each in (..., slice(None)) for each in index):
                raise IndexError(key)
            return (members if self.batch_shape or isinstance(key, tuple) else members[None])[index]
        except IndexError:
            named = f"one of {list(names)} or " * bool(names)
            raise ValueError(
                f"The model has no output or member {key!r}. Give {named}a position in {list(self.batch_shape)}."
            ) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its runs to one safetensors file, atomically. `torchshp.load` reads it."""
        self.draws()
        archive.save(self, path)

    def _of_members(self, members: Tensor) -> Self:
        """`members` holds flat positions, and its shape is the new batch's."""
        raise NotImplementedError

    def _describe(self, saved: archive.Archive) -> dict[str, Any]:
        """Put its tensors in the archive, and return the rest of it as plain data."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: archive.Archive) -> Any:
        raise NotImplementedError
