"""Sending pieces of work to the user's executor. The scheduling is the executor's own."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Future, as_completed
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from queue import Empty, SimpleQueue
from typing import Any

import torch

from torchshp import data
from torchshp.numerics import memory, progress

Executor = Any
"""A `concurrent.futures.Executor`, or a Dask `Client`."""

Device = torch.device | str | None

_CHECK_SECONDS = 30.0  # How often a wait looks at whether the cluster still has workers.


def own_device(device: Device) -> torch.device:
    """`device`, or else the GPU of the process that calls this, where it has one."""
    return data.require_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))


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
    Each task runs under the caller's memory budget.
    """
    if executor is None:
        for position in progress.track(range(len(tasks)), description):
            keep(position, function(*tasks[position]))
        return
    submit = submitter(executor)
    budget = memory.current_budget()

    def attempt(positions: Sequence[int]) -> dict[int, BaseException]:
        """Run these tasks side by side, and return the errors of those that Dask gave up on."""
        waiting: dict[Future, int] = {}
        finished: SimpleQueue[Future] = SimpleQueue()
        killed = {}
        try:
            for position in positions:
                future = submit(_call, _Parcel((function, tasks[position], budget)))
                waiting[future] = position
                future.add_done_callback(finished.put)
            for _ in progress.track(positions, description):
                future = _next_finished(finished, executor)
                error = future.exception()
                if if_killed is not None and error is not None and type(error).__name__ == "KilledWorker":
                    killed[waiting[future]] = error
                else:
                    keep(waiting[future], future.result().content)
                del waiting[future]
        except BaseException:
            for future in as_completed([future for future in waiting if not future.cancel()]):
                if future.exception() is None:
                    keep(waiting[future], future.result().content)
            raise
        return killed

    suspects = attempt(range(len(tasks)))
    for position in sorted(suspects):
        # Dask blames a death on every task that the worker held, even unstarted ones. So where it gives up on
        # several, each gets a turn alone.
        guilty = attempt([position]) if len(suspects) > 1 else suspects
        if if_killed is not None and position in guilty:
            if_killed(position, guilty[position])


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
    function, task, budget = parcel.content
    with memory.memory_budget(budget):
        return _Parcel(function(*task))


def submitter(executor: Executor) -> Callable[..., Future]:
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}. Try "
            'ProcessPoolExecutor(2). For Dask, run `pip install ".[dask]"` in the checkout and pass Client(cluster).'
        )
    return partial(_submit_to_dask, executor) if hasattr(executor, "get_executor") else executor.submit


def _submit_to_dask(client: Executor, function: Callable[..., Any], *arguments: Any) -> Future:
    """A standard future for a call on Dask, which ends however the call does.

    Those of `client.get_executor()` go wrong when a worker dies just as its result is fetched: they turn a result that
    did arrive into a TypeError, and never end if the fetch raises.
    """
    remote = client.submit(function, *arguments, pure=False)  # Dask would otherwise merge calls that look alike.
    local: Future = Future()

    async def fetch() -> None:
        try:
            settle = partial(local.set_result, await client.gather(remote, asynchronous=True))
        except BaseException as error:
            settle = partial(local.set_exception, error)
        if local.set_running_or_notify_cancel():
            settle()
        remote.release()  # Or Dask would run the call again if the worker that holds its result died.

    def pass_on_cancellation(future: Future) -> None:
        if future.cancelled():
            remote.cancel()

    local.add_done_callback(pass_on_cancellation)
    client.loop.add_callback(fetch)
    return local


def _next_finished(finished: SimpleQueue[Future], executor: Executor) -> Future:
    """Wait for as long as it takes, unless there is nobody left to do the work."""
    checks = 0
    while checks < 2:  # One is not enough, as a cluster that is being scaled up looks the same for a moment.
        try:
            return finished.get(timeout=_CHECK_SECONDS)
        except Empty:
            checks = checks + 1 if _has_lost_every_worker(executor) else 0
    raise RuntimeError(
        "The Dask cluster has closed all its workers and will not replace them. It closes one that stays away for "
        'longer than "distributed.deploy.lost-worker-timeout", as a restart can on a busy machine. Raise that setting '
        "with dask.config.set, call cluster.scale to get new workers, and run this again."
    )


def _has_lost_every_worker(executor: Executor) -> bool:
    """Whether a Dask cluster is meant to have workers, and has none that are running, starting or in a job queue."""
    cluster: Any = getattr(executor, "cluster", None)
    if not getattr(cluster, "worker_spec", None) or cluster.workers:
        return False
    scaling = getattr(cluster, "_lock", None)  # Held while new workers start, and they are listed only afterwards.
    if scaling is not None and scaling.locked():
        return False
    return not executor.nthreads()  # Workers may also have joined from outside the cluster.
