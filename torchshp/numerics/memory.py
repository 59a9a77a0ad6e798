"""One budget for temporary memory, and the cutting of work into pieces that respect it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
import torch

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
    floats = _BUDGET.get() // _FLOAT_BYTES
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
    if needed <= _BUDGET.get():
        return
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else psutil.virtual_memory().available
    if needed > free:
        raise MemoryError(f"{what} needs about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {remedy}")
