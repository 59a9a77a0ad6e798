"""Compiling loops for the CPU, and running them on tensors.

The machine code is kept beside the source, or else in the user's cache folder.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
import torch
from torch import Tensor

from torchshp.numerics import linking, memory
from torchshp.numerics.code_cache import CodeCache

_WORK_FOR_A_THREAD = 500_000  # about nanoseconds
_LONGEST_PIECE = 200_000_000
_PIECES_FOR_A_THREAD = 8
_IS_ENABLED = ContextVar("torchshp_compiled", default=True)
_IS_TRACING = ContextVar("torchshp_tracing", default=False)


# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: Callable[..., Any]) -> Any:
    """A loop that Python calls."""
    loop: Any = numba.njit(function, nogil=True, pipeline_class=linking.Pipeline, **_OPTIONS)
    with suppress(RuntimeError, OSError):  # With no source, or no folder to write in, each process compiles anew.
        loop._cache = CodeCache(function)  # noqa: SLF001 (as `enable_caching` does with numba's own)
    return loop


def inner(function: F) -> F:
    """A function that loops call. It is compiled as part of each."""
    linking.register(function, _OPTIONS)
    return function


def in_place(function: F) -> F:
    """The same, for one that makes no array. It counts no references, and so is quicker to compile and to run."""
    linking.register(function, _OPTIONS | {"_nrt": False})
    return function


def in_order(function: F) -> F:
    """The same, with its sums in the order in which they are written."""
    linking.register(function, _OPTIONS | {"_nrt": False, "fastmath": {"contract"}})
    return function


@contextmanager
def torch_path() -> Iterator[None]:
    """Work on the CPU as on any other device. Tests hold the two paths together with it."""
    token = _IS_ENABLED.set(False)
    try:
        yield
    finally:
        _IS_ENABLED.reset(token)


@contextmanager
def tracing() -> Iterator[None]:
    """Mark that the operations are being recorded, so that none may depend on a tensor's value."""
    token = _IS_TRACING.set(True)
    try:
        yield
    finally:
        _IS_TRACING.reset(token)


def is_traced() -> bool:
    """Whether tensors may stand for others, as under `torch.compile`, `torch.export` and `torch.func`."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing() or _IS_TRACING.get()
    return is_recorded or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def can_take(*tensors: Tensor | None) -> bool:
    """Whether they are plain doubles in the host's memory, which neither autograd nor `torch.func` is following."""
    if is_traced() or not _IS_ENABLED.get() or numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return False
    is_recording = torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is not None:
            is_plain = type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float64
            if not is_plain or (is_recording and tensor.requires_grad):
                return False
    return True


def as_array(argument: Any) -> Any:
    """A tensor as an array in C order, so that each loop is compiled once. A contiguous one shares its memory."""
    return argument.contiguous().numpy(force=True) if isinstance(argument, Tensor) else argument


def run(loop: Callable[..., None], count: int, work: int, *arguments: Any) -> None:
    """`loop(start, stop, *arguments)` over `count` tasks of about `work` nanoseconds, on torch's number of threads.

    Tensors that the loop writes must be contiguous. numba's own thread pools are not used, because each is unsafe
    either under Python's threads or after a fork.
    """
    arrays = [as_array(argument) for argument in arguments]
    if count * work < 2 * _WORK_FOR_A_THREAD:
        loop(0, count, *arrays)
        return
    # Tasks may differ in length, so threads take pieces in turn. Between two pieces, an interrupt is heard.
    threads = min(torch.get_num_threads(), count, count * work // _WORK_FOR_A_THREAD)
    size = min(-(-count // (_PIECES_FOR_A_THREAD * threads)), max(1, _LONGEST_PIECE // work))
    waiting = deque(memory.pieces(count, size))

    def take_turns() -> None:
        while piece := _next_of(waiting):
            loop(piece.start, piece.stop, *arrays)

    started = [_start(take_turns) for _ in range(threads - 1)]
    try:
        take_turns()
    finally:
        waiting.clear()
        for finish in started:
            finish()


def _next_of(waiting: deque[slice]) -> slice | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _start(job: Callable[[], None]) -> Callable[[], None]:
    """Start a job on another thread, and return what waits for it."""
    try:
        return _pool(os.getpid()).submit(job).result
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return job  # Python closes every pool when the main thread ends.


@cache
def _pool(process: int) -> futures.Executor:
    """One for each process, because a forked child has none of its parent's threads."""
    return futures.ThreadPoolExecutor(os.cpu_count(), "torchshp")
