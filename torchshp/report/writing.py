"""From a model to the evidence on each of its outputs, and from that to a file."""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchshp import data
from torchshp.alerts import UserError, listening, warn
from torchshp.files import write_atomically
from torchshp.findings.finding import Finding
from torchshp.findings.verdicts import rank
from torchshp.models.surrogate import Refittable
from torchshp.report import trial, verdict
from torchshp.report.evidence import Evidence
from torchshp.report.record import Record
from torchshp.tables.format import MAX_OUTPUTS, Format
from torchshp.tables.table import Table, read_table
from torchshp.validation import Validation

_MOST_IN_FULL = 12


def write_report(
    model: Refittable,
    path: str | os.PathLike[str],
    *,
    outputs: str | Sequence[str] = (),
    folds: int | None = None,
    quick: bool = False,
    test: str | os.PathLike[str] | None = None,
    distributions: Any = None,
    limits: str | Sequence[str] = (),
    title: str = "Emulator",
    seed: int = 0,
) -> dict[str, tuple[Finding, ...]]:
    """Write the page of `torchshp report`, and return the findings on each output. It needs the `cli` extra.

    Args:
        model: A fitted model. One that the command fitted has its cross-validation already.
        path: The HTML file, which is replaced if it exists.
        outputs: The names of those to show in full. The default is up to 12, the least trusted first.
        folds: Cross-validate with this many refits. The default is 10, for 8 to 200 runs, and otherwise `quick`.
        quick: Leave out one run at a time, with no refit.
        test: A table of other runs to judge it by, in place of cross-validation. Runs that are left out are warned of.
        distributions: Those of the inputs, as for `analysis.propagate`. The page then shows the spread of each output.
        limits: Such as `["gain >= 75"]`. The page then shows the yield.
        title: The page's heading.
        seed: Of every random choice.
    """
    if (folds is not None) + data.require_flag(quick, "quick") + (test is not None) > 1:
        raise ValueError("folds, quick and test are three ways to judge the model. Give at most one.")
    if not Path(path).absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    try:
        from torchshp.report.page import render
        from torchshp.report.tolerances import Tolerances
    except ModuleNotFoundError as error:
        raise ImportError(f'The report needs {error.name}. Run `pip install ".[cli]"` in the checkout.') from error
    if not isinstance(model, Refittable) or not model.is_fitted:
        raise ValueError(
            f"write_report takes a fitted model, and this {type(model).__name__} is not one. Fit it first."
        )
    own: Any = model
    record = Record.of(own if model.x.device.type == "cpu" else copy.deepcopy(own).cpu(), "The model")
    require_few_outputs(record, "The model")
    named = record.members([outputs] if isinstance(outputs, str) else outputs) if outputs else []
    if test is None:
        method, evidence = from_own_runs(
            record, None if folds is None else data.require_count(folds, "folds", 2), quick, seed
        )
    else:
        with listening(_warn_of):
            method, evidence = from_test(record, read_table(os.fspath(test), Format()), seed)
    tolerances = Tolerances(distributions, [limits] if isinstance(limits, str) else limits)
    page = render(record, title, method, evidence, named or least_trusted(evidence), tolerances, seed)
    write_atomically(path, page.encode())
    return {each.verdict.output: each.verdict.findings for each in evidence}


def _warn_of(findings: Sequence[Finding]) -> None:
    for finding in findings:
        warn(str(finding))


def require_few_outputs(record: Record, name: str) -> None:
    if len(record.outputs) > MAX_OUTPUTS:
        raise UserError(
            f"{name} holds a batch of {len(record.outputs):,}, and a report takes at most {MAX_OUTPUTS:,}. "
            "Fit fewer at a time."
        )


def least_trusted(evidence: list[Evidence]) -> list[int]:
    return sorted(sorted(range(len(evidence)), key=lambda k: rank(evidence[k].verdict.word))[:_MOST_IN_FULL])


def from_own_runs(
    record: Record, folds: int | None, quick: bool, seed: int, validate: Callable[..., Any] = verdict.validate
) -> tuple[str, list[Evidence]]:
    """How the runs were predicted, and the evidence. `validate` is called unless the record has kept its result."""
    if (kept := record.notes.get("validation")) and not (folds or quick):
        held = verdict.HeldOut(**kept)
    else:
        folds = verdict.folds_for(verdict.count_sites(record), len(record.outputs), folds, quick)
        held = verdict.hold_out(record, *validate(record, folds, seed))
    places = record.places or [f"at index {run}" for run in range(record.model.x.shape[-2])]
    return held.method, _evidence(record, verdict.restore(record, held), record.flat(record.model.x), places)


def from_test(record: Record, table: Table, seed: int) -> tuple[str, list[Evidence]]:
    found = trial.on_table(record, table, seed)
    results = verdict.restore(record, verdict.hold_out(record, found.result, found.method), found.result)
    return found.method, _evidence(record, results, [found.x] * len(results), found.places)


def _evidence(record: Record, results: list[Validation], designs: Any, places: list[str]) -> list[Evidence]:
    each = zip(record.outputs, results, designs, strict=True)
    return [Evidence(verdict.Verdict(name, own.findings, places), own, x, places) for name, own, x in each]
