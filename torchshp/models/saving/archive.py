"""The tensors of a file, and the register of the kinds of model that it can hold."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from torch import Tensor

from torchshp import legacy
from torchshp.models.saving import storage

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}


def registered(kind: Kind) -> Kind:
    """Let files hold a class of model, under its name. It has the methods `_describe` and `_restore`."""
    _KINDS[kind.__name__] = kind
    return kind


@dataclass(frozen=True)
class Archive:
    """One model's part of a file: the tensors whose names start with `prefix`."""

    tensors: dict[str, Tensor]
    supplied: dict[str, Any] = field(default_factory=dict)  # The code that `load` was given
    prefix: str = ""

    def put(self, tensors: Iterable[tuple[str, Tensor]], prefix: str = "") -> None:
        self.tensors.update({self.prefix + prefix + name: tensor for name, tensor in tensors})

    def get(self, prefix: str = "") -> dict[str, Any]:
        prefix = self.prefix + prefix
        return {name.removeprefix(prefix): tensor for name, tensor in self.tensors.items() if name.startswith(prefix)}

    def add(self, model: Any, prefix: str = "") -> dict[str, Any]:
        """Put a model's tensors under `prefix`, and return its description."""
        kind = next(each.__name__ for each in type(model).__mro__ if _KINDS.get(each.__name__) is each)
        return {"kind": kind} | model._describe(replace(self, prefix=self.prefix + prefix))  # noqa: SLF001 (its hook)

    def restore(self, description: dict[str, Any], prefix: str = "", **supplied: Any) -> Any:
        description = legacy.upgrade_description(description)
        own = Archive(self.tensors, self.supplied | supplied, self.prefix + prefix)
        return _KINDS[description["kind"]]._restore(description, own)  # noqa: SLF001 (its hook)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    saved = Archive({})
    storage.write(path, saved.add(model) | {"metadata": model.metadata}, saved.tensors)
