"""Judging a model by a table of runs that it has not seen."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchshp.alerts import UserError, message, note
from torchshp.findings.phrases import on_lines, quoted
from torchshp.report.record import Record
from torchshp.tables.numbers import ROUNDING
from torchshp.tables.runs import note_marks
from torchshp.tables.table import Table
from torchshp.validation import FieldValidation, Validation, diagnose
from torchshp.validation.curves import scored

_MOST_JOINT = 2_000  # runs whose errors are also taken together


class Trial(NamedTuple):
    result: Validation
    method: str
    x: np.ndarray
    places: list[str]


def on_table(record: Record, table: Table, seed: int) -> Trial:
    points = record.traits.points
    if points and record.model.batch_shape:
        raise UserError(message("batch_of_fields", "A table of test runs cannot hold a batch of fields."))
    is_numbered = not all(map(table.match, record.outputs)) and all(map(table.match, record.numbered))
    outputs = table.find(list(map(str, points)) if points else record.numbered if is_numbered else record.outputs)
    y = np.stack([table.values(name) for name in outputs])
    if lacking := [name for name, row in zip(outputs, y, strict=True) if np.isnan(row).all()]:
        raise UserError(f"{table.source} has no value of {quoted(lacking)}. Give runs with their outputs.")
    note_marks(table, outputs)
    if (failed := np.isnan(y).any(0)).any():
        note("missing_test_outputs", count=failed.sum(), lines=table.lines[failed])
    made = np.flatnonzero(~np.isnan(y).all(0))
    table = table.without(outputs).take(made.tolist())
    x = record.points_in(table, record.columns_in(table))
    is_new = _are_new(record, table, x, y[:, made])
    source = Path(table.source).name
    return Trial(
        _predict(record, x[is_new], torch.tensor(y[:, made[is_new]]), seed),
        f"It was tested on the runs of {source}, which it had not seen.",
        x[is_new],
        [f"on line {line} of {source}" for line in table.lines[is_new]],
    )


def _are_new(record: Record, table: Table, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A replicate of a stochastic simulator is a new run. A repeat of a deterministic one is no test of it."""
    model = record.model
    own = pd.DataFrame(record.flat(model.x)[record.flat(model.mask)])
    x = np.column_stack([_snapped(new, np.unique(old)) for new, old in zip(x.T, own.to_numpy().T, strict=True)])
    given = pd.DataFrame(x)
    if record.traits.points or not _scatters(record):
        is_new = ~pd.concat([own, given]).duplicated().to_numpy()[len(own) :]
    else:
        fitted = pd.DataFrame(np.vstack([record.flat(model.x)[0].T, record.flat(model.y)]).T)
        is_copy = pd.MultiIndex.from_frame(pd.DataFrame(np.vstack([x.T, y]).T)).isin(pd.MultiIndex.from_frame(fitted))
        is_new = ~is_copy
    if not is_new.any():
        raise UserError(f"{table.source}, {on_lines(table.lines)}: the model was fitted to that run. Give new runs.")
    if not is_new.all():
        note("repeated_test_runs", count=(~is_new).sum(), lines=table.lines[~is_new])
    return is_new


def _snapped(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A number may come back from another program with another last digit. `known` is sorted."""
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=ROUNDING, atol=0), nearest, values)


def _scatters(record: Record) -> bool:
    """Whether the model has noise, or replicates that disagree."""
    model = record.model
    x, y = record.flat(model.x)[0], record.flat(model.y)[0]
    return record.traits.has_noise or pd.Series(y).groupby(list(x.T)).nunique().max() > 1


def _predict(record: Record, x: np.ndarray, y: torch.Tensor, seed: int) -> Validation:
    model = record.model
    if record.traits.points:
        counts = scored(y.T, torch.ones(len(x), dtype=torch.bool))
        curves: Any = model.predict(x)
        return FieldValidation(curves, y.T, counts, torch.zeros(len(x)), model.points)
    y = y.reshape(*model.batch_shape, -1)
    if y.numel() * len(x) > 10 * _MOST_JOINT**2 or len(x) > _MOST_JOINT or len(np.unique(x, axis=0)) < len(x):
        return Validation(model.predict(x, noisy=True), y, ~y.isnan())
    return diagnose(model, x, y, mask=~y.isnan(), seed=seed)
