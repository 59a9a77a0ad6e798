"""A function of one point as straight-line arithmetic on one array, which a page of C or JavaScript can run.

Every step is a nest of loops that sets `o` to an expression of `a`, `b` and `c`, each of which moves through the array
by its own strides. A sum or a matrix product is a step whose `o` is also its `a`, and stands still along some loops.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

EXPRESSIONS = {
    "copy": "A",
    "add": "A + B",
    "sub": "A - B",
    "mul": "A * B",
    "div": "A / B",
    "fma": "A + B * C",
    "minimum": "A < B || A != A ? A : B",
    "maximum": "A > B || A != A ? A : B",
    "lt": "A < B",
    "le": "A <= B",
    "eq": "A == B",
    "ne": "A != B",
    "where": "A ? B : C",
    "take": "A < 0 ? C : FROM_B(A)",
    "pow": "pow(A, B)",
    "abs": "fabs(A)",
    "round": "rint(A)",
    **{name: f"{name}(A)" for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "erf", "floor")},
}
"""They mean the same in both languages. FROM_B(k) is the entry k places after b."""


@dataclass(eq=False)
class Block:
    """A stretch of the array. It holds constants, or else work."""

    size: int
    constants: np.ndarray | None = None


class View(NamedTuple):
    block: Block
    offset: int
    strides: tuple[int, ...]


class Step(NamedTuple):
    name: str
    shape: tuple[int, ...]
    views: tuple[View, ...]  # o, and then the arguments


@dataclass(frozen=True)
class Program:
    """The constants come first in the array, and then the work, which begins with the inputs and the results.

    Attributes:
        code: For each step: its expression's number, its depth, the first places of o, a, b and c, and then for each
            loop its length and their four strides.
    """

    code: np.ndarray
    constants: np.ndarray
    work: int
    results: int

    @classmethod
    def of(cls, steps: Sequence[Step], point: Block, results: Block) -> "Program":
        steps = _needed(steps, results)
        blocks = list(dict.fromkeys(view.block for step in steps for view in step.views))
        tables = {block: block.constants for block in blocks if block.constants is not None}
        *starts, first = np.cumsum([0, *(block.size for block in tables)]).tolist()
        work = _placed(steps, [point, results])
        places = dict(zip(tables, starts, strict=True)) | {block: first + place for block, place in work.items()}
        code = [number for step in steps for number in _encoded(step, places)]
        size = max(place + block.size for block, place in work.items())
        return cls(np.array(code, "<i4"), np.concatenate([[], *tables.values()]), size, results.size)


def _needed(steps: Sequence[Step], results: Block) -> list[Step]:
    wanted, kept = {results}, []
    for step in reversed(steps):
        if step.views[0].block in wanted:
            wanted.update(view.block for view in step.views)
            kept.append(step)
    return kept[::-1]


def _placed(steps: Sequence[Step], lasting: list[Block]) -> dict[Block, int]:
    """Each block of work takes the first gap that is free while it is in use."""
    last = {view.block: turn for turn, step in enumerate(steps) for view in step.views}
    places = {block: sum(each.size for each in lasting[:k]) for k, block in enumerate(lasting)}
    live = list(lasting)
    for turn, step in enumerate(steps):
        if (block := step.views[0].block) not in places:
            live = [each for each in live if each in lasting or last[each] >= turn]
            place = 0
            for other in sorted(live, key=places.__getitem__):
                if places[other] - place >= block.size:
                    break
                place = places[other] + other.size
            places[block] = place
            live.append(block)
    return places


def _encoded(step: Step, places: dict[Block, int]) -> list[int]:
    """Loops that continue one another are joined, and the longest goes innermost."""
    views = [*step.views, *[step.views[0]] * (4 - len(step.views))]
    loops: list[list[int]] = []
    for length, *strides in zip(step.shape, *(view.strides for view in views), strict=True):
        if loops and loops[-1][1:] == [length * stride for stride in strides]:
            loops[-1] = [loops[-1][0] * length, *strides]
        elif length > 1:
            loops.append([length, *strides])
    loops = sorted(loops, key=lambda loop: loop[0]) or [[1, 0, 0, 0, 0]]
    firsts = [places[view.block] + view.offset for view in views]
    return [list(EXPRESSIONS).index(step.name), len(loops), *firsts, *(number for loop in loops for number in loop)]
