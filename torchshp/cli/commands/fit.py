"""`torchshp fit`: from a table of runs to a cross-validated emulator."""

import json
import math
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import torchshp
from torchshp.alerts import UserError, listening
from torchshp.cli import limits
from torchshp.cli.keeping import keep_unless_model
from torchshp.cli.messages import say, say_some
from torchshp.findings.finding import Finding
from torchshp.findings.phrases import counted, listed, on_lines, quoted
from torchshp.tables.format import MAX_INPUTS, MAX_RUNS, Format
from torchshp.tables.points import read_bounds
from torchshp.tables.reading import runs_in
from torchshp.tables.runs import TableOfRuns
from torchshp.tables.table import read_table

if TYPE_CHECKING:
    from torchshp.report.record import Record
    from torchshp.report.verdict import Verdict
    from torchshp.validation import Validation

_MOST_VALUES_KEPT = 400_000  # of held-out predictions, in the file's header. `report` works out any more again.


def run(options: Namespace) -> None:
    if options.field and (
        options.noise is not None or options.limits or options.outliers or options.transform in ("log", "logit")
    ):
        raise UserError("--field takes none of --noise, --limits, --outliers and --transform. Leave those out.")
    if options.field and options.related:
        raise UserError("The points of a field are already fitted together. Leave out --related.")
    form = Format.of(options)
    table = read_table(options.runs, form, max_rows=MAX_RUNS)
    results = read_table(options.results, form, prefix="output", max_rows=MAX_RUNS) if options.results else None
    region = read_bounds(options.bounds, form) if options.bounds else None
    noted: list[Finding] = []

    def say_and_keep(findings: Sequence[Finding]) -> None:
        say_some(findings)
        noted.extend(each for each in findings if each.is_about_table)

    with listening(say_and_keep):
        runs = runs_in(table, results, region, options.input, options.output, options.ignore)
    runs = _constrained(runs, options.constraint) if options.constraint else runs
    limits.require_within_limits(runs, options)
    _require_possible(runs.y, (results or table).source, options)
    say(f"Fitting {listed(runs.y)} to {counted(len(runs.x), 'run')} of {listed(runs.x, MAX_INPUTS)} ...")

    from torchshp.cli.validating import validate
    from torchshp.models.success import NOTES
    from torchshp.report import verdict
    from torchshp.report.record import FIELD, Record

    outputs = [FIELD] if options.field else list(runs.y)
    model = _fit(runs, options)
    notes = model.metadata[NOTES] = {
        "outputs": outputs,
        "named": table.has_header,
        "source": Path((results or table).source).name,
        "lines": runs.y.index.tolist(),
        "failed": runs.failed,
        "fixed": runs.fixed,
        "table_findings": [_bearing_on(None if options.field else name, noted) for name in outputs],
    }
    record = Record(model, notes)
    folds = verdict.folds_for(verdict.count_sites(record), len(outputs), options.folds, options.quick)
    result, method = validate(record, folds, options.seed)
    held = verdict.hold_out(record, result, method)
    findings = result.findings if model.batch_shape else [result.findings]
    places = record.places
    verdicts = [verdict.Verdict(name, own, places) for name, own in zip(outputs, findings, strict=True)]
    notes["distrust"] = {each.output: each.headline for each in verdicts if not each.is_trusted}
    if runs.y.size <= _MOST_VALUES_KEPT:
        notes["validation"] = held._asdict()
    if options.out:
        keep_unless_model(options.out)
        model.save(options.out)
    say(f"Saved {options.out}.\n" if options.out else "Not saved: --save keeps the emulator.\n")
    if options.json:
        print(json.dumps(_as_data(record, method, verdicts, result), indent=2, allow_nan=False))
        return
    print(method)
    for each in verdicts:
        print(f"\n{each.output}: {each.headline}")
        print(textwrap.fill(each.reasons, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False))


def _constrained(runs: TableOfRuns, constraints: list[str]) -> TableOfRuns:
    from torchshp.cli import goals
    from torchshp.models.runs import Runs

    space = runs.bounds
    if not isinstance(space, torchshp.Space):
        space = Runs.of(runs.x, [0.0] * len(runs.x), bounds=runs.bounds).domain.as_space()
    return replace(runs, bounds=goals.constrained(space, constraints))


def _fit(runs: TableOfRuns, options: Namespace) -> Any:
    from torchshp.models.traits import Traits

    if options.field:
        return torchshp.emulate_field(runs.x, runs.y, bounds=runs.bounds, seed=options.seed)
    if options.related and runs.y.shape[1] < 2:
        raise UserError("--related needs two or more outputs. Name them with --output.")
    y = runs.y if runs.y.shape[1] > 1 else runs.y.iloc[:, 0]
    chosen = {name: getattr(options, name) for name in ("noise", "transform", "limits", "outliers", "related", "seed")}
    model = torchshp.emulate(runs.x, y, mask=y.notna(), bounds=runs.bounds, **chosen)
    _say_scales(model, list(runs.y), options.transform)
    say_some(Traits(model).remarks_on_sources())
    if options.noise is None and runs.y.groupby([runs.x[name].to_numpy() for name in runs.x]).nunique().max().max() > 1:
        say("Replicates disagree. If the simulator is stochastic, give --noise varying.")
    return model


def _bearing_on(output: str | None, findings: list[Finding]) -> list[Any]:
    """As data, those on the inputs and those on that output. None is a field, which has only its first few."""
    from torchshp.validation.checks import MOST_MARKS_OF_A_FIELD

    marks = [each for each in findings if each.code == "failure_mark"]
    own = [each for each in marks if each.values["name"] == output] if output else marks[:MOST_MARKS_OF_A_FIELD]
    return [each.as_data() for each in (*(each for each in findings if each.code != "failure_mark"), *own)]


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
    from torchshp.models.traits import Traits

    assumed = Traits(model).domain.assumed_log
    if assumed is not None and assumed.any():
        is_log = assumed.flatten(0, -2).any(0).tolist()
        names = [name for name, own in zip(model.space, is_log, strict=True) if own]
        say(f"On the log scale, since the runs are spread over decades: {quoted(names)}.")
    for scale in sorted(set(model.transform.ravel()) - {"identity"}) if transform == "auto" else ():
        if names := [name for name, own in zip(outputs, model.transform.ravel(), strict=True) if own == scale]:
            say(f"Modelled on the {scale} scale, which predicts held-out runs better: {quoted(names)}.")
