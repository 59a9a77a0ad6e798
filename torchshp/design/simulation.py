"""Calling a simulator so that a failure costs only the run that failed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.space import labels

Simulator = Callable[[Tensor], ArrayLike]
"""From points [k, d] to k outputs, or to a dictionary or frame of k values for each of several."""

Outcome = float | dict[str, float] | str
"""A run's output, or those of its named outputs with NaN for any that is missing, or the reason why there is none."""

FAILURE = "failure"
"""The name under which a simulator can give, as text, why each run failed."""


def simulate(simulator: Simulator, x: Tensor) -> list[Outcome]:
    """One for each of the points [k, d]."""
    try:
        output = simulator(x.clone())
    except Exception as error:
        if len(x) == 1:
            return [f"{type(error).__name__}: {error}"]
        return [outcome for point in x.split(1) for outcome in simulate(simulator, point)]
    if output is None:
        return ["The simulator returned None."] * len(x)
    if has_names(output, len(x)):
        return _named({str(name): column for name, column in output.items()}, x)
    return [value if math.isfinite(value) else f"The simulator returned {value}." for value in _numbers(output, x)]


def has_names(outputs: Any, count: int) -> bool:
    """Whether the outputs of so many runs are a dictionary, or a frame with a named column for each."""
    is_frame = isinstance(outputs, pd.DataFrame) and len(outputs) == count and labels.column_names(outputs) is not None
    return is_frame or isinstance(outputs, Mapping)


def _named(columns: dict[str, Any], x: Tensor) -> list[Outcome]:
    has_reasons = FAILURE in columns and pd.api.types.infer_dtype(pd.Series(columns[FAILURE])) == "string"
    reasons = list(pd.Series(columns.pop(FAILURE))) if has_reasons else [""] * len(x)
    values = {name: [math.nan] * len(x) if each is None else _numbers(each, x) for name, each in columns.items()}
    rows = [
        {name: each[i] if math.isfinite(each[i]) else math.nan for name, each in values.items()} for i in range(len(x))
    ]
    return [
        row if any(map(math.isfinite, row.values())) else reason or "The simulator returned no finite output."
        for row, reason in zip(rows, reasons, strict=True)
    ]


def _numbers(output: ArrayLike, x: Tensor) -> list[float]:
    y = data.as_tensor(output, "The simulator's output")
    if y.numel() != len(x):
        raise ValueError(
            f"The simulator got points of shape {list(x.shape)} and returned shape {list(y.shape)}. It must return one "
            "number for each row, or a dictionary of such outputs."
        )
    return y.flatten().tolist()
