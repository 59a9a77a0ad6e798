"""`torchshp predict`: the mean, sd, interval and median at new inputs."""

from argparse import Namespace

import numpy as np
import pandas as pd

from torchshp.cli.messages import say, say_if_noisy_is_idle
from torchshp.cli.writing import write_table
from torchshp.findings.phrases import counted, on_lines, quoted
from torchshp.report.record import Record
from torchshp.tables.format import Format
from torchshp.tables.numbers import ROUNDING
from torchshp.tables.roles import is_label


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    table = record.read_points(options.points, Format.of(options))
    columns = record.columns_in(table)
    x = record.points_in(table, columns)
    say_if_noisy_is_idle(record, options)
    prediction = record.model.predict(x, noisy=options.noisy)
    tensors = prediction.mean, prediction.std, *prediction.interval(options.level), prediction.quantile(0.5)
    results = dict(zip(("mean", "sd", "lower", "upper", "median"), map(record.flat, tensors), strict=True))
    outputs = record.outputs
    if record.traits.points:  # Each of its points is written as an output.
        prefixes = [f"{name}_" * (len(outputs) > 1) for name in outputs]
        outputs = [f"{prefix}{point}" for prefix in prefixes for point in record.traits.points]
        results = {kind: values.swapaxes(1, 2).reshape(-1, len(x)) for kind, values in results.items()}
    medians = results.pop("median")  # They come last, so that every other column is where older scripts look for it.

    least, greatest = record.training_range()
    slack = ROUNDING * abs(x)
    outside = pd.DataFrame((x + slack < least.max(0)) | (x - slack > greatest.min(0)), columns=record.inputs)
    runs, mask = record.flat(record.model.x), record.flat(record.model.mask)
    for j in record.traits.domain.topology.closed:  # These have no range, but a level can lack runs.
        is_run = np.all([np.isin(x[:, j], own[counts, j]) for own, counts in zip(runs, mask, strict=True)], 0)
        outside.iloc[:, j] = ~is_run & (record.inputs[j] in record.levels)
    for name, value in record.notes.get("fixed", {}).items():
        if (column := table.match(name)) and column not in columns:
            outside[name] = ~np.isclose(table.values(column), value, rtol=ROUNDING, atol=0)
    if (rows := outside.any(axis=1).to_numpy()).any():
        names = outside.columns[outside.any()]
        say(
            f"Outside the training range in {quoted(names)}, so less certain: {counted(rows.sum(), 'row')} of "
            f"{len(x):,}, on {on_lines(table.lines[rows])} of {table.source}. See the column outside_range."
        )
    parts = (
        {name: cells for name, cells in table.columns.items() if name not in columns and is_label(table, name)},
        dict(record.model.space.to_frame(x).items()),
        {f"{name}_{kind}": results[kind][k] for k, name in enumerate(outputs) for kind in results},
        {"outside_range": rows.astype(int)},
        {f"{name}_median": median for name, median in zip(outputs, medians, strict=True)},
        {"success_probability": record.flat(record.model.success_probability(x)).min(0)}
        if record.traits.success.failures.any()
        else {},
    )
    write_table(pd.concat([pd.DataFrame(part) for part in parts if part], axis=1), options.out)
