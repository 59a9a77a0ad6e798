"""How well `emulate`'s intervals cover on each kind of design, and whether the verdict on them is right."""

import argparse
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import torchshp
from benchmarks.honesty.designs import DESIGNS
from benchmarks.honesty.simulators import SIMULATORS
from benchmarks.measures import print_header, print_row
from benchmarks.tuning import cases
from torchshp import validation
from torchshp.findings.verdicts import verdict_of

_TEST_POINTS = 400
_TRUSTING = ("sound", "cautious")


def replicates(kind: str, inputs: int, count: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Runs and test points. Each replicate sees its own part of a simulator's box, so a fixed design varies."""
    for name, (size, simulator) in SIMULATORS.items():
        rng = np.random.default_rng(zlib.crc32(f"{kind} {name}".encode()))
        for _ in range(count * (size == inputs)):
            width = rng.uniform(0.6, 1, inputs)
            corner = rng.uniform(0, 1 - width)
            x = DESIGNS[kind][1](inputs, rng)
            x_test = rng.random((_TEST_POINTS, inputs))
            yield x, simulator(corner + width * x), x_test, simulator(corner + width * x_test)


def measure(kind: str, inputs: int, count: int) -> pd.DataFrame:
    """A row for each fit."""
    x, y, x_test, y_test = map(np.stack, zip(*replicates(kind, inputs, count), strict=True))
    plain = torchshp.GPModel(x, y)
    plain.fit()
    model = torchshp.emulate(x, y)
    ours, theirs = (validation.score(each.predict(x_test), y_test) for each in (model, plain))
    columns = {"coverage": ours.coverage, "q2": ours.q2, "crps": ours.crps / theirs.crps, "plain": theirs.coverage}
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    return table.assign(kind=kind, verdict=validation.cross_validate(model).verdict)


def measure_table(case: cases.Case) -> dict[str, object]:
    """The row of one fit to real runs. Its second verdict is the one that it gets once its inputs are declared."""
    model = torchshp.emulate(case.x, case.y)
    scores = validation.score(model.predict(case.x_test, noisy=True), case.y_test)
    findings = validation.cross_validate(model).findings
    declared = [each for each in findings if not each.code.startswith("derived_input")]
    row = {"kind": case.group, "coverage": float(scores.coverage), "q2": float(scores.q2)}
    return row | {"verdict": verdict_of(findings), "declared": verdict_of(declared)}


def _print_tables(folder: Path) -> None:
    chosen = [case for case in cases.tables(folder, 1) if case.group != "sweeps"]
    fits = pd.DataFrame(map(measure_table, chosen))
    print_header("Real tables", "Fits", "Coverage", "Trusted but bad", "Good and trusted")
    groups = [*fits.groupby("kind"), ("All", fits), ("All, with declared inputs", fits.assign(verdict=fits.declared))]
    for name, own in groups:
        counts = judge(own, least_coverage=0.8)
        verdicts = f"{counts['wrongly']} of {counts['trusted']}", f"{counts['rightly']} of {counts['good']}"
        print_row([name, len(own), float(own.coverage.mean()), *verdicts])


def judge(fits: pd.DataFrame, least_coverage: float = 0.7) -> dict[str, int]:
    """Counts of the trusted fits, of those among them that are bad, of the good fits, and of the trusted good ones."""
    is_trusted = fits.verdict.isin(_TRUSTING)
    is_bad = (fits.coverage < least_coverage) | (fits.q2 < 0.5)
    is_good = (fits.coverage > 0.9) & (fits.q2 > 0.95)
    marks = {"trusted": is_trusted, "wrongly": is_trusted & is_bad, "good": is_good, "rightly": is_good & is_trusted}
    return {name: int(each.sum()) for name, each in marks.items()}


def _print_summary(name: str, fits: pd.DataFrame) -> None:
    counts = judge(fits)
    intervals = fits.coverage.mean(), (fits.coverage < 0.7).mean(), gmean(fits.crps), fits.plain.mean()
    verdicts = f"{counts['wrongly']} of {counts['trusted']}", f"{counts['rightly']} of {counts['good']}"
    print_row([name, len(fits), *map(float, intervals), *verdicts])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=2, help="of each simulator")
    parser.add_argument("--tables", type=Path, help="a folder of real runs, as for the tuning, to use instead")
    options = parser.parse_args()
    if options.tables:
        _print_tables(options.tables)
        return
    print_header(
        "Design", "Fits", "Coverage", "Under 70%", "CRPS", "GP's coverage", "Trusted but bad", "Good and trusted"
    )
    tables = []
    for kind in options.designs:
        sizes = sorted({size for size, _ in SIMULATORS.values()}.intersection(DESIGNS[kind][0]))
        tables.append(pd.concat([measure(kind, inputs, options.replicates) for inputs in sizes]))
        _print_summary(kind, tables[-1])
    _print_summary("All", pd.concat(tables))


if __name__ == "__main__":
    main()
