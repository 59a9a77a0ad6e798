"""How well some columns explain another, by regressions that are quick enough to try on every column."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

_MOST_ROWS = 120
_FEWEST_ROWS = 6
_ITERATIONS = 30
_LOG_WEIGHTS = (-12.0, 1.5)  # of an input's squared distance, in standard deviations
_LOG_NOISE = (-12.0, 4.0)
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
    """A fitted Gaussian process. `parameters` are the logarithms of each column's weight and of the noise."""

    log_likelihood: float
    parameters: np.ndarray


NOTHING = Explanation(0.0, 1.0, [])


def explain(x: np.ndarray, y: np.ndarray, significance: float) -> Explanation:
    """The best account of y [n] by x [n, d] that is too good to be chance."""
    found = [_linear(scale(x), scale(y)) for scale in (_standard, _logarithms, _ranks)]
    best = _best(found, significance)
    return best if best.share > 0.99 else _best([best, _smooth(x, y)], significance)


def chance_of_no_effect(x: np.ndarray, column: np.ndarray, y: np.ndarray) -> float:
    """The p-value of the hypothesis that y does not depend on `column` once x is known.

    It is the lesser of two, doubled: that of a t-test in a linear regression, and that of the likelihood ratio
    of Gaussian processes with and without the column.
    """
    if np.ptp(y) == 0:
        return 1.0
    both = np.column_stack([x, column])
    rows = _sample(np.arange(len(y)))
    inputs = _tamed(both[rows])
    output = _tamed(y[rows])
    without = _fit(inputs[:, :-1], output)
    starts = [np.insert(without.parameters, -1, weight) for weight in (-8.0, -3.0, 1.0)]
    fits = [_fit(inputs, output), *(_fit(inputs, output, start) for start in starts)]
    including = max(fits, key=lambda fit: fit.log_likelihood)
    again = _fit(inputs[:, :-1], output, np.delete(including.parameters, -2))
    gain = including.log_likelihood - max(without.log_likelihood, again.log_likelihood)
    chance = float(stats.chi2.sf(2 * gain, 1))
    # A straight line is a fair test only where a curve through x alone has not accounted for y already.
    if _left_out_share(inputs[:, :-1], output, without.parameters) < 0.9:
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


def _sample(rows: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]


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


def _smooth(x: np.ndarray, y: np.ndarray) -> Explanation:
    """By a Gaussian process. Runs that share a value would give each other away, so only one of them is used."""
    rows = np.random.default_rng(0).permutation(len(y))
    firsts = rows[np.unique(y[rows], return_index=True)[1]]
    found = _smooth_on(x, y, firsts if len(firsts) >= min(len(y) / 2, 30) else rows)
    if not found.by:
        return found
    distinct = np.unique(np.column_stack([x[:, found.by], y]), axis=0, return_index=True)[1]
    if len(distinct) == len(y):
        return found
    return min(found, _smooth_on(x, y, distinct), key=lambda each: each.share)


def _smooth_on(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> Explanation:
    rows = _sample(rows)
    if len(rows) < _FEWEST_ROWS or np.ptp(y[rows]) == 0:
        return NOTHING
    inputs = _tamed(x[rows])
    output = _tamed(y[rows])
    fit = _fit(inputs, output)
    if x.shape[1] <= 6:  # where a rapid variation could be seen at all
        rapid = _fit(inputs, output, np.append(np.zeros(x.shape[1]), -4.0))
        fit = max(fit, rapid, key=lambda each: each.log_likelihood)
    weights = np.exp(fit.parameters[:-1])
    by = [int(j) for j in np.argsort(-weights) if weights[j] > _LEAST_SHARE_OF_WEIGHT * weights.max()]
    chance = float(stats.chi2.sf(2 * fit.log_likelihood, x.shape[1]))
    return Explanation(_left_out_share(inputs, output, fit.parameters), chance, by)


def _covariance(x: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matérn 5/2 with noise, and its derivative by the squared distance."""
    scaled = x * np.exp(parameters[:-1] / 2)
    squares = (scaled**2).sum(1)
    distance = np.sqrt(5 * np.maximum(squares[:, None] + squares - 2 * scaled @ scaled.T, 0))
    decay = np.exp(-distance)
    covariance = (1 + distance + distance**2 / 3) * decay + np.exp(parameters[-1]) * np.eye(len(x))
    return covariance, -5 / 6 * (1 + distance) * decay


def _left_out_share(x: np.ndarray, y: np.ndarray, parameters: np.ndarray) -> float:
    precision = linalg.inv(_covariance(x, parameters)[0])
    return float(1 - np.mean((precision @ y / np.diag(precision)) ** 2))


def _fit(x: np.ndarray, y: np.ndarray, start: np.ndarray | None = None) -> _Process:
    """By maximum likelihood, which is measured from that of pure noise."""
    count, width = x.shape

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        covariance, slope = _covariance(x, parameters)
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(factor, lower=True)[0]
        precision = lower + np.tril(lower, -1).T
        weights = precision @ y
        variance = max(y @ weights / count, 1e-300)
        excess = (precision - np.outer(weights, weights) / variance) / 2
        pull = excess * slope
        by_column = 2 * (pull.sum(1) @ x**2 - (x * (pull @ x)).sum(0))
        gradient = np.append(by_column, np.trace(excess)) * np.exp(parameters)
        return count / 2 * np.log(variance) + np.log(np.diag(factor)).sum(), gradient

    if start is None:
        start = np.append(np.full(width, -np.log(4 * max(width, 1))), -3.0)
    limits = [_LOG_WEIGHTS] * width + [_LOG_NOISE]
    options = {"maxiter": _ITERATIONS, "ftol": 1e-4}
    result = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return _Process(-float(result.fun), result.x)
