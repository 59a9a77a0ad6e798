"""What `fit` refuses as too large."""

from argparse import Namespace

from torchshp.alerts import UserError
from torchshp.tables.format import MAX_EXACT_RUNS, MAX_INPUTS, MAX_OUTPUTS, MAX_POINTS
from torchshp.tables.runs import TableOfRuns


def _count_sites(runs: TableOfRuns, options: Namespace) -> int:
    """The runs that the cost follows. Replicates count once if their noise is to be learnt."""
    is_merged = isinstance(options.noise, str) and not options.limits
    return len(runs.x.drop_duplicates() if is_merged else runs.x)


def require_within_limits(runs: TableOfRuns, options: Namespace) -> None:
    inputs, outputs = runs.x.shape[1], runs.y.shape[1]
    if inputs > MAX_INPUTS:
        raise UserError(f"There are {inputs:,} inputs, and the limit is {MAX_INPUTS}. Choose some with --input.")
    if outputs > (limit := MAX_POINTS if options.field else MAX_OUTPUTS):
        hint = "" if options.field else ", or give --field if they are one curve"
        raise UserError(f"There are {outputs:,} outputs, and the limit is {limit:,}. Choose some with --output{hint}.")
    exact = {"--noise": options.noise is not None, "--limits": options.limits, "--field": options.field}
    if (sites := _count_sites(runs, options)) > MAX_EXACT_RUNS:
        for option in (option for option, is_given in exact.items() if is_given):
            raise UserError(
                f"There are {sites:,} runs at different inputs, and with {option} the limit is {MAX_EXACT_RUNS:,}. "
                f"Give a sample of them, or leave out {option}."
            )
