"""`torchshp report`: one HTML page, with the verdict first."""

from argparse import Namespace
from pathlib import Path

from torchshp.cli import goals, uncertain
from torchshp.cli.keeping import keep_unless_report
from torchshp.cli.messages import say
from torchshp.cli.validating import validate
from torchshp.files import write_atomically
from torchshp.report import writing
from torchshp.report.page import render
from torchshp.report.record import Record
from torchshp.report.tolerances import Tolerances
from torchshp.tables.format import MAX_RUNS, Format
from torchshp.tables.table import read_table


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    writing.require_few_outputs(record, options.model)
    named = record.members(options.output)
    if options.distributions or options.constraint:
        goals.require_numbers(record, "propagate")
    if options.constraint:
        record.limits_on_model(options.constraint)
    tolerances = Tolerances(uncertain.distributions_for(record, options), options.constraint)
    if options.test:
        table = read_table(options.test, Format.of(options), max_rows=MAX_RUNS)
        method, evidence = writing.from_test(record, table, options.seed)
    else:
        method, evidence = writing.from_own_runs(record, options.folds, options.quick, options.seed, validate)
    shown = named if options.output else writing.least_trusted(evidence)
    say("Drawing the figures ...")
    page = render(record, Path(options.model).name, method, evidence, shown, tolerances, options.seed)
    keep_unless_report(options.out)
    write_atomically(options.out, page.encode())
    say(f"Wrote {options.out}.")
