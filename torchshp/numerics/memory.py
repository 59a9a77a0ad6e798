"""One budget for temporary memory, and the cutting of work into pieces that respect it."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
import torch

from torchshp.alerts import extended

if sys.platform == "linux":
    import resource

_FLOAT_BYTES = 8
_BUDGET = ContextVar("torchshp_memory_budget", default=256 * 2**20)


@contextmanager
def memory_budget(size: int) -> Iterator[None]:
    """Hold the temporary memory of fits and predictions to about `size` bytes inside a `with` block.

    The default is 256 MiB. Results do not depend on it. One member at one point is never cut further.
    Work sent to an executor takes the budget along, and each piece that is running may use all of it.
    """
    if not size > 0:
        raise ValueError(f"The memory budget must be a positive number of bytes, such as 2**30; got {size!r}.")
    token = _BUDGET.set(max(1, int(size)))
    try:
        yield
    finally:
        _BUDGET.reset(token)


def current_budget() -> int:
    """The budget in bytes, to hand to another thread or process, which would otherwise have the default."""
    return _BUDGET.get()


def capacity(floats_each: int, *, cache: int | None = None, device: torch.device | None = None) -> int:
    """How many items of that size make a piece. A CPU is fastest with no more than `cache` floats at once."""
    floats = int(min(_BUDGET.get(), _room_under_limits() / 2)) // _FLOAT_BYTES
    if cache is not None and device is not None and device.type == "cpu":
        floats = min(floats, cache * torch.get_num_threads())
    return max(1, floats // max(1, floats_each))


def pieces(total: int, size: int) -> list[slice]:
    """Near-equal slices of `range(total)`, none longer than `size`. An empty range gives one empty slice."""
    count = max(1, -(-total // size))
    return [slice(total * i // count, total * (i + 1) // count) for i in range(count)]


def require(floats: int, device: torch.device, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that cannot be cut and will not fit on the device."""
    needed = floats * _FLOAT_BYTES
    free = math.inf if device.type == "cuda" else _room_under_limits()
    if needed > _BUDGET.get():
        free = min(free, _free_on(device))
    if needed > free:
        fault = f"{what} needs about {needed / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB is free."
        raise MemoryError(extended(fault, remedy))


def _free_on(device: torch.device) -> int:
    if device.type != "cuda":
        return psutil.virtual_memory().available
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _room_under_limits() -> float:
    """How many more bytes the process may take under `ulimit -v` or `ulimit -d`, as batch systems set them."""
    room = math.inf
    if sys.platform == "linux":
        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, max(0, limit - getattr(psutil.Process().memory_info(), used)))
    return room
