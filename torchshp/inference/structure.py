"""How θ becomes R and A."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.density import Density
from torchshp.inference.factor import DenseFactor, Factor
from torchshp.inference.layout import Layout
from torchshp.inference.observations import Observations
from torchshp.kernels.base import Correlation, Values, within
from torchshp.kernels.volatility import unconditional
from torchshp.numerics import linalg
from torchshp.numerics.elementary import EPSILON
from torchshp.trends import Trend

SEARCH_FLOOR = 1e-11
"""The least nugget while θ is sought. Below it, rounding noise in the likelihood misleads a line search."""
_KNOT_JITTER = 1e-6


class Matrices(NamedTuple):
    """All that the density takes from θ."""

    correlation: Tensor  # [K, n, n], without the nugget
    nugget: Tensor  # [K]
    loading: Tensor  # [K, J, n]


@dataclass(frozen=True)
class Structure:
    """A model's form without its values: the kernels are read for their form alone."""

    layout: Layout
    trend: Trend
    kernel: Correlation
    latent_kernel: Correlation | None = None

    def correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        """The correlation of Z."""
        return self.kernel.evaluate(within(values, "kernel"), x1, x2, fast=fast)

    def latent_correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        if self.latent_kernel is None:
            raise TypeError("A stationary process has no latent.")
        return self.latent_kernel.evaluate(within(values, "latent.kernel"), x1, x2, fast=fast)

    def tau(self, values: Values) -> Tensor:
        return self.layout.constrained(values, "latent.raw_tau")[..., 0]

    def nugget(self, values: Values) -> Tensor:
        return self.layout.constrained(values, "nugget.raw_nugget")[..., 0]

    def knot_basis(self, values: Values, data: Observations, *, fast: bool) -> tuple[Tensor, Tensor]:
        """The map [K, J, J] from v to the weights of the knots' correlations in h, and the loading A."""
        if data.knots is None or data.knot_active is None:
            empty = data.x.new_zeros(len(data.x), 0, data.x.shape[1])
            return empty[..., :0], empty
        count, used = data.knots.shape[1], data.knot_active[..., None]
        between = self.latent_correlation(values, data.knots, torch.cat([data.knots, data.x], 1), fast=fast) * used
        among = linalg.add_diagonal(between[..., :count] * used.mT, 1 + _KNOT_JITTER - data.knot_active)
        inverse = linalg.invert_lower(torch.linalg.cholesky_ex(among)[0])
        to_weights = inverse * (self.tau(values)[:, None, None] / 2 * used)
        return to_weights, to_weights @ between[..., count:] * data.active[:, None]

    def matrices(self, theta: Tensor, data: Observations, *, fast: bool) -> Matrices:
        values = self.layout.unpack(theta)
        correlation = self.correlation(values, data.x, fast=fast)
        loading = self.knot_basis(values, data, fast=fast)[1]
        return Matrices(correlation, self.nugget(values), loading)

    def factor(self, matrices: Matrices, data: Observations, floor: Tensor | float) -> Factor:
        correlation, nugget = matrices.correlation, matrices.nugget + floor
        if not data.complete:
            correlation = correlation * (data.active[:, :, None] * data.active[:, None])
            correlation.diagonal(dim1=-2, dim2=-1).add_((1 - data.active) * (1 - nugget[:, None]))
        return DenseFactor.of(correlation, nugget)

    def assemble(self, matrices: Matrices, data: Observations, floor: Tensor | float = SEARCH_FLOOR) -> Density:
        counts = torch.ones_like(data.ridge)
        counts[:, -1] = data.df
        return Density(
            self.factor(matrices, data, floor), data.columns, data.ridge, counts, matrices.loading, data.reach
        )

    def density(self, theta: Tensor, data: Observations, nugget: Tensor | None = None, *, fast: bool = True) -> Density:
        """The density at θ, or at θ with another nugget."""
        matrices = self.matrices(theta, data, fast=fast)
        if nugget is None:
            return self.assemble(matrices, data)
        return self.assemble(matrices._replace(nugget=nugget), data, 0.0)

    def floats(self, data: Observations, draws: int = 1) -> int:
        """Roughly the memory that one system needs while it is fitted or drawn from."""
        (n, inputs), columns = data.x.shape[1:], data.columns.shape[1]
        knots = data.num_knots
        return n * n * (3 * inputs + 12) + n * knots * (4 * inputs + 4 * columns) + 12 * draws * columns * (n + columns)


def least_nugget(data: Observations) -> Tensor:
    """About the smallest nugget with which a correlation matrix of that size can be factorised."""
    return EPSILON * data.active.sum(-1)


class Unconditional(Structure):
    """The Gaussian process with an SHP's mean and covariance, whose kriging predictor is the paper's EBLUP."""

    def correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        latent = self.latent_correlation(values, x1, x2, fast=fast)
        return unconditional(super().correlation(values, x1, x2, fast=fast), latent, self.tau(values)[..., None, None])
