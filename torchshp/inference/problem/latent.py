"""The log volatility h: absent, carried by knots, or of full rank."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchshp.inference.problem.layout import Layout
from torchshp.inference.problem.observations import SAME, Observations
from torchshp.kernels import derivatives
from torchshp.kernels.compiled import KernelAt
from torchshp.kernels.correlation import Correlation, ExpandedGaussianCorrelation
from torchshp.kernels.values import Values
from torchshp.kernels.volatility import unconditional
from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import exp
from torchshp.space.topology import Topology

LOW_EFFICIENCY = 0.4
"""Importance sampling is given up where its effective sample size is below this share of the draws."""
KNOT_JITTER = 1e-6


class Loading(NamedTuple):
    """Linear maps from the whitened latent v."""

    to_weights: Tensor  # [K, J, J]: to the weights of the knots' correlations in h
    at_runs: Tensor  # [K, J, n]: A, to h


@dataclass
class Latent(Rows):
    """No latent at all: h = 0, and the process is stationary."""

    leaves_variance: ClassVar[bool] = False
    """Whether h at a new point is still uncertain given v."""

    @property
    def size(self) -> int:
        """J."""
        return 0

    @property
    def mode_size(self) -> int:
        """How many leading entries of v the mode is sought among."""
        return self.size

    @property
    def draws(self) -> int:
        """How many draws stand for its distribution."""
        return 1

    def loading(self, values: Values, observations: Observations) -> Loading:
        empty = observations.x.new_zeros(len(observations.x), 0, observations.active.shape[1])
        return Loading(empty[..., :0], empty)

    @property
    def can_linearise(self) -> bool:
        return True

    def linearise(self, values: Values, observations: Observations) -> tuple[Loading, Tensor]:
        """The loading, and A's derivatives [K, ·, J, n] by the latent's entries of θ, up to a rotation of v."""
        loading = self.loading(values, observations)
        return loading, loading.at_runs[:, None][:, :0]

    def slope_loading(self, values: Values, observations: Observations, loading: Loading) -> Tensor | None:
        """[K, J, n]: the map from v to ∂h on the rows that are derivatives, if there are any."""
        return None

    def at_points(self, values: Values, weights: Tensor, to_weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """h, [K, S, M], at points [K, M, d], given the knots' weights, and any variance [K, 1, M] that it has left."""
        return x.new_zeros(len(x), 1, x.shape[1]), None

    def compile(self, values: Values, like: KernelAt, x: Tensor) -> tuple[KernelAt | None, Tensor]:
        """Its kernel for compiled loops, if `at_points` has such a form, and its knots, given Z's and the runs."""
        return like, x[:, :0]

    def compiled_weights(self, weights: Tensor, topology: Topology) -> Tensor:
        """The knots' weights as compiled loops take them. A linear latent has those of the coordinates less ½."""
        return weights

    def with_slopes(self, values: Values, weights: Tensor, x: Tensor) -> Tensor:
        """[K, S, 1 + d, M]: h and its derivatives."""
        return x.new_zeros(len(x), 1, 1 + x.shape[2], x.shape[1])

    def is_poorly_sampled(self, ess: Tensor, count: int) -> Tensor:
        """Whether `count` importance draws with that effective sample size should give way to HMC."""
        return ess < max(LOW_EFFICIENCY * count, min(1.5, count / 2))

    def has_derivative(self, values: Values, point: Tensor) -> bool:
        return True

    def integrate_out(self, correlation: Correlation) -> Correlation:
        """The correlation of y with h unknown, given that of Z."""
        return correlation

    def differentiable(self) -> "Latent":
        """The same latent, with derivatives of every order by θ."""
        return self

    def low_rank(self) -> "Latent":
        """The latent of the entries among which the mode is sought."""
        return self


@dataclass
class KnotLatent(Latent):
    """h is kriged from its values at the knots, so given v it is known everywhere."""

    layout: Layout
    correlation: Correlation
    knots: Tensor  # [B, J, d]
    used: Tensor  # [B, J], 1.0 for each distinct knot
    num_draws: int

    @property
    def size(self) -> int:
        return self.knots.shape[1]

    @property
    def draws(self) -> int:
        return self.num_draws

    def tau(self, values: Values) -> Tensor:
        return self.layout.constrained(values, "latent.raw_tau")[..., 0]

    def loading(self, values: Values, observations: Observations) -> Loading:
        return self._loading(values, observations)[0]

    def _loading(self, values: Values, observations: Observations) -> tuple[Loading, Tensor, Tensor]:
        """With the knots' correlations to themselves and then the runs, and the inverse factor of the former."""
        used = self.used[..., None]
        between = self.correlation.cross(values, self.knots, torch.cat([self.knots, observations.x], 1)) * used
        among = linalg.add_diagonal(between[..., : self.size] * used.mT, 1 + KNOT_JITTER - self.used)
        inverse = linalg.invert_lower(torch.linalg.cholesky_ex(among)[0]) * used
        to_weights = inverse * (self.tau(values)[:, None, None] / 2)
        rows_per_run = observations.active.shape[1] // observations.x.shape[1]
        at_runs = to_weights @ between[..., self.size :].tile(rows_per_run)
        return Loading(to_weights, at_runs * observations.active[:, None]), between, inverse

    @property
    def can_linearise(self) -> bool:
        if not isinstance(self.correlation, ExpandedGaussianCorrelation):
            return False
        kernel = self.correlation.kernel
        return kernel.raw_lengthscale.shape[-1] == 1 or not hasattr(kernel, "embedding")

    def linearise(self, values: Values, observations: Observations) -> tuple[Loading, Tensor]:
        loading, between, inverse = self._loading(values, observations)
        points = torch.cat([self.knots, observations.x], 1)
        if values["latent.kernel.raw_lengthscale"].shape[-1] == 1:
            changes = -2 * torch.xlogy(between, between)[:, None]
        else:
            delta = self.knots.mT[..., None] - points.mT[:, :, None]
            changes = (
                between[:, None] * (delta * exp(values["latent.kernel.raw_lengthscale"], -1).mT[..., None]).square()
            )
        # The factor L of the knots' correlations K may change by any L·X with X + Xᵀ = L⁻¹ K′ L⁻ᵀ. Take X symmetric.
        among, to_runs = (inverse[:, None] @ changes).split([self.size, observations.x.shape[1]], -1)
        at_runs = loading.at_runs[:, None]
        direct = to_runs * (self.tau(values)[:, None] / 2 * observations.active)[:, None, None]
        by_lengthscales = direct - (among @ inverse.mT[:, None]) @ at_runs / 2
        by_tau = at_runs * (-values["latent.raw_tau"]).sigmoid()[..., None, None]
        return loading, torch.cat([by_tau, by_lengthscales], 1)

    def slope_loading(self, values: Values, observations: Observations, loading: Loading) -> Tensor | None:
        if not observations.has_gradients:
            return None
        n = observations.x.shape[1]
        between = derivatives.between(self.correlation.smooth, values, self.knots, observations.x, False, True)
        return torch.nn.functional.pad(loading.to_weights @ between[..., n:], (n, 0)) * observations.active[:, None]

    def at_points(self, values: Values, weights: Tensor, to_weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return weights @ self.correlation.cross(values, self.knots, x), None

    def compile(self, values: Values, like: KernelAt, x: Tensor) -> tuple[KernelAt | None, Tensor]:
        return None if self.leaves_variance else self.correlation.compile_at(values, x.shape[-1]), self.knots

    def with_slopes(self, values: Values, weights: Tensor, x: Tensor) -> Tensor:
        between = derivatives.between(self.correlation.smooth, values, self.knots, x, False, True)
        return (weights @ between).unflatten(-1, (1 + x.shape[2], x.shape[1]))

    def has_derivative(self, values: Values, point: Tensor) -> bool:
        return self.correlation.has_derivative(values, point)

    def integrate_out(self, correlation: Correlation) -> Correlation:
        return UnconditionalCorrelation(correlation, self)

    def differentiable(self) -> Latent:
        return replace(self, correlation=self.correlation.differentiable())


@dataclass
class FullRankLatent(KnotLatent):
    """The latent of Wang et al.: every run is a knot, and only the mode comes from the first few."""

    leaves_variance: ClassVar[bool] = True

    num_mode_knots: int

    @property
    def mode_size(self) -> int:
        return self.num_mode_knots

    def at_points(self, values: Values, weights: Tensor, to_weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        between = self.correlation.cross(values, self.knots, x)
        known = (to_weights @ between).square().sum(1, keepdim=True)
        return weights @ between, (self.tau(values)[:, None, None].square() / 4 - known).clamp_min(0)

    def is_poorly_sampled(self, ess: Tensor, count: int) -> Tensor:
        return ess == 0  # The published sampler stands as it is, unless no draw has any weight.

    def low_rank(self) -> Latent:
        first = slice(self.num_mode_knots)
        return KnotLatent(self.layout, self.correlation, self.knots[:, first], self.used[:, first], self.num_draws)


@dataclass
class LinearLatent(KnotLatent):
    """h is linear in the inputs, and v holds its coefficients. In many inputs, a few knots would say too little."""

    @property
    def can_linearise(self) -> bool:
        return True

    def loading(self, values: Values, observations: Observations) -> Loading:
        to_weights = linalg.identity(self.knots) * (self.tau(values)[:, None, None] / 2)
        rows_per_run = observations.active.shape[1] // observations.x.shape[1]
        at_runs = to_weights @ self.correlation.cross(values, self.knots, observations.x).tile(rows_per_run)
        return Loading(to_weights, at_runs * observations.active[:, None])

    def linearise(self, values: Values, observations: Observations) -> tuple[Loading, Tensor]:
        loading = self.loading(values, observations)
        return loading, loading.at_runs[:, None] * (-values["latent.raw_tau"]).sigmoid()[..., None, None]

    def compile(self, values: Values, like: KernelAt, x: Tensor) -> tuple[KernelAt | None, Tensor]:
        return like, x[:, :0]

    def compiled_weights(self, weights: Tensor, topology: Topology) -> Tensor:
        return weights @ self.directions(topology)

    def directions(self, topology: Topology) -> Tensor:
        """[B, J, coordinates]: each knot's correlation with a point, as weights on its coordinates less ½."""
        return self.correlation.kernel.directions(self.knots, topology)  # type: ignore[attr-defined]

    def has_derivative(self, values: Values, point: Tensor) -> bool:
        return True

    def integrate_out(self, correlation: Correlation) -> Correlation:
        raise ValueError('With a linear latent the process is not stationary. Use latent_kernel="gaussian" for this.')


@dataclass(frozen=True)
class UnconditionalCorrelation(Correlation):
    """The correlation of an SHP with its latent integrated out. Kriging with it is the paper's EBLUP."""

    stationary: Correlation
    latent: KnotLatent

    def _join(self, values: Values, of_z: Tensor, of_latent: Tensor) -> Tensor:
        return unconditional(of_z, of_latent, self.latent.tau(values)[..., None, None])

    def smooth(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        of_latent = self.latent.correlation.smooth(values, x1, x2)
        return self._join(values, self.stationary.smooth(values, x1, x2), of_latent)

    def matrix(self, values: Values, x: Tensor) -> Tensor:
        return self._join(values, self.stationary.matrix(values, x), self.latent.correlation.matrix(values, x))

    def cross(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        of_latent = self.latent.correlation.cross(values, x1, x2)
        return self._join(values, self.stationary.cross(values, x1, x2), of_latent)


def volatility_ceiling(h: Tensor, active: Tensor) -> Tensor:
    """The most that h may be at a new point, given h at the runs: one more than its largest value there.

    Where y lies exactly on the trend, h plunges, and a smooth latent then overshoots between the other runs.
    """
    return h.masked_fill(active == 0, -torch.inf).amax(-1, keepdim=True) + 1


def farthest_points(x: Tensor, active: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Indices [B, count] of runs, each as far as can be from those before, and marks of those that are distinct.

    The first is nearest the centre. Near ties go to the earlier run, so that rounding cannot change the choice.
    """
    gap = (x.shape[-1] - (x - 0.5).square().sum(-1)).clamp_min(1e-3) * active
    chosen = []
    distinct = []
    for step in range(count):
        widest = gap.amax(-1, keepdim=True)
        index = (gap >= widest * (1 - 1e-6)).to(torch.uint8).argmax(-1, keepdim=True)
        distance = (x - x.take_along_dim(index[..., None], 1)).square().sum(-1) * active
        gap = distance if step == 0 else torch.minimum(gap, distance)
        chosen.append(index)
        distinct.append(widest > SAME)
    return torch.cat(chosen, -1), torch.cat(distinct, -1)
