"""Judging a model by a table of runs that it has not seen."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchshp.cli.messages import UserError, counted, on_lines, quoted, say
from torchshp.cli.record import Record
from torchshp.cli.tables.marks import point_out_marks
from torchshp.cli.tables.numbers import ROUNDING
from torchshp.cli.tables.table import Table
from torchshp.models.field import FieldModel
from torchshp.validation import FieldValidation, Validation, diagnose
from torchshp.validation.curves import scored

_MOST_JOINT = 2_000  # runs whose errors are also taken together


class Trial(NamedTuple):
    result: Validation
    method: str
    x: np.ndarray
    places: list[str]


def on_table(record: Record, table: Table, seed: int) -> Trial:
    model = record.model
    if isinstance(model, FieldModel) and model.batch_shape:
        raise UserError("--test does not take a batch of fields. Leave it out, and the report uses cross-validation.")
    names = list(map(str, model.points)) if isinstance(model, FieldModel) else record.outputs
    outputs = table.find(names)
    y = np.stack([table.values(name) for name in outputs])
    if lacking := [name for name, row in zip(outputs, y, strict=True) if np.isnan(row).all()]:
        raise UserError(f"{table.source} has no value of {quoted(lacking)}. Give runs with their outputs.")
    point_out_marks(table, outputs)
    if (failed := np.isnan(y).any(0)).any():
        say(f"Left out the missing outputs of {counted(failed.sum(), 'run')}: {on_lines(table.lines[failed])}.")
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
    """A replicate of a stochastic simulator is a new run. A repeat of a deterministic one would only flatter it."""
    model = record.model
    own = pd.DataFrame(record.flat(model.x)[record.flat(model.mask)])
    x = np.column_stack([_snapped(new, np.unique(old)) for new, old in zip(x.T, own.to_numpy().T, strict=True)])
    given = pd.DataFrame(x)
    if isinstance(model, FieldModel) or not _scatters(record):
        is_new = ~pd.concat([own, given]).duplicated().to_numpy()[len(own) :]
    else:
        fitted = pd.DataFrame(np.vstack([record.flat(model.x)[0].T, record.flat(model.y)]).T)
        is_copy = pd.MultiIndex.from_frame(pd.DataFrame(np.vstack([x.T, y]).T)).isin(pd.MultiIndex.from_frame(fitted))
        is_new = ~is_copy
    if not is_new.any():
        raise UserError(f"{table.source}, {on_lines(table.lines)}: the model was fitted to that run. Give new runs.")
    if not is_new.all():
        lines = on_lines(table.lines[~is_new])
        say(f"Left out {counted((~is_new).sum(), 'run')} that the fit or an earlier row already has: {lines}.")
    return is_new


def _snapped(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A number may come back from another program with another last digit. `known` is sorted."""
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=ROUNDING, atol=0), nearest, values)


def _scatters(record: Record) -> bool:
    """Whether the model has noise, or replicates that disagree."""
    model = record.model
    x, y = record.flat(model.x)[0], record.flat(model.y)[0]
    return model.runs.noise.is_present or pd.Series(y).groupby(list(x.T)).nunique().max() > 1


def _predict(record: Record, x: np.ndarray, y: torch.Tensor, seed: int) -> Validation:
    model = record.model
    if isinstance(model, FieldModel):
        counts = scored(y.T, torch.ones(len(x), dtype=torch.bool))
        curves: Any = model.predict(x)
        return FieldValidation(curves, y.T, counts, torch.zeros(len(x)), model.points)
    y = y.reshape(*model.batch_shape, -1)
    if y.numel() * len(x) > 10 * _MOST_JOINT**2 or len(x) > _MOST_JOINT or len(np.unique(x, axis=0)) < len(x):
        return Validation(model.predict(x, noisy=True), y, ~y.isnan())
    return diagnose(model, x, y, mask=~y.isnan(), seed=seed)
