"""Sending pieces of work to the user's executor. The scheduling, and any retrying, is the executor's own."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Future, as_completed
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch

from torchshp.numerics import progress

Executor = Any
"""A `concurrent.futures.Executor`, or a Dask `Client`."""

Device = torch.device | str | None


def own_device(device: Device) -> torch.device:
    """`device`, or else the GPU of the process that calls this, where it has one."""
    return torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))


def run(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    keep: Callable[[int, Any], None],
    description: str,
    *,
    if_killed: Callable[[int, BaseException], None] | None = None,
) -> None:
    """Call `function(*task)` for every task, and `keep(position, result)` in this thread, once each, as they finish.

    After an error or an interrupt, tasks that have not started are cancelled, and those that finish are still kept.
    A task that Dask gives up on, because it killed several workers, goes to `if_killed` if there is one.
    """
    if executor is None:
        for position in progress.track(range(len(tasks)), description):
            keep(position, function(*tasks[position]))
        return
    submit = _standard(executor).submit
    waiting: dict[Future, int] = {}
    try:
        for position, task in enumerate(tasks):
            waiting[submit(_call, _Parcel((function, task)))] = position
        finished = as_completed(list(waiting))
        for _ in progress.track(tasks, description):
            future = next(finished)
            error = future.exception()
            if if_killed is not None and error is not None and type(error).__name__ == "KilledWorker":
                if_killed(waiting[future], error)
            else:
                keep(waiting[future], future.result().content)
            del waiting[future]
    except BaseException:
        for future in as_completed([future for future in waiting if not future.cancel()]):
            if future.exception() is None:
                keep(waiting[future], future.result().content)
        raise


class _Parcel:
    """Crosses between processes as plain bytes.

    Dask's own serialiser takes modules apart and changes their attributes' types, and torch's gives every tensor a
    file descriptor. cloudpickle, which comes with Dask, also carries lambdas.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    def __getstate__(self) -> bytes:
        return import_module("cloudpickle" if find_spec("cloudpickle") else "pickle").dumps(self.content)

    def __setstate__(self, state: bytes) -> None:
        self.content = pickle.loads(state)


def _call(parcel: _Parcel) -> _Parcel:
    function, task = parcel.content
    return _Parcel(function(*task))


def _standard(executor: Executor) -> Executor:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)  # Dask would otherwise merge calls that look alike.
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}. Try "
            'ProcessPoolExecutor(2). For Dask, run `pip install ".[dask]"` in the checkout and pass Client(cluster).'
        )
    return executor
