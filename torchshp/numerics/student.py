"""Student's t distribution, differentiable and on any device.

torch has no incomplete beta function. The lower tail is smooth in asinh|t|, so SciPy's values and slopes are
tabulated there once for each number of degrees of freedom, and cubics interpolate them to about 1e-11.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchshp.numerics.elementary import exp

_SPACING = 1 / 256
_CELLS = 30 * 256


@lru_cache(maxsize=64)
def _cubics(df: float) -> np.ndarray:
    """[cells, 4] coefficients of the tail probability in the position within each cell."""
    nodes = np.arange(_CELLS + 1) * _SPACING
    tail = stats.t.sf(np.sinh(nodes), df)
    slope = -stats.t.pdf(np.sinh(nodes), df) * np.cosh(nodes) * _SPACING
    return hermite_cubics(tail, slope)


def hermite_cubics(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[cells, 4] coefficients of the cubics with those values and slopes at the ends of cells of unit width."""
    rise = np.diff(values)
    left = slopes[:-1]
    right = slopes[1:]
    return np.stack([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], -1)


class _Tables(NamedTuple):
    distinct: list[float]  # degrees of freedom
    log_peak: np.ndarray  # the log density at zero, for each
    which: Tensor  # each entry's place among them


class StudentT:
    """Standard t distributions whose degrees of freedom, `df`, broadcast against every argument."""

    def __init__(self, df: Tensor, tables: _Tables | None = None) -> None:
        self.df = df
        if tables is None:
            distinct, which = df.unique(return_inverse=True)
            tables = _Tables(distinct.tolist(), stats.t.logpdf(0, distinct.tolist()), which)
        self._distinct, self._log_peak, self._which = tables

    def take(self, rows: Tensor) -> "StudentT":
        """The distributions in the chosen rows of `df`."""
        return StudentT(self.df[rows], _Tables(self._distinct, self._log_peak, self._which[rows]))

    def _spread(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.df.device)[self._which]

    def log_density(self, t: Tensor) -> Tensor:
        return self._spread(self._log_peak) - (self.df + 1) / 2 * (t.square() / self.df).log1p()

    def density(self, t: Tensor) -> Tensor:
        return exp(self.log_density(t))

    def cdf(self, t: Tensor) -> Tensor:
        table = torch.as_tensor(np.concatenate([_cubics(df) for df in self._distinct]), device=t.device)
        negative = t < 0
        size = torch.where(negative, -t, t).clamp_max(1e12)
        position = (size + torch.hypot(size, size.new_ones(()))).log() / _SPACING
        cell = position.detach().nan_to_num(0.0).long()
        within = position - cell
        a, b, c, d = table[cell + self._which * _CELLS].unbind(-1)
        tail = torch.addcmul(a, within, torch.addcmul(b, within, torch.addcmul(c, within, d))).clamp_min(0)
        return torch.where(negative, tail, 1 - tail)

    def quantile(self, probability: float) -> Tensor:
        return self._spread(stats.t.ppf(probability, self._distinct))

    def radius(self, uniform: Tensor) -> Tensor:
        """sqrt(df / χ²) at the given quantiles of χ²: the factor that turns a normal draw into a t draw."""
        squares = stats.chi2.ppf(uniform.clamp(1e-15, 1 - 1e-15).cpu().numpy(), self.df.cpu().numpy())
        return (self.df / torch.as_tensor(squares, device=uniform.device)).sqrt()
