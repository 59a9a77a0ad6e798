"""Reading labels. Inputs are matched by name wherever both sides have names, and runs are matched by position."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchshp.alerts import warn

Names = tuple[str, ...]

_ENDS = {
    **dict.fromkeys(("lower", "low", "lo", "min", "minimum", "lb", "from"), 0),
    **dict.fromkeys(("upper", "high", "hi", "max", "maximum", "ub", "to"), 1),
}


def _as_names(labels: Iterable[Any]) -> Names | None:
    """The labels, if they are distinct text."""
    names = tuple(labels)
    is_text = all(isinstance(name, str) for name in names)
    return names if names and is_text and len(set(names)) == len(names) else None


def column_names(value: Any) -> Names | None:
    """The names of a data frame's columns, if they are distinct text."""
    return _as_names(getattr(value, "columns", ()))


def _is_list_of_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(r, pd.Series | Mapping) for r in value)


def _without_tensors(labelled: Any) -> dict[Any, Any]:
    """pandas takes a tensor of any shape for one number, and an array of no dimensions for a column."""
    plain = dict(labelled)
    for name, value in plain.items():
        if isinstance(value, torch.Tensor):
            if value.requires_grad and torch.is_grad_enabled():
                warn(f"Gradients do not reach {name!r} through a dictionary. Stack the inputs as one tensor.")
            plain[name] = value.tolist()
        elif isinstance(value, np.ndarray) and value.ndim == 0:
            plain[name] = value[()]
    return plain


def as_frame(value: Any) -> Any:
    """A list of labelled rows, or a dictionary of columns, as a data frame. Anything else is returned as it is."""
    if _is_list_of_rows(value) and all(_as_names(row.keys()) for row in value):
        return pd.DataFrame([_without_tensors(row) for row in value])
    if isinstance(value, Mapping):
        columns = _without_tensors(value)
        is_one_row = all(map(pd.api.types.is_scalar, columns.values()))
        return pd.DataFrame([columns] if is_one_row else columns)
    return value


def _as_table(value: Any, names: Names) -> Any:
    """As `as_frame`, and a series that is labelled by inputs becomes one row."""
    if isinstance(value, pd.Series) and set(names).intersection(value.index):
        return pd.DataFrame([dict(value)])
    return as_frame(value)


def select(value: Any, names: Names | None, what: str) -> Any:
    """Points with their columns in the order of `names`. Labelled points must have every input."""
    if not names:
        return as_frame(value)
    table = _as_table(value, names)
    # A frame with an extra column that is not named by text, or a repeated one, still names the inputs.
    columns = list(getattr(table, "columns", ()))
    if not column_names(table) and not set(names).intersection(columns):
        return table
    if missing := [name for name in names if name not in columns]:
        raise ValueError(f"{what} lacks the columns {missing}. The model's inputs are {list(names)}.")
    return table[list(names)]


def reorder(value: Any, names: Names | None, what: str) -> Any:
    """As `select`, for values such as derivatives, whose columns may be in order under headings of their own."""
    table = _as_table(value, names) if names else as_frame(value)
    columns = list(getattr(table, "columns", ()))
    if names and len(columns) == len(names):
        in_place = all(column == name or column not in names for column, name in zip(columns, names, strict=True))
        if in_place:
            return table
    return select(table, names, what)


def one_for_each_input(value: Any, names: Names | None, what: str) -> Any:
    """Numbers such as lengthscales, in the order of `names` if they are a labelled row."""
    if not isinstance(value, pd.Series | Mapping):
        return reorder(value, names, what)
    ordered = reorder(value, names, what)
    return ordered.iloc[0] if isinstance(ordered, pd.DataFrame) and len(ordered) == 1 else ordered


def bounds_table(bounds: Any, names: Names | None = None) -> Any:
    """Labelled bounds as a frame with the lower row, the upper row and a column for each input."""
    table = as_frame(bounds)
    if not isinstance(table, pd.DataFrame):
        return table
    text = [column for column in table.columns if pd.api.types.is_string_dtype(table[column])]
    if len(text) == 1 and table.shape[1] == 3:
        table = table.set_index(text[0])
    if _has_a_row_for_each_input(table, names or ()):
        table = table.T
    if _ends(table.index) == [1, 0]:
        table = table.iloc[::-1]
    return reorder(table, names, "bounds")


def _ends(labels: Iterable[Any]) -> list[int]:
    """For each label, 0 if it means a lower bound, 1 if it means an upper one, and otherwise −1."""
    first_words = (str(label).casefold().replace("_", " ").partition(" ")[0] for label in labels)
    return [_ENDS.get(word, -1) for word in first_words]


def _has_a_row_for_each_input(table: pd.DataFrame, names: Names) -> bool:
    if set(names).intersection(table.columns):
        return False
    if set(names).intersection(table.index):
        return True
    return sorted(_ends(table.columns)) == [0, 1] and sorted(_ends(table.index)) != [0, 1]


def run_index(x: Any) -> pd.Index | None:
    return x.index if isinstance(x, pd.DataFrame | pd.Series) else None


def runs_last(value: Any, index: pd.Index | None, what: str) -> Any:
    """Values for each run, with the runs along the last dimension. `index` labels the rows of x, if anything does."""
    if isinstance(value, pd.DataFrame) and _has_a_row_for_each_run(value, index, what):
        value = value.iloc[:, 0] if value.shape[1] == 1 else value.T
    if isinstance(value, pd.DataFrame | pd.Series):
        check_order(value.keys(), index, what)
    return value


def outputs_of(y: Any, index: pd.Index | None, x: Any, what: str = "y") -> tuple[Any, Names | None]:
    """Values of one or more outputs at the runs x, with the runs last, and the outputs' names if they have any."""
    if isinstance(y, Mapping) and (names := _as_names(y)):
        columns = [runs_last(column, index, what) for column in y.values()]
        if len({np.shape(column) for column in columns}) > 1:
            raise ValueError(f"The outputs {list(names)} of {what} differ in shape. Give each a value for every run.")
        columns = [[column] if np.ndim(column) == 0 else column for column in columns]
        if len(names) == 1 or np.ndim(columns[0]) == 1:
            return columns if len(names) > 1 else columns[0], names
        return torch.stack([torch.as_tensor(column) for column in columns], -2), names
    if isinstance(y, pd.DataFrame) and column_names(y) and not _as_names(y.index) and len(y) == _count_runs(x):
        y = y.iloc[:, 0] if y.shape[1] == 1 else y.T
    y = runs_last(y, index, what)
    if isinstance(y, pd.DataFrame | pd.Series):
        return y.to_numpy(), _as_names(y.index if y.ndim == 2 else [y.name])
    return y, None


def by_output(value: Any, what: str, names: Names | None, index: pd.Index | None, x: Any) -> Any:
    """As `outputs_of`, in the order of `names` if both sides have several."""
    is_row = isinstance(value, pd.Series) and len(names or ()) > 1 and set(names or ()) <= set(value.index)
    value, own = outputs_of(dict(value) if is_row else value, index, x, what)
    if not (own and names) or own == names or (len(own) == 1 and (what != "y" or len(names) == 1)):
        return value
    if missing := [name for name in names if name not in own]:
        if what != "y" and not set(own) & set(names):  # Variances, say, may be in order under headings of their own.
            return value
        raise ValueError(f"{what} lacks the outputs {missing}. The model's outputs are {list(names)}.")
    order = [own.index(name) for name in names]
    return [value[j] for j in order] if isinstance(value, list) else value[..., order, :]


def _count_runs(x: Any) -> int | None:
    shape = getattr(x, "shape", (len(x),) if isinstance(x, list | tuple) else ())
    return shape[-2:][0] if shape else None


def _has_a_row_for_each_run(frame: pd.DataFrame, index: pd.Index | None, what: str) -> bool:
    down = _same_labels(frame.index, index)
    across = _same_labels(frame.columns, index)
    if down and across and len(frame) > 1:
        warn(
            f"The rows and the columns of {what} both have the index of x. It is read with a row for each run. Name "
            "its columns to make that plain, or pass an array of [outputs, runs]."
        )
    if down or across:
        return down
    is_square = len(frame) == frame.shape[1] > 1
    return is_square and column_names(frame) is not None and _as_names(frame.index) is None


def _same_labels(labels: pd.Index, index: pd.Index | None) -> bool:
    return index is not None and len(labels) == len(index) and set(labels) == set(index)


def check_order(labels: pd.Index | None, index: pd.Index | None, what: str) -> None:
    """Warn if `labels` are those of the runs in another order, which is nearly always a slip."""
    if labels is not None and index is not None and _same_labels(labels, index) and list(labels) != list(index):
        warn(
            f"{what} has the index of x in another order, and runs are matched by position. To match them by their "
            f"labels, pass {what}.reindex(x.index). To keep this order, pass {what}.to_numpy()."
        )
