"""`torchshp fit`: from a table of runs to a cross-validated emulator."""

import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torchshp
from torchshp.cli.messages import UserError, counted, listed, say
from torchshp.cli.tables.derived import point_out_derived
from torchshp.cli.tables.format import MAX_INPUTS, MAX_OUTPUTS, MAX_RUNS, Format
from torchshp.cli.tables.points import bounds_for
from torchshp.cli.tables.runs import select_runs
from torchshp.cli.tables.table import read_table


def run(options: Namespace) -> None:
    form = Format.of(options)
    table = read_table(options.runs, form, max_rows=MAX_RUNS)
    results = read_table(options.results, form, prefix="output", max_rows=MAX_RUNS) if options.results else None
    region = read_table(options.bounds, replace(form, missing=())) if options.bounds else None
    runs = select_runs(
        table, results, inputs=options.input, outputs=options.output, ignore=options.ignore, bounds=region
    )
    inputs = list(runs.x)
    outputs = list(runs.y)
    for names, limit, option in ((inputs, MAX_INPUTS, "input"), (outputs, MAX_OUTPUTS, "output")):
        if len(names) > limit:
            raise UserError(f"There are {len(names)} {option}s, and the limit is {limit}. Choose some with --{option}.")
    bounds = None if region is None else bounds_for(region, inputs)
    derived = [] if options.input or options.bounds else point_out_derived(runs.x, runs.trailing)
    doubts = {name: [*derived, *runs.marks[name]] for name in outputs}
    say(f"Fitting {listed(outputs)} to {counted(len(runs.x), 'run')} of {listed(inputs, MAX_INPUTS)} ...")

    from torchshp.cli import verdict
    from torchshp.cli.record import Record

    y = runs.y.T if len(outputs) > 1 else runs.y[outputs[0]]
    model = torchshp.emulate(runs.x, y, mask=y.notna(), bounds=bounds, outliers=options.outliers, seed=options.seed)
    notes = {
        "outputs": outputs,
        "named": table.has_header,
        "source": Path((results or table).source).name,
        "lines": runs.y.index.tolist(),
        "failed": runs.failed,
        "fixed": runs.fixed,
        "doubts": doubts,
    }
    record = Record(model, notes)
    held = verdict.validate(record, options.folds, options.quick, options.seed)
    notes["validation"] = held._asdict()
    if options.out:
        record.save(options.out)
    say(f"Saved {options.out}.\n" if options.out else "Not saved: --save keeps the emulator.\n")
    print(held.method)
    for each in verdict.judge(record, held, record.places):
        print(f"\n{each.output}: {each.headline}")
        print(textwrap.fill(each.reasons, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False))
