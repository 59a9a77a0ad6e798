"""Derive `emulate`'s policy again, score it with whole simulators left out, and show what each part is worth."""

import argparse
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import pandas as pd
import torch

from benchmarks.measures import print_header, print_row
from benchmarks.tuning import cases, objective
from benchmarks.tuning.objective import Outcome
from benchmarks.tuning.records import Corpus, collect
from torchshp.models.auto.candidates import NAMES
from torchshp.models.auto.policy import DEFAULT, Policy

PARTS = {
    "weights by the evidence": {"least_gain": 0.0, "sharpness": 0.0},
    "the least gain": {"least_gain": 0.0},
    "doubt of few levels": {"levels_needed": 1e-9},
    "the discount of excess precision": {"discount": 0.0},
    "the prior odds": {"burden_penalty": 0.0},
    "inflation": {"log_inflation": 0.0, "inflation_alone": 0.0, "inflation_scarce": 0.0},
    "the unexplored term": {"unexplored_share": 0.0, "wide_gaps": 1.0},
    "the terms between levels": {"between_levels_share": 0.0},
    "growth beyond the runs": {"growth": 0.0},
}
"""The values that remove each part."""


def ablations(corpus: Corpus, policy: Policy) -> Iterator[tuple[str, Outcome]]:
    """The other constants are tuned again without each part."""
    for name, values in PARTS.items():
        yield name, objective.evaluate(corpus.records, objective.tune(corpus, replace(policy, **values), held=values))
    for column, name in enumerate(NAMES):
        evidence = corpus.records.evidence.index_fill(1, torch.tensor(column), -1e200)
        without = corpus._replace(records=corpus.records._replace(evidence=evidence))
        yield f"the {name} model", objective.evaluate(without.records, objective.tune(without, policy))


def _print_change(name: str, corpus: Corpus, outcome: Outcome, base: Outcome) -> None:
    table = pd.DataFrame({"ratio": (outcome.crps / base.crps).log(), "coverage": outcome.coverage})
    means = table.groupby(corpus.groups, sort=False).mean()
    cells = [f"{torch.e**ratio:.2f}, {coverage:.2f}" for ratio, coverage in means.itertuples(index=False)]
    worst = (outcome.crps / base.crps).max()
    print_row([name, f"{(outcome.loss - base.loss) @ corpus.importance:+.3f}", float(worst), *cells])


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if name not in asdict(DEFAULT):
        raise argparse.ArgumentTypeError(f"{name!r} is not a constant of the policy: {', '.join(asdict(DEFAULT))}.")
    return name, float(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=cases.tables.__doc__)
    parser.add_argument("--splits", type=int, default=2, help="of each table at each size (default: 2)")
    parser.add_argument("--replicates", type=int, default=3, help="of each formula and design (default: 3)")
    parser.add_argument("--folds", type=int, default=5, help="of simulators (default: 5)")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--records", type=Path, help="a file that keeps the fits' records for the next time")
    parser.add_argument(
        "--vary",
        type=_setting,
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="score another value of a constant that acts on the fits, and so needs them all again",
    )
    options = parser.parse_args()
    if not (tables := list(cases.tables(options.folder, options.splits))):
        parser.error(f"{options.folder} holds no CSV file.")
    chosen = [*tables, *cases.formulas(options.replicates), *cases.designs(options.replicates)]
    corpus = collect(chosen, DEFAULT, options.jobs, options.records)

    policy = objective.tune(corpus, DEFAULT)
    print_header("Constant", "Present", "Tuned")
    for name in objective.TUNED:
        print_row([name, getattr(DEFAULT, name), getattr(policy, name)])

    print("\nEach group has its CRPS over that of the tuned policy, and its coverage. The worst fit has that ratio.")
    print_header("Policy", "Change in loss", "Worst fit", *dict.fromkeys(corpus.groups))
    show = partial(_print_change, corpus=corpus, base=objective.evaluate(corpus.records, policy))
    show("tuned", outcome=objective.evaluate(corpus.records, policy))
    show("present", outcome=objective.evaluate(corpus.records, DEFAULT))
    show("simulators left out", outcome=objective.left_out(corpus, DEFAULT, options.folds))
    for name, outcome in ablations(corpus, policy):
        show(f"without {name}", outcome=outcome)
    for name, value in options.vary:
        varied = replace(policy, **{name: value})
        show(f"{name} = {value:g}", outcome=objective.evaluate(collect(chosen, varied, options.jobs).records, varied))


if __name__ == "__main__":
    main()
