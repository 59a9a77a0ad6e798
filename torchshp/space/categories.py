"""Columns of levels: finding them in a table, and turning them into positions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.space import labels
from torchshp.space.kinds import Category, Fidelity, Kind, SampledCategory, plain
from torchshp.space.labels import Names

Kinds = Mapping[int, Kind]
"""By column. An input that has none is a plain number."""

_MANY_LEVELS = 6


def among(kinds: Kinds) -> dict[int, Category]:
    return {column: kind for column, kind in kinds.items() if isinstance(kind, Category)}


def fidelity_column(kinds: Kinds) -> int | None:
    return next((column for column, kind in kinds.items() if isinstance(kind, Fidelity)), None)


def find(x: Any) -> dict[int, Category]:
    """The categories of a data frame: its columns of text, of truth values, and of pandas' own categories."""
    if not isinstance(x, pd.DataFrame):
        return {}
    found = {j: _levels(column, name) for j, (name, column) in enumerate(x.items())}
    return {
        j: (SampledCategory if _is_sample(x.iloc[:, j]) else Category)(levels) for j, levels in found.items() if levels
    }


def _is_sample(column: pd.Series) -> bool:
    """Whether a column of text has many levels, of which some came up only once or twice and others often."""
    counts = column.value_counts()
    is_uneven = len(counts) >= _MANY_LEVELS and counts.min() <= 2 and counts.max() >= 4 * counts.min()
    return bool(is_uneven) and not isinstance(column.dtype, pd.CategoricalDtype)


def closed(kinds: Kinds) -> Kinds:
    """With no room for levels that are not listed."""
    return {**kinds, **{j: Category(kind.levels) for j, kind in kinds.items() if isinstance(kind, SampledCategory)}}


def _levels(column: pd.Series, name: Any) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    if column.dtype.kind not in "bOSU":
        return []
    cells = column.dropna().astype(object)
    if pd.api.types.infer_dtype(cells) == "boolean":
        return [False, True]
    is_word = cells.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    is_number = pd.to_numeric(cells, errors="coerce").notna().to_numpy()
    if not (is_word & ~is_number).any():
        return []
    declare = "If its values are levels, declare them with a Category in a Space."
    if is_number.any():
        raise ValueError(
            f"The column {name!r} of x holds both numbers and text, such as {cells[~is_number].iloc[0]!r}. Correct "
            f"that, or use NaN and `mask` for a missing value. {declare}"
        )
    if cells.nunique() > max(2, len(cells) / 2):
        raise ValueError(
            f"The column {name!r} of x holds text that seldom repeats, such as {cells.iloc[0]!r}, so it seems to label "
            f"the runs. Drop it. {declare}"
        )
    return sorted(set(map(plain, cells)), key=str)


def to_positions(x: Any, kinds: Kinds, names: Names | None, what: str) -> Any:
    """A table, with its columns in order, whose levels are replaced by their positions. Numbers alone are positions."""
    wanted = among(kinds)
    if not wanted or isinstance(x, Tensor):
        return x
    table = x if isinstance(x, pd.DataFrame) else _rows_with_text(x)
    if table is None or table.shape[1] <= max(wanted):
        return x
    table = table.copy()
    for column, kind in wanted.items():
        table.isetitem(column, kind.positions(table.iloc[:, column], _describe(column, names, what)))
    return table


def _rows_with_text(x: Any) -> pd.DataFrame | None:
    if isinstance(x, np.ndarray) and x.dtype.kind not in "OSU":
        return None
    is_table = isinstance(x, list | tuple | np.ndarray) and all(isinstance(r, list | tuple | np.ndarray) for r in x)
    has_text = is_table and any(isinstance(cell, str) for row in x for cell in row)
    return pd.DataFrame([list(row) for row in x]) if has_text else None


def _describe(column: int, names: Names | None, what: str) -> str:
    return f"The input {names[column] if names else column!r} of {what}"


def require_positions(points: Tensor, kinds: Kinds, names: Names | None, what: str) -> None:
    """Refuse points [..., d] with a number that is no level's position. NaN is left for other checks."""
    for column, kind in among(kinds).items():
        values = points.detach()[..., column]
        if (wrong := ~kind.can_take(values) & values.isfinite()).any():
            raise ValueError(
                f"{_describe(column, names, what)} is {float(values[wrong][0]):g}. It is a category, so an array holds "
                f"the position of its level in {list(kind.levels)}, from 0 to {kind.upper:g}. A data frame holds the "
                "level itself."
            )


def arrange(
    x: ArrayLike, kinds: Kinds, inputs: int, device: torch.device | None, names: Names | None, what: str
) -> Tensor:
    """As `data.arrange`, for inputs of which some may be categories."""
    if not among(kinds):
        return data.arrange(x, inputs, device, names, what)
    points = data.arrange(to_positions(labels.select(x, names, what), kinds, names, what), inputs, device, None, what)
    require_positions(points, kinds, names, what)
    return points


def arrange_points(
    x: ArrayLike, kinds: Kinds, inputs: int, device: torch.device | None, names: Names | None, what: str
) -> Tensor:
    """As `arrange`. Points that leave out the fidelity are at its last level."""
    column = fidelity_column(kinds)
    if column is None or inputs == 1 or not lacks(x, column, inputs, names):
        return arrange(x, kinds, inputs, device, names, what)
    others = {j - (j > column): kind for j, kind in kinds.items() if j != column}
    points = arrange(x, others, inputs - 1, device, names and names[:column] + names[column + 1 :], what)
    last = torch.full_like(points[..., :1], kinds[column].upper)
    return torch.cat([points[..., :column], last, points[..., column:]], -1)


def lacks(x: Any, column: int, inputs: int, names: Names | None) -> bool:
    """Whether the points leave out that column."""
    table = labels.as_frame(x)
    given = list(table.keys()) if hasattr(table, "keys") else []
    if names and set(names).intersection(given):
        return names[column] not in given
    shape = table.shape if hasattr(table, "shape") else np.array(table, dtype=object).shape
    return shape[-1] == inputs - 1 if len(shape) > 1 else inputs == 2
