"""--distributions and --correlations."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from torchshp.alerts import UserError, note
from torchshp.cli.messages import say, say_if_noisy_is_idle
from torchshp.findings.phrases import counted, quoted
from torchshp.space.joint import Joint
from torchshp.tables.distributions import correlations_in, marginals_in, read_distributions
from torchshp.tables.format import Format
from torchshp.tables.table import Table

if TYPE_CHECKING:
    from torchshp.report.record import Record


def distributions_for(record: "Record", options: Namespace, wanted: Sequence[str] | None = None) -> Joint | None:
    """Those of the `wanted` inputs, or of all, by position."""
    if not options.distributions:
        if options.correlations:
            raise UserError("--correlations needs the inputs' own distributions. Give --distributions too.")
        return None
    wanted = [name for name in record.inputs if name != record.fidelity] if wanted is None else wanted
    table = read_distributions(options.distributions, Format.of(options), wanted)
    columns = {name: column for name in wanted if (column := table.match(name))}
    if columns and not table.match("distribution"):
        named, joint = list(columns), _sample(record, table, columns, options)
    else:
        own = joint_of(marginals_in(table, wanted, record.levels), options)
        named = list(map(str, own.marginals))
        joint = Joint({record.inputs.index(name): own.marginals[name] for name in named}, own.correlation.to_numpy())
    if rest := [name for name in wanted if name not in named]:
        say(f"{table.source} leaves out {quoted(rest)}. Each is taken to be uniform between its bounds.")
    uniform = dict.fromkeys(map(record.inputs.index, rest))
    return Joint(joint.marginals | uniform, block_diag(joint.correlation, np.eye(len(rest))))


def columns_of(joint: Joint) -> list[int]:
    return [column for key in joint.marginals for column in (key if isinstance(key, tuple) else (key,))]


def joint_of(marginals: dict[str, Any], options: Namespace) -> Joint:
    if not options.correlations:
        return Joint(marginals)
    pairs = correlations_in(options.correlations, Format.of(options), list(marginals))
    return Joint(marginals, pairs, measure=options.correlation_measure or "scores")


def _sample(record: "Record", table: Table, columns: dict[str, str], options: Namespace) -> Joint:
    if options.correlations:
        raise UserError(f"{table.source} is a sample, which has its own correlations. Leave out --correlations.")
    if rest := [name for name in table.columns if name not in columns.values()]:
        note("other_columns", source=table.source, names=rest)
    say(f"{table.source} is taken as {counted(len(table), 'sample')} of {quoted(columns)}.")
    return Joint({tuple(map(record.inputs.index, columns)): record.values_in(table, columns)})


def is_dependent(joint: Joint | None) -> bool:
    if joint is None:
        return False
    has_rows = any(isinstance(key, tuple) and len(key) > 1 for key in joint.marginals)
    return has_rows or int((joint.correlation.to_numpy() != 0).sum()) > len(joint.marginals)


def is_one_run(record: "Record", options: Namespace) -> bool:
    say_if_noisy_is_idle(record, options)
    if record.traits.has_noise and not options.noisy:
        say("This is about the mean of many runs. For one run, with the scatter between runs, give --noisy.")
    return options.noisy
