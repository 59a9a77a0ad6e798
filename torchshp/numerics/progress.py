"""One progress bar for nested work. It shows only on a terminal, and only after two seconds."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

T = TypeVar("T")


class _Span(NamedTuple):
    bar: Any
    start: float
    length: float


_CURRENT: ContextVar[_Span | None] = ContextVar("torchshp_progress", default=None)


def track(items: Sequence[T], description: str) -> Generator[T, None, None]:
    """Iterate, giving each item an equal part of the bar, or of the part that an outer loop gave this one."""
    outer = _CURRENT.get()
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    span = outer or _Span(tqdm(total=1, desc=description, disable=None, delay=2, leave=False, bar_format=layout), 0, 1)
    try:
        for position, item in enumerate(items):
            _CURRENT.set(_Span(span.bar, span.start + span.length * position / len(items), span.length / len(items)))
            yield item
            advance(1.0)
    finally:
        _CURRENT.set(outer)
        if outer is None:
            span.bar.close()


@contextmanager
def stages(count: int, description: str) -> Iterator[Callable[[], object]]:
    """Work in `count` equal stages. The first has begun, and each call of what this yields begins the next."""
    with closing(track(range(count), description)) as steps:
        next(steps)
        yield lambda: next(steps)


def advance(fraction: float) -> None:
    """Say how much of the current item is done."""
    if (span := _CURRENT.get()) is not None and not span.bar.disable:
        span.bar.miniters = 0
        span.bar.update(max(0.0, min(1.0, span.start + span.length * fraction) - span.bar.n))
