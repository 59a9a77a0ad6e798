"""Counting what a GPU would wait on: torch's operations, and those of them that send a result to the host."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchshp.numerics import jit

_WAITING = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "allclose", "_unique2", "bincount"}


class _Counter(TorchDispatchMode):
    operations = 0
    waits = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.overloadpacket.__name__
        indices = arguments[1] if name in ("index", "index_put_") else ()
        has_marks = any(index is not None and index.dtype == torch.bool for index in indices)
        self.operations += 1
        self.waits += name in _WAITING or has_marks
        return function(*arguments, **(options or {}))


def count(job: Callable[[], Any]) -> tuple[int, int]:
    """The operations and the waits of a job, without the compiled loops."""
    with jit.torch_path(), _Counter() as counter:
        job()
    return counter.operations, counter.waits
