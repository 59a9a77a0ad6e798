"""How well some columns explain another, by regressions that are quick enough to try on every column."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

import torchshp

_MOST_ROWS = 120
_FEWEST_ROWS = 6
_LEAST_SHARE_OF_WEIGHT = 0.01
_HEAVY_TAILS = 3.0


class Explanation(NamedTuple):
    """What a regression makes of a column.

    Attributes:
        share: Of its variance, that is predicted when each run is left out in turn.
        chance: Roughly, the probability of so good a fit to a column that has nothing to do with the others.
        by: The positions of the columns that it rests on, the weightiest first.
    """

    share: float
    chance: float
    by: list[int]


class _Process(NamedTuple):
    """What a Gaussian process makes of a column."""

    log_likelihood: float  # measured from that of pure noise
    share: float
    weights: np.ndarray  # of each input's squared distance


NOTHING = Explanation(0.0, 1.0, [])


def explain(pairs: list[tuple[np.ndarray, np.ndarray]], significance: float) -> list[Explanation]:
    """For each pair, the best account of y [n] by x [n, d] that is too good to be chance."""
    scales = _standard, _logarithms, _ranks
    best = [_best([_linear(scale(x), scale(y)) for scale in scales], significance) for x, y in pairs]
    samples = {k: _of_distinct_values(*pair) for k, pair in enumerate(pairs) if best[k].share <= 0.99}
    for k, found in _smooth(samples).items():
        x, y = pairs[k]
        if found.chance < significance:
            distinct = np.unique(np.column_stack([x[:, found.by], y]), axis=0, return_index=True)[1]
            if len(distinct) < len(y):
                again = _smooth({k: _sample(x, y, distinct)}).get(k, NOTHING)
                found = min(found, again, key=lambda each: each.share)
            best[k] = _best([best[k], found], significance)
    return best


def chance_of_no_effect(x: np.ndarray, column: np.ndarray, y: np.ndarray) -> float:
    """The p-value of the hypothesis that y does not depend on `column` once x is known.

    It is the lesser of two, doubled: that of a t-test in a linear regression, and that of the likelihood ratio
    of Gaussian processes with and without the column.
    """
    if np.ptp(y) == 0:
        return 1.0
    both = np.column_stack([x, column])
    inputs, output = _sample(both, y, np.arange(len(y)))
    # A column of zeros has no effect, and gives both models one shape.
    without, including = _fit([(inputs * np.append(np.ones(x.shape[1]), 0), output), (inputs, output)])
    gain = including.log_likelihood - without.log_likelihood
    chance = float(stats.chi2.sf(2 * gain, 1))
    # A straight line is a fair test only where a curve through x alone has not accounted for y already.
    if without.share < 0.9:
        chance = min(chance, _chance_of_slope(_tamed(both), _tamed(y)))
    return min(1.0, 2 * chance)


def _best(found: list[Explanation], significance: float) -> Explanation:
    return max((each for each in found if each.chance < significance), key=lambda each: each.share, default=NOTHING)


def _standard(values: np.ndarray) -> np.ndarray:
    values = values / np.maximum(np.abs(values).max(0), np.finfo(float).tiny)  # so that no square overflows
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-14, spread, np.inf)


def _logarithms(values: np.ndarray) -> np.ndarray:
    return _standard(np.where((values > 0).all(0), np.log(np.where(values > 0, values, 1)), values))


def _ranks(values: np.ndarray) -> np.ndarray:
    return _standard(stats.rankdata(values, axis=0))


def _tamed(values: np.ndarray) -> np.ndarray:
    """Standardised, with ranks for any column that a few extreme values would dominate."""
    plain = _standard(values)
    heavy = (np.abs(plain).max(0) > _HEAVY_TAILS) | (np.abs((plain**3).mean(0)) > 1.2)
    return np.where(heavy, _ranks(values), plain)


def _sample(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
    return _tamed(x[rows]), _tamed(y[rows])


def _least_squares(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The residuals, the leverages and the degrees of freedom left, for centred columns."""
    basis = linalg.orth(x, rcond=1e-9) if x.size else x
    return y - basis @ (basis.T @ y), (basis**2).sum(1) + 1 / len(y), len(y) - basis.shape[1] - 1


def _chance_of_slope(x: np.ndarray, y: np.ndarray) -> float:
    """For the last column of x."""
    before, _, freedom_before = _least_squares(x[:, :-1], y)
    after, _, freedom = _least_squares(x, y)
    if freedom < 1 or freedom == freedom_before or before @ before < 1e-18:
        return 1.0
    return float(stats.beta.cdf(after @ after / (before @ before), freedom / 2, 0.5))


def _linear(x: np.ndarray, y: np.ndarray) -> Explanation:
    """By forward selection, which works even with more columns than runs."""
    count, width = x.shape
    best = NOTHING
    chosen: list[int] = []
    rest = x
    residuals = y
    leverages = np.full(count, 1 / count)
    choices = 1.0
    while len(chosen) < min(width, count - 3) and residuals @ residuals > 1e-9 * count:
        lengths = np.linalg.norm(rest, axis=0)
        directions = rest / np.where(lengths > 1e-6, lengths, np.inf)
        gains = (residuals @ directions) ** 2
        if gains.max() < 2 * (residuals @ residuals) / count:  # Akaike's criterion
            break
        choices *= (width - len(chosen)) / (len(chosen) + 1)
        chosen.append(int(gains.argmax()))
        direction = directions[:, chosen[-1]]
        residuals = residuals - direction * (direction @ residuals)
        rest = rest - np.outer(direction, direction @ rest)
        leverages = leverages + direction**2
        share = 1 - np.mean((residuals / np.maximum(1 - leverages, 1e-9)) ** 2)
        chance = choices * stats.beta.cdf(np.mean(residuals**2), (count - len(chosen) - 1) / 2, len(chosen) / 2)
        if share > best.share + 0.002:
            best = Explanation(float(share), float(chance), list(chosen))
    return best


def _of_distinct_values(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs that share a value would give each other away, so only one of them is in the sample."""
    rows = np.random.default_rng(0).permutation(len(y))
    firsts = rows[np.unique(y[rows], return_index=True)[1]]
    return _sample(x, y, firsts if len(firsts) >= min(len(y) / 2, 30) else rows)


def _smooth(samples: dict[int, tuple[np.ndarray, np.ndarray]]) -> dict[int, Explanation]:
    """By a Gaussian process, for those samples that are large enough and vary."""
    samples = {k: (x, y) for k, (x, y) in samples.items() if x.size and len(y) >= _FEWEST_ROWS and np.ptp(y) > 0}
    found = {}
    for k, fit in zip(samples, _fit(list(samples.values())) if samples else (), strict=True):
        by = [int(j) for j in np.argsort(-fit.weights) if fit.weights[j] > _LEAST_SHARE_OF_WEIGHT * fit.weights.max()]
        found[k] = Explanation(fit.share, float(stats.chi2.sf(2 * fit.log_likelihood, len(fit.weights))), by)
    return found


def _fit(samples: list[tuple[np.ndarray, np.ndarray]]) -> list[_Process]:
    """To standardised columns, as one batch."""
    counts = np.array([len(y) for _, y in samples])
    mask = np.arange(counts.max()) < counts[:, None]
    x, y = (np.zeros((*mask.shape, *each.shape[1:])) for each in samples[0])
    x[mask], y[mask] = map(np.concatenate, zip(*samples, strict=True))
    model = torchshp.GPModel(x, y, mask=mask, trend="zero", noise="estimate")
    model.fit(starts=1, max_steps=30, tolerance=0.01)
    of_noise = special.gammaln(counts / 2) - counts / 2 * np.log(np.pi * counts)
    gains = model.log_marginal_likelihood().numpy(force=True) - of_noise
    shares = 1 - np.mean((y - model.leave_one_out().mean.numpy(force=True)) ** 2, -1, where=mask)
    weights = np.where(np.ptp(x, 1) > 0, model.lengthscale.numpy(force=True) ** -2.0, 0)
    return list(map(_Process, gains.tolist(), shares.tolist(), weights))
