"""Scores that need only a mean and a variance, so that every library is judged alike, and the printing of tables."""

from collections.abc import Iterable

import numpy as np
from scipy import stats


def scores(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, np.ndarray]:
    """RMSE and the normal CRPS in units of y's standard deviation, and the coverage of mean ± 1.96 sd."""
    error, std = y - mean, np.sqrt(variance.clip(1e-200))
    z = error / std
    crps = error * (2 * stats.norm.cdf(z) - 1) + std * (2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {
        "rmse": np.sqrt(np.square(error).mean(-1)) / y.std(),
        "crps": crps.mean(-1) / y.std(),
        "coverage": (abs(z) < stats.norm.ppf(0.975)).mean(-1),
    }


def print_header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def print_row(cells: Iterable[object]) -> None:
    """A Markdown row, with floats to three digits."""
    words = [f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(words)} |", flush=True)
