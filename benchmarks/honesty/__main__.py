"""How well `emulate`'s intervals cover on each kind of design, and whether the verdict on them is right."""

import argparse
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import gmean

import torchshp
from benchmarks.honesty.designs import DESIGNS
from benchmarks.honesty.simulators import SIMULATORS
from benchmarks.measures import print_header, print_row
from torchshp import validation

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


def judge(fits: pd.DataFrame) -> dict[str, int]:
    """Counts of the trusted fits, of those among them that are bad, of the good fits, and of the trusted good ones."""
    is_trusted = fits.verdict.isin(_TRUSTING)
    is_bad = (fits.coverage < 0.7) | (fits.q2 < 0.5)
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
    options = parser.parse_args()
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
