"""Which runs a campaign makes next: those of a given design, or those that an emulator of the runs so far chooses."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from torchshp.design import samplers
from torchshp.design.budget import FEWEST_RUNS
from torchshp.design.external.logbook import Logbook
from torchshp.design.external.program import Values, as_text
from torchshp.design.fitting import Recipe, fitted
from torchshp.design.goal import Goal
from torchshp.design.suggestion import in_turn, suggest
from torchshp.space.domain import Domain
from torchshp.space.kinds import Category
from torchshp.space.space import Space


def rows_of(frame: pd.DataFrame) -> list[Values]:
    columns = {str(name): list(map(as_text, column.tolist())) for name, column in frame.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def rows_at(space: Space, x: Tensor) -> list[Values]:
    """An input that does not exist at a point keeps its filler, so that a template still gets a number."""
    columns = zip(space.items(), x.cpu().numpy().T, strict=True)
    return rows_of(pd.DataFrame({name: kind.to_column(values) for (name, kind), values in columns}))


def _identity(values: Values) -> tuple[str, ...]:
    """Numbers are the same however they are written, and after a spreadsheet has cut them to 15 digits."""

    def plain(cell: str) -> str:
        try:
            return f"{float(cell):.12g}" if not cell.isdecimal() else f"{int(cell):d}"
        except ValueError:
            return cell

    return tuple(plain(values[name]) for name in sorted(values))


@dataclass(frozen=True)
class Given:
    """A row that the design has twice is run twice."""

    rows: list[Values]

    def left(self, book: Logbook) -> list[Values]:
        made = Counter(map(_identity, book.made))
        left = []
        for row in self.rows:
            made[key := _identity(row)] -= 1
            left += [row] * (made[key] < 0)
        return left

    def __call__(self, book: Logbook, count: int) -> list[Values]:
        return self.left(book)[:count]


def first_design(space: Space, criterion: str | Goal, budget: int, size: int | None, seed: int) -> Given:
    """A goal needs fewer even runs than a fit of the whole box does."""
    usual = (3 if isinstance(criterion, Goal) else 5) * (len(space) + 1)
    size = size or max(min(usual, budget // 2), min(budget, FEWEST_RUNS))
    counts = samplers.nested_counts(size, Domain.of(space))
    x = (
        samplers.nested(counts, space, seed=seed)
        if counts
        else samplers.maximin_latin_hypercube(size, space, seed=seed)
    )
    return Given(rows_at(space, x))


@dataclass(frozen=True)
class Adaptive:
    """Runs that the table held before count towards the first design, unless that `is_required`."""

    space: Space
    first: Given
    is_required: bool
    budget: int
    outputs: list[str]
    criterion: str | Goal
    recipe: Recipe
    seed: int

    def __call__(self, book: Logbook, count: int) -> list[Values]:
        made = len(book.made)
        count = min(count, self.budget - made)
        if count <= 0:
            return []
        if (self.is_required or made < len(self.first.rows)) and (rows := self.first(book, count)):
            return rows
        runs = book.frame()
        numbers = {name: runs[name].astype(float) for name in self.outputs if name in runs}
        if len(numbers) < (len(self.outputs) if isinstance(self.criterion, Goal) else 1):
            raise ValueError(
                f"A study chooses its runs by outputs that are one number, and {self.outputs} include a curve."
            )
        y = {name: column for name, column in numbers.items() if column.count() >= FEWEST_RUNS}
        if len(y) < (len(numbers) if isinstance(self.criterion, Goal) else 1):
            return rows_at(self.space, samplers.sobol(made + count, self.space, seed=self.seed)[made:])
        x = self._points(book.made)
        mask = np.isfinite(np.stack(list(y.values()))).squeeze()
        model = fitted(self.recipe, x[: len(runs)], y, mask=mask, bounds=self.space, seed=self.seed)
        pending, seed = x[len(runs) :], self.seed * 1_000_003 + made
        if isinstance(self.criterion, Goal) or len(y) == 1:
            chosen = suggest(
                model, count=count, criterion=self.criterion, pending=pending if len(pending) else None, seed=seed
            )
        else:
            chosen = in_turn(model, count, pending, first=made, criterion=self.criterion, seed=seed)
        return rows_at(self.space, chosen)

    def _points(self, rows: list[Values]) -> Tensor:
        cells = pd.DataFrame(rows)
        columns = {
            name: cells[name] if isinstance(kind, Category) else [float(cell or "nan") for cell in cells[name]]
            for name, kind in self.space.items()
        }
        return self.space.to_tensor(pd.DataFrame(columns))
