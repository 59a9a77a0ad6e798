"""How θ becomes R and A."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp.inference.density import Density
from torchshp.inference.estimator import Estimator
from torchshp.inference.factor import DenseFactor
from torchshp.inference.layout import Layout
from torchshp.inference.noise import NoisyDensity
from torchshp.inference.observations import Observations
from torchshp.inference.vecchia import VecchiaFactor
from torchshp.kernels import derivatives
from torchshp.kernels.base import Correlation, Values, within
from torchshp.kernels.separable import SeparableKernel
from torchshp.kernels.volatility import unconditional
from torchshp.numerics import linalg
from torchshp.numerics.elementary import EPSILON
from torchshp.trends import Trend

SEARCH_FLOOR = 1e-11
"""The least nugget while θ is sought. Below it, rounding noise in the likelihood misleads a line search."""
_KNOT_JITTER = 1e-6


class Matrices(NamedTuple):
    """All that the density takes from θ."""

    correlation: Tensor  # [K, n, n], without the nugget. Vecchia's factor never forms it, and has θ here.
    nugget: Tensor  # [K]
    loading: Tensor  # [K, J, n]
    slope: Tensor | None = None  # [K, J, n], with gradients
    noise_ratio: Tensor | None = None  # [K], with noise: from `Observations.noise` to variances over σ²


@dataclass(frozen=True)
class Structure:
    """A model's form without its values: the kernels are read for their form alone."""

    layout: Layout
    trend: Trend
    kernel: Correlation
    estimator: Estimator
    known_noise: bool
    latent_kernel: Correlation | None = None
    mode_knots: int | None = None  # of a latent of full rank

    def correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        """The correlation of Z."""
        return self.kernel.evaluate(within(values, "kernel"), x1, x2, fast=fast)

    def latent_correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        if self.latent_kernel is None:
            raise TypeError("A stationary process has no latent.")
        return self.latent_kernel.evaluate(within(values, "latent.kernel"), x1, x2, fast=fast)

    def gram(self, theta: Tensor, x: Tensor) -> Tensor:
        """The correlation of Z among points, by the fast route."""
        return self.correlation(self.layout.unpack(theta), x, fast=True)

    def relevance(self, theta: Tensor, data: Observations) -> Tensor:
        """[B, 1, d]: how fast the correlation falls along each input. It is 1/lengthscale for any kernel and warp."""
        points, values = data.x[:, :64, None], self.layout.unpack(theta[:, None])
        fall = 1 - self.smooth(values, points, points + 0.05 * (0.5 - points).sign() * linalg.identity(points))[:, :, 0]
        rate = fall.nan_to_num(1.0).clamp_min(EPSILON).mean(1, keepdim=True).sqrt()
        return rate / rate.amax(-1, keepdim=True)

    def smooth(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        """The correlation of Z, with derivatives of every order."""
        return self.correlation(values, x1, x2, fast=False)

    def smooth_latent(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        return self.latent_correlation(values, x1, x2, fast=False)

    def require_smooth(self, theta: Tensor, data: Observations) -> None:
        """Refuse a kernel whose process has no derivative, or whose derivative autograd cannot find."""
        values, point = self.layout.unpack(theta[:1].detach().nan_to_num()), data.x[:1, :1]
        for kernel, correlate in ((self.kernel, self.smooth), (self.latent_kernel, self.smooth_latent)):
            if kernel is None:
                continue
            try:
                joint = derivatives.paired(correlate, values, point, point, True, True)
                smooth = bool((joint.diagonal(dim1=-2, dim2=-1) > 0).all())
            except NotImplementedError:  # Distances by `cdist` have no second derivative.
                smooth = False
            if not (kernel.family.is_smooth if isinstance(kernel, SeparableKernel) else smooth):
                raise ValueError(
                    "Gradients need a kernel that is twice differentiable at zero, as autograd sees it. Use "
                    '"gaussian", "matern32", "matern52" or "matern72".'
                )

    def tau(self, values: Values) -> Tensor:
        return self.layout.constrained(values, "latent.raw_tau")[..., 0]

    def nugget(self, values: Values) -> Tensor:
        return self.layout.constrained(values, "nugget.raw_nugget")[..., 0]

    def knot_basis(self, values: Values, data: Observations, *, fast: bool) -> tuple[Tensor, Tensor]:
        """The map [K, J, J] from v to the weights of the knots' correlations in h, and the loading A."""
        if data.knots is None or data.knot_active is None:
            empty = data.x.new_zeros(len(data.x), 0, data.active.shape[1])
            return empty[..., :0], empty
        count, used = data.knots.shape[1], data.knot_active[..., None]
        between = self.latent_correlation(values, data.knots, torch.cat([data.knots, data.x], 1), fast=fast) * used
        among = linalg.add_diagonal(between[..., :count] * used.mT, 1 + _KNOT_JITTER - data.knot_active)
        inverse = linalg.invert_lower(torch.linalg.cholesky_ex(among)[0])
        to_weights = inverse * (self.tau(values)[:, None, None] / 2 * used)
        return to_weights, to_weights @ between[..., count:].tile(
            data.active.shape[1] // data.x.shape[1]
        ) * data.active[:, None]

    def matrices(self, theta: Tensor, data: Observations, *, fast: bool) -> Matrices:
        values = self.layout.unpack(theta)
        (to_weights, loading), slope = self.knot_basis(values, data, fast=fast), None
        ratio = None if data.noise is None else self.layout.constrained(values, "noise.raw_ratio")[..., 0]
        if data.neighbours is not None:
            return Matrices(theta, self.nugget(values), loading)
        if not data.has_gradients:
            return Matrices(self.correlation(values, data.x, fast=fast), self.nugget(values), loading, None, ratio)
        if data.knots is not None:
            n, between = (
                data.x.shape[1],
                derivatives.between(self.smooth_latent, values, data.knots, data.x, False, True),
            )
            slope = torch.nn.functional.pad(to_weights @ between[..., n:], (n, 0)) * data.active[:, None]
        correlation = derivatives.between(self.smooth, values, data.x, data.x, True, True)
        return Matrices(correlation, self.nugget(values), loading, slope, ratio)

    def assemble(self, matrices: Matrices, data: Observations, floor: Tensor | float | None = None) -> Density:
        if floor is None:  # Without a prior to hold the lengthscales back, the search's floor would bias them.
            floor = SEARCH_FLOOR if self.estimator.method not in ("ml", "reml") else 10 * least_nugget(data)
        correlation, nugget = matrices.correlation, matrices.nugget + floor
        shared = self._description(matrices, data)
        if data.neighbours is not None:
            return Density(
                VecchiaFactor.of(self.gram, correlation, data.x, data.neighbours, nugget, matrices.loading), **shared
            )
        if not data.complete:
            correlation = correlation * (data.active[:, :, None] * data.active[:, None])
            correlation.diagonal(dim1=-2, dim2=-1).add_((1 - data.active) * (1 - nugget[:, None]))
        if data.noise is None or matrices.noise_ratio is None:
            return Density(DenseFactor.of(correlation, nugget), **shared)
        noise = matrices.noise_ratio[:, None] * data.noise
        factor = DenseFactor.of(linalg.add_diagonal(correlation, noise), nugget)
        if data.knots is None:
            return Density(factor, **shared)
        return NoisyDensity(factor, **shared, signal=linalg.add_diagonal(correlation, nugget[:, None]), noise=noise)

    def _description(self, matrices: Matrices, data: Observations) -> dict[str, Any]:
        """All of a density but its factor."""
        profile = self.estimator.method == "ml"
        counts = torch.full_like(data.ridge, float(not profile))
        counts[:, -1] = data.active.sum(-1) if profile else data.df
        variance = data.sample_variance() if self.estimator.moment_variance else None
        if self.known_noise and matrices.noise_ratio is not None:
            variance = 1 / matrices.noise_ratio
        rows = {"columns": data.columns, "ridge": data.ridge, "counts": counts, "runs": data.x.shape[1]}
        latent = {"loading": matrices.loading, "slope": matrices.slope, "mode_knots": self.mode_knots}
        return rows | latent | {"reach": data.reach, "variance": variance}

    def density(self, theta: Tensor, data: Observations, nugget: Tensor | None = None, *, fast: bool = True) -> Density:
        """The density at θ, or at θ with another nugget."""
        matrices = self.matrices(theta, data, fast=fast)
        if nugget is None:
            return self.assemble(matrices, data)
        return self.assemble(matrices._replace(nugget=nugget), data, 0.0)

    def moment_variance(self, theta: Tensor, data: Observations) -> Tensor:
        """σ² by equation 16 of Wang et al.: the sample variance, corrected for τ and for the runs' correlation."""
        values, n = self.layout.unpack(theta), data.counted.sum(-1)
        total = data.counted[:, None] @ Unconditional(**vars(self)).correlation(values, data.x, fast=True)
        spread = (n.square() - (total[:, 0] * data.counted).sum(-1)).clamp_min(EPSILON)
        return n * (n - 1) * (-self.tau(values).square() / 2).exp() * data.sample_variance() / spread

    def floats(self, data: Observations, draws: int = 1) -> int:
        """Roughly the memory that one system needs while it is fitted or drawn from."""
        (columns, n), inputs, knots = data.columns.shape[1:], data.x.shape[2], data.num_knots
        square = 60 if data.has_gradients else (2 if self.kernel.has_fast_route else 8) * inputs + 12
        square += 12 * max(draws, 3) * (data.noise is not None and knots > 0)
        matrix = n * n * square
        if data.neighbours is not None:
            (cells, width), q = data.neighbours.cells.shape[1:], data.neighbours.blocks.shape[-1]
            matrix = 3 * n * q + cells * width**2 + q * q * square
        return matrix + n * knots * (inputs + 4 * columns) + 12 * draws * columns * (n + columns)


def least_nugget(data: Observations) -> Tensor:
    """About the smallest nugget with which a correlation matrix of that size can be factorised."""
    size = data.active.sum(-1)
    return EPSILON * (size if data.neighbours is None else size.clamp_max(data.neighbours.cells.shape[-1]))


class Unconditional(Structure):
    """The Gaussian process with an SHP's mean and covariance, whose kriging predictor is the paper's EBLUP."""

    def correlation(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool) -> Tensor:
        latent = self.latent_correlation(values, x1, x2, fast=fast)
        return unconditional(super().correlation(values, x1, x2, fast=fast), latent, self.tau(values)[..., None, None])
