"""`torchshp calibrate`: the values of unknown inputs that agree with measurements."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from torchshp import analysis
from torchshp.alerts import UserError, note
from torchshp.cli import uncertain
from torchshp.cli.messages import say, say_if_noisy_is_idle, say_some
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import counted, listed, quoted
from torchshp.report.record import Record
from torchshp.tables import measurements
from torchshp.tables.format import Format
from torchshp.tables.table import read_table


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    form = Format.of(options)
    if len(record.model.batch_shape) > (0 if record.traits.points else 1):
        raise UserError(f"{options.model} holds a batch of several simulators. Calibrate it from Python.")
    points = [str(point) for point in record.traits.points or ()]
    measured = measurements.read(options.measured, form, record.inputs, points or record.outputs)
    table = measured.table
    known = {name: column for name in record.inputs if (column := table.match(name)) and name != record.fidelity}
    parameters = [name for name in record.inputs if name not in known and name != record.fidelity]
    if not parameters:
        raise UserError(f"{table.source} gives every input, so none is unknown. Remove the columns of those to find.")
    if rest := [name for name in table.columns if name not in (*known.values(), *measured.columns.values())]:
        note("other_columns", source=table.source, names=rest)
    say_if_noisy_is_idle(record, options)
    model, y = _model_and_values(record, measured)
    covariance = read_table(options.noise_covariance, form) if options.noise_covariance else None
    if priors := uncertain.distributions_for(record, options, parameters):
        parameters = [record.inputs[column] for column in uncertain.columns_of(priors)]
    say(f"Finding {listed(parameters)} from {counted(int(np.isfinite(y).sum()), 'measurement')} ...")
    result = analysis.calibrate(
        model,
        record.values_in(table, known) if known else None,
        y,
        parameters=priors or parameters,
        bounds=record.bounds_in(options.bounds, form),
        noise_std=_deviations(options.noise_sd, ["field"] if record.traits.points else list(measured.columns)),
        noise_covariance=covariance and measurements.matrix_in(covariance),
        discrepancy=options.discrepancy,
        joint=bool(model.batch_shape),
        noisy=options.noisy,
        level=options.level,
        seed=options.seed,
    )
    if not options.noise_sd and covariance is None:
        sizes = listed(f"{each:.3g}" for each in result.noise_std.value[..., 0].flatten().tolist())
        say(f"The measurements' standard deviation is estimated as {sizes}. If you know it, give --noise-sd.")
    answer = _answer(result.parameters, parameters, record)
    if options.suggest:
        say(answer.to_string(index=False))
    write_table(
        model.space.to_frame(result.suggest(options.suggest, seed=options.seed)) if options.suggest else answer,
        options.out,
    )


def _model_and_values(record: Record, measured: measurements.Measured) -> tuple[Any, np.ndarray]:
    """The model of what was measured, and the measurements as `calibrate` takes them."""
    if points := [str(point) for point in record.traits.points or ()]:
        say_some(record.distrust([0]))
        return record.model, measured.frame().reindex(columns=points).to_numpy()
    members = [record.outputs.index(name) for name in measured.columns]
    say_some(record.distrust(members))
    y = measured.table.complete(list(measured.columns.values())).T
    if len(members) == 1:
        return record.only(members[0]).model, y[0]
    return record.model.select(members), y


def _deviations(given: list[tuple[str, float]], outputs: list[str]) -> np.ndarray | float | None:
    if not given:
        return None
    named = dict(given)
    usual = named.pop("", None)
    if unknown := [name for name in named if name not in outputs]:
        raise UserError(f"--noise-sd names {quoted(unknown)}, which was not measured. Choose among {quoted(outputs)}.")
    if usual is None and (lacking := [name for name in outputs if name not in named]):
        raise UserError(f"--noise-sd has no value for {quoted(lacking)}. Give one for each output, or one for all.")
    values = np.array([[named.get(name, usual)] for name in outputs])
    return values if len(outputs) > 1 else values.item()


def _answer(found: analysis.Estimate, parameters: list[str], record: Record) -> pd.DataFrame:
    """A row for each parameter. A category has one for each level, with its probability as the mean."""
    rows: list[tuple[Any, ...]] = []
    for j, name in enumerate(parameters):
        if name in record.levels:
            shares = [float((found.draws[:, j] == k).double().mean()) for k in range(len(record.levels[name]))]
            rows += [
                (f"{name}={level}", share, None, None, None)
                for level, share in zip(record.levels[name], shares, strict=True)
            ]
        else:
            rows.append((name, *(float(each[j]) for each in (found.value, found.std, found.lower, found.upper))))
    return pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper"]).astype(
        dict.fromkeys(("sd", "lower", "upper"), float)
    )
