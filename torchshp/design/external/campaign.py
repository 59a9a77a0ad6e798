"""Keeping some workers busy with runs, each of which goes into the logbook as it ends."""

import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path

import pandas as pd

from torchshp import workers
from torchshp.alerts import warn
from torchshp.design.external import program as programs
from torchshp.design.external.logbook import Logbook
from torchshp.design.external.program import Program, Result, Values

Plan = Callable[[Logbook, int], list[Values]]
"""Up to so many more runs. It gives none if it is done, or must wait for those under way."""

Observer = Callable[[pd.DataFrame], None]

_PROBATION = 3  # new runs, after which an output that has never been found stops the study
_PATIENCE = 0.25  # of the time that the last plan took. Runs that end within it are planned for together.


def conduct(
    program: Program, book: Logbook, plan: Plan, jobs: int, executor: workers.Executor | None, observer: Observer | None
) -> None:
    pool = ThreadPoolExecutor(jobs) if executor is None else None
    submit = workers.submitter(executor if pool is None else pool)
    queue = [*book.doubtful, *book.waiting]
    running: dict[Future, Path] = {}
    made, thinking = 0, 0.0

    def keep(future: Future) -> bool:
        """Whether it is a new run."""
        folder = running.pop(future)
        is_new = folder in book.waiting
        book.record(folder, future.result())
        if is_new and observer is not None:
            observer(book.frame())
        return is_new

    try:
        while True:
            if not queue and len(running) < jobs:
                start = time.monotonic()
                queue = [book.plan(values) for values in plan(book, jobs - len(running))]
                thinking = time.monotonic() - start
            while queue and len(running) < jobs:
                folder = queue.pop(0)
                running[submit(program.run, (book.waiting | book.doubtful)[folder], folder)] = folder
            if not running:
                break
            wait(running, return_when=FIRST_COMPLETED)
            for future in wait(running, timeout=_PATIENCE * thinking).done:
                folder = running[future]
                if keep(future):
                    made += 1
                    _check(program, book, folder, future.result(), made)
    except KeyboardInterrupt:
        programs.stop(list(running.values()))
        raise
    finally:
        for future in list(running):  # Those under way are let finish, unless they were stopped.
            if not future.cancel() and future.exception() is None:
                keep(future)
        if pool is not None:
            pool.shutdown()
    if book.rows and (absent := [name for name in program.outputs if not book.has(name)]):
        raise ValueError(
            f"No run in {book.path} has given {absent}. See its column failure, and the logs in {book.folder}."
        )


def _check(program: Program, book: Logbook, folder: Path, result: Result, made: int) -> None:
    """A run can fail by itself, so one failure is reported, and only a few in a row stop the study."""
    if absent := [name for name in program.outputs if not book.has(name)]:
        fault = f"No run has given {absent} yet. Of the one in {folder}: {result.failure}"
        if made >= _PROBATION:
            raise ValueError(
                f"{fault} Check its logs, and the command, templates and outputs. The same command then goes on."
            )
        if made == 1:
            warn(fault)
