"""What `fit` refuses as too large, and how long it expects the rest to take."""

from argparse import Namespace

from torchshp.alerts import UserError
from torchshp.findings.phrases import counted
from torchshp.tables.format import MAX_EXACT_RUNS, MAX_INPUTS, MAX_OUTPUTS, MAX_POINTS
from torchshp.tables.runs import TableOfRuns

_COMPONENTS = 10  # of a typical field
_LONG = 20  # seconds


def count_sites(runs: TableOfRuns, options: Namespace) -> int:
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
    if (sites := count_sites(runs, options)) > MAX_EXACT_RUNS:
        for option in (option for option, is_given in exact.items() if is_given):
            raise UserError(
                f"There are {sites:,} runs at different inputs, and with {option} the limit is {MAX_EXACT_RUNS:,}. "
                f"Give a sample of them, or leave out {option}."
            )


def seconds(runs: TableOfRuns, options: Namespace, folds: int | None) -> float:
    """A rule of thumb for one core, which is usually within a factor of three."""
    sites, inputs = count_sites(runs, options), runs.x.shape[1]
    is_exact = options.noise is not None or options.limits
    dense = min(sites, 400)
    each = (0.1 + (dense / 150) ** 2.3) * (1 + inputs / 8)
    each += (sites > 400) * (150 * (sites / 1000) ** 2.5 if is_exact else 0.02 * sites * (1 + inputs / 16))
    each *= 1 + 5 * options.related  # A model of twice the runs is fitted too.
    members = _COMPONENTS if options.field else runs.y.shape[1]
    return 2 + each * members * (1 + 0.8 * min(folds or 0, sites)) + 5e-6 * runs.y.size


def remark_on_time(seconds: float) -> str:
    """A sentence, unless the wait is short."""
    if seconds < _LONG:
        return ""
    if seconds < 90:
        return "That will take roughly a minute."
    size, unit = (60, "minute") if seconds < 90 * 60 else (3600, "hour")
    return f"That will take roughly {counted(int(float(f'{seconds / size:.1g}')), unit)}."
