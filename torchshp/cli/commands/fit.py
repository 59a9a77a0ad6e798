"""`torchshp fit`: from a table of runs to a cross-validated emulator."""

import json
import math
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import torchshp
from torchshp.cli import limits
from torchshp.cli.messages import UserError, counted, listed, on_lines, quoted, say
from torchshp.cli.tables.derived import point_out_derived
from torchshp.cli.tables.format import MAX_INPUTS, MAX_RUNS, Format
from torchshp.cli.tables.points import bounds_for, read_bounds
from torchshp.cli.tables.runs import select_runs
from torchshp.cli.tables.table import read_table

if TYPE_CHECKING:
    from torchshp.cli.record import Record
    from torchshp.cli.verdict import Verdict
    from torchshp.validation import Validation

_MOST_VALUES_KEPT = 400_000  # of held-out predictions, in the file's header. `report` works out any more again.


def run(options: Namespace) -> None:
    if options.field and (
        options.noise is not None or options.limits or options.outliers or options.transform in ("log", "logit")
    ):
        raise UserError("--field takes none of --noise, --limits, --outliers and --transform. Leave those out.")
    form = Format.of(options)
    table = read_table(options.runs, form, max_rows=MAX_RUNS)
    results = read_table(options.results, form, prefix="output", max_rows=MAX_RUNS) if options.results else None
    region = read_bounds(options.bounds, form) if options.bounds else None
    runs = select_runs(
        table, results, inputs=options.input, outputs=options.output, ignore=options.ignore, bounds=region
    )
    inputs = list(runs.x)
    outputs = list(runs.y)
    limits.require_within_limits(runs, options)
    bounds = None if region is None else bounds_for(region, inputs, runs.levels)
    _require_possible(runs.y, (results or table).source, options)
    derived = [] if options.input or options.bounds else point_out_derived(runs.x, runs.trailing)
    doubts = {name: [*derived, *runs.marks[name]] for name in outputs}
    say(f"Fitting {listed(outputs)} to {counted(len(runs.x), 'run')} of {listed(inputs, MAX_INPUTS)} ...")

    from torchshp.cli import verdict
    from torchshp.cli.record import FIELD, Record

    sites = limits.count_sites(runs, options)
    folds = verdict.folds_for(sites, 1 if options.field else len(outputs), options.folds, options.quick)
    if wait := limits.remark_on_time(limits.seconds(runs, options, folds)):
        say(wait + " Most of it is cross-validation, which --quick shortens." * bool(folds))
    model: torchshp.Emulator | torchshp.FieldModel
    if options.field:
        model = torchshp.emulate_field(runs.labelled_x(), runs.y, bounds=bounds, seed=options.seed)
        doubts = {FIELD: [*derived, *[sentence for name in outputs for sentence in runs.marks[name]][:3]]}
        outputs = [FIELD]
    else:
        y = runs.y.T if len(outputs) > 1 else runs.y[outputs[0]]
        chosen = {name: getattr(options, name) for name in ("noise", "transform", "limits", "outliers", "seed")}
        model = torchshp.emulate(runs.labelled_x(), y, mask=y.notna(), bounds=bounds, **chosen)
        _say_scales(model, outputs, options.transform)
        if (
            options.noise is None
            and runs.y.groupby([runs.x[name].to_numpy() for name in inputs]).nunique().max().max() > 1
        ):
            say("Replicates disagree. If the simulator is stochastic, give --noise varying.")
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
    result, method = verdict.validate(record, options.folds, options.quick, options.seed)
    held = verdict.hold_out(record, result, method)
    verdicts = verdict.judge(record, held, record.places)
    notes["distrust"] = {each.output: each.headline for each in verdicts if not each.is_trusted}
    if runs.y.size <= _MOST_VALUES_KEPT:
        notes["validation"] = held._asdict()
    if options.out:
        record.save(options.out)
    say(f"Saved {options.out}.\n" if options.out else "Not saved: --save keeps the emulator.\n")
    if options.json:
        print(json.dumps(_as_data(record, method, verdicts, result), indent=2, allow_nan=False))
        return
    print(method)
    for each in verdicts:
        print(f"\n{each.output}: {each.headline}")
        print(textwrap.fill(each.reasons, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False))


def _as_data(record: "Record", method: str, verdicts: "list[Verdict]", result: "Validation") -> dict[str, Any]:
    scores = {name: record.flat(values).tolist() for name, values in vars(result.scores()).items()}
    outputs = [
        {
            "name": each.output,
            "verdict": each.word,
            "trusted": each.is_trusted,
            "headline": each.headline,
            "reasons": each.reasons,
            "scores": {name: values[k] if math.isfinite(values[k]) else None for name, values in scores.items()},
        }
        for k, each in enumerate(verdicts)
    ]
    return {"runs": record.model.x.shape[-2], "inputs": record.inputs, "method": method, "outputs": outputs}


def _require_possible(y: pd.DataFrame, source: str, options: Namespace) -> None:
    lower, upper = options.limits or (-math.inf, math.inf)
    faults = {"is beyond --limits. Correct it, or the limits": (y < lower) | (y > upper)}
    if options.transform in ("log", "logit"):
        needs = "above 0" if options.transform == "log" else "strictly between 0 and 1"
        fault = f"must be {needs} for --transform {options.transform}. If it sticks at a limit, give --limits instead"
        faults[fault] = (y <= 0) | ((y >= 1) & (options.transform == "logit"))
    for fault, wrong in faults.items():
        for name in y.columns[wrong.any()]:
            raise UserError(f'{source}, {on_lines(y.index[wrong[name]])}: the output "{name}" {fault}.')


def _say_scales(model: "torchshp.Emulator", outputs: list[str], transform: str) -> None:
    """What the fit chose for itself."""
    assumed = model.runs.domain.assumed_log
    if assumed is not None and assumed.any():
        is_log = assumed.flatten(0, -2).any(0).tolist()
        names = [name for name, own in zip(model.space, is_log, strict=True) if own]
        say(f"On the log scale, since the runs are spread over decades: {quoted(names)}.")
    for scale in ("log", "logit") if transform == "auto" else ():
        if names := [name for name, own in zip(outputs, model.transform.ravel(), strict=True) if own == scale]:
            say(f"Modelled on the {scale} scale, which predicts held-out runs better: {quoted(names)}.")
