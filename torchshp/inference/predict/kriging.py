"""Kriging given θ and the latent, in encoded units.

With k the correlations to the runs, e₀ = exp h(x₀), r the scaled residual and b = g(x₀) − e₀ G̃ᵀQk, y(x₀) is Student-t:

    location = g(x₀)ᵀβ̂ + e₀ kᵀQr        scale² = (S/ν) (e₀² (1 + nugget − kᵀQk) + bᵀM⁻¹b).

The nugget is part of a deterministic code's output, so it counts at new points. With knots the latent is known
everywhere given v, and adds no variance of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.fit.draws import WeightedDraws
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.problem.latent import volatility_ceiling
from torchshp.inference.solvers.base import Interpolator
from torchshp.kernels.values import FixedValues, Values
from torchshp.numerics import jit, linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import TINY, exact, exp
from torchshp.space.encoding import Points


class Decomposition(NamedTuple):
    """y = location + amplitude × (kriging error of Z) + trendᵀ(errors of β) + white noise."""

    unit: Tensor  # [K, E, m, d]
    location: Tensor  # [K, S, E, m]
    amplitude: Tensor  # [K, S, E, m]
    trend: Tensor  # [K, S, p, E, m]
    error: Tensor  # [K, E, m]: 1 + nugget − kᵀQk
    white: Tensor | None  # [K, S, E, m], a squared scale
    link: tuple[Tensor, ...]  # each [K, ·, E, m]: what ties the points to the runs

    def map(self, function: Callable[[Tensor], Tensor], unit: Tensor) -> "Decomposition":
        """With `function` applied to all but the points, which become `unit`."""
        white = None if self.white is None else function(self.white)
        location, amplitude, trend, error = map(function, (self.location, self.amplitude, self.trend, self.error))
        return Decomposition(unit, location, amplitude, trend, error, white, tuple(map(function, self.link)))

    def take(self, rows: slice) -> "Decomposition":
        return self.map(lambda tensor: tensor[rows], self.unit[rows])

    def in_sets(self, unit: Tensor) -> "Decomposition":
        """From points that lie end to end to the same as `unit`, [K, E, m, d]."""
        return self.map(lambda tensor: tensor.unflatten(-1, unit.shape[1:3]), unit)

    @property
    def square_scale(self) -> Tensor:
        """[K, S, E, m]."""
        total = torch.addcmul(self.trend.square().sum(2), self.amplitude.square(), self.error[:, None])
        return total if self.white is None else total + self.white


@dataclass
class Kriging(Rows):
    """The predictors of K values of θ with S latent draws each, at points [K, E, m, d].

    Spreads are Student-t scales, not standard deviations.
    """

    problem: Problem
    theta: Tensor  # [K, P]
    interpolator: Interpolator
    inflation: VarianceInflation
    to_weights: Tensor  # [K, J, J]
    knot_weights: Tensor  # [K, S, J]
    ceiling: Tensor  # [K, S, 1], of h
    sigma: Tensor  # [K, S], times the inflation
    # Rows of U, as the interpolator stores them and as combinations of the trend's terms. They are scaled so that the
    # difference of the two at a new point gives the trend's errors and, in the last row, the location.
    basis: Tensor  # [K, S, c, n]
    coefficients: Tensor  # [K, S, c, p]
    noise: Tensor | None  # [K, S], the squared scale of the noise in a new observation
    misfit: Tensor | None  # [K, S, n], what the nugget leaves of y at the runs, where that is added back

    @classmethod
    def of(cls, problem: Problem, draws: WeightedDraws, inflation: VarianceInflation, noisy: bool) -> Self:
        """The problem and `inflation` have a row for each θ. With `noisy`, predictions are of new observations."""
        structure = problem.structure
        observations = problem.observations
        values = structure.layout.unpack(draws.theta)
        density = density_at(problem, draws.theta, draws.nugget).given(draws.latent[:, 0])
        factor = density.factor
        regression = problem.objective.for_prediction(density.regress(draws.latent), factor, observations)
        interpolator = problem.solver.interpolator(structure, observations, draws.theta, factor)

        squares = regression.squares[..., -1].expand(draws.weight.shape)  # With no latent, one serves every draw.
        sigma = problem.variance.estimate(problem, values, squares).sqrt().expand_as(squares)
        inflated = sigma * (inflation.widening * draws.calibration)[:, None]
        rescale = inflated[..., None].repeat(1, 1, regression.squares.shape[-1])
        rescale[..., -1] = -squares.sqrt()
        basis = interpolator.store(regression.scaled, regression.transform, regression.whitened) * rescale[..., None]
        coefficients = regression.transform[..., :-1] @ observations.mixing[:, None] * rescale[..., None]

        h = draws.latent @ density.loading
        noise = problem.solver.new_noise(structure, observations, values) if noisy else None
        misfit = None
        if problem.interpolates:
            misfit = -factor.nugget[:, None, None] * exp(h) * factor.whiten_transposed(basis[:, :, -1])
        to_weights = structure.latent.loading(values, observations).to_weights
        return cls(
            problem=problem,
            theta=draws.theta,
            interpolator=interpolator,
            inflation=inflation,
            to_weights=to_weights,
            knot_weights=draws.latent @ to_weights,
            ceiling=volatility_ceiling(h, observations.active[:, None]),
            sigma=inflated,
            basis=basis,
            coefficients=coefficients,
            noise=None if noise is None else sigma.square() * noise[:, None],
            misfit=misfit,
        )

    @property
    def values(self) -> Values:
        is_fixed = not (self.theta.requires_grad or jit.is_traced())
        return self._fixed_values if is_fixed else self.problem.structure.layout.unpack(self.theta)

    @cached_property
    def _fixed_values(self) -> Values:
        with torch.inference_mode(False):
            return FixedValues(self.problem.structure.layout.unpack(self.theta))

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that one θ needs for one new point."""
        observations = self.problem.observations
        draws, columns, n = self.basis.shape[1:]
        in_place = self.problem.structure.correlation.works_in_place and self.misfit is None
        inputs = 0 if in_place and not (differentiable or observations.has_gradients) else observations.x.shape[-1]
        return self.interpolator.floats_per_point(n, self.knot_weights.shape[-1], inputs) + draws * (2 * columns + 4)

    def _log_volatility(self, values: Values, unit: Tensor, beyond: Tensor | float) -> tuple[Tensor, Tensor | None]:
        """h, [K, S, M], at points [K, M, d], and any variance [K, 1, M] that it has left."""
        latent = self.problem.structure.latent
        h, unknown = latent.at_points(values, self.knot_weights, self.to_weights, unit)
        return torch.minimum(h, self.ceiling + self.inflation.rise(beyond)) if latent.size else h, unknown

    def volatility(self, unit: Tensor) -> Tensor:
        """σ̂ exp h, [K, S, E, m]."""
        flat = unit.flatten(1, 2)
        h = self._log_volatility(self.values, flat, self.inflation.square_distance(flat))[0]
        return (self.sigma[..., None] * exp(h)).unflatten(-1, unit.shape[1:3])

    def _mean_volatility(self, values: Values, unit: Tensor, beyond: Tensor | float) -> tuple[Tensor, Tensor | None]:
        """As `_log_volatility`, with the mean of e₀ in place of h."""
        h, unknown = self._log_volatility(values, unit, beyond)
        return exp(h if unknown is None else h + unknown / 2), unknown

    def decompose(self, points: Points) -> Decomposition:
        return self._decompose(points).in_sets(points.unit)

    def _decompose(self, points: Points) -> Decomposition:
        """With the points end to end, so that [M] stands in place of [E, m]."""
        unit = points.unit.flatten(1, 2)
        values = self.values
        rows = self.basis.shape[1:3]
        interpolated = self.interpolator.krige(
            self.basis.flatten(1, 2), self.problem.structure, self.problem.observations, values, unit
        )
        kriged = interpolated.values.unflatten(1, rows)
        beyond = self.inflation.square_distance(unit)
        e0, unknown = self._mean_volatility(values, unit, beyond)
        trend = (self.coefficients.flatten(1, 2) @ points.terms.flatten(1, 2).mT).unflatten(1, rows)
        of_trend, location = torch.addcmul(trend, kriged, e0[:, :, None], value=-1).split([rows[1] - 1, 1], 2)

        location = self._with_misfit(location.squeeze(2), unit)
        amplitude = self.sigma[..., None] * e0
        if isinstance(growth := self.inflation.growth(beyond), Tensor):
            amplitude = amplitude * growth
            of_trend = of_trend * growth[:, :, None]
        error = (1 - interpolated.explained).clamp_min(0) + self.interpolator.factor.nugget[:, None]
        white = None
        if unknown is not None:  # e₀ is lognormal: equations 23 to 26 of Wang et al.
            white = unknown.expm1() * (amplitude.square() * error[:, None] + e0.square() * kriged.square().sum(2))
        if self.noise is not None:
            white = self.noise[..., None].expand_as(location) + (0 if white is None else white)

        return Decomposition(unit, location, amplitude, of_trend, error, white, interpolated.link)

    def _with_misfit(self, location: Tensor, unit: Tensor) -> Tensor:
        """Locations [K, S, M], plus any misfit by inverse distance weighting."""
        if self.misfit is None:
            return location
        observations = self.problem.observations
        distance = (observations.x[:, :, None] - unit[:, None]).square().sum(-1).clamp_min(exact(1e-100, unit))
        closeness = observations.counted[..., None] / distance
        return location + self.misfit[..., : distance.shape[1]] @ (closeness / closeness.sum(1, keepdim=True))

    def locations(self, points: Points) -> Tensor:
        """[K, S, E, m]."""
        unit = points.unit.flatten(1, 2)
        values = self.values
        problem = self.problem
        kriged = self.interpolator.krige_values(
            self.basis[:, :, -1], problem.structure, problem.observations, values, unit
        )
        e0 = self._mean_volatility(values, unit, self.inflation.square_distance(unit))[0]
        trend = self.coefficients[:, :, -1] @ points.terms.flatten(1, 2).mT
        location = self._with_misfit(torch.addcmul(trend, kriged, e0, value=-1), unit)
        return location.unflatten(-1, points.unit.shape[1:3])

    def marginals(self, points: Points) -> tuple[Tensor, Tensor]:
        """Locations and squared scales, [K, S, E, m]."""
        parts = self._decompose(points)
        sets = points.unit.shape[1:3]
        return parts.location.unflatten(-1, sets), parts.square_scale.unflatten(-1, sets)

    def _error_covariance(self, first: Decomposition, second: Decomposition) -> Tensor:
        """[K, E, m, m′], of the kriging errors of Z. A set of points with itself has the nugget on its diagonal."""
        prior = self.problem.structure.correlation.within_sets(self.values, first.unit, second.unit)
        error = self.interpolator.error_covariance(prior, first.link, second.link)
        if first is second:
            error.diagonal(dim1=-2, dim2=-1).copy_(first.error)
        return error

    def covariance(self, x1: Points, x2: Points | None, weight: Tensor | None = None) -> Tensor:
        """Scale matrices [K, S, E, m, m′], or their sum over S with `weight`, [K, S]."""
        first = self.decompose(x1)
        return self._covariance(first, first if x2 is None else self.decompose(x2), weight)

    def joint(self, points: Points, anchors: Decomposition | None) -> list[Tensor]:
        """Locations [K, S, M, 1], scales within each set, [K, S, M, m], and with any anchors, [K, S, M, a]."""
        parts = self._decompose(points)
        m = points.unit.shape[2]
        apart = parts if m == 1 else parts.in_sets(points.unit)
        own = parts.square_scale if m == 1 else self._covariance(apart, apart)
        blocks = [parts.location.unsqueeze(-1), own.reshape(*parts.location.shape, m)]
        if anchors is not None:
            together = parts.in_sets(parts.unit[:, None])
            blocks.append(self._covariance(together, anchors).squeeze(2))
        return blocks

    def _covariance(self, first: Decomposition, second: Decomposition, weight: Tensor | None = None) -> Tensor:
        error = self._error_covariance(first, second)
        if weight is None:
            outer = first.amplitude[..., None] * second.amplitude[..., None, :]
            total = torch.addcmul(first.trend.movedim(2, -1) @ second.trend.transpose(2, 3), outer, error[:, None])
        else:
            outer = torch.einsum("ksei,ksej->keij", first.amplitude * weight[..., None, None], second.amplitude)
            shared = torch.einsum("kspei,kspej->keij", first.trend * weight[..., None, None, None], second.trend)
            total = torch.addcmul(shared, outer, error)
        if first is not second or first.white is None:
            return total
        white = first.white if weight is None else (first.white * weight[..., None, None]).sum(1)
        return linalg.add_diagonal(total, white)

    def sample(
        self, points: Points, which: Tensor, square_scale: Tensor, normal: Tensor, extra: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Locations and normal deviations [K, C, E, m] of the draws `which`, [K, C], given every draw's squared scales.

        `normal` is [K, C, E, layers, m], with a second layer for any white noise, and `extra` is [K, C, E, at least p].
        """
        parts = self.decompose(points)
        chosen = torch.arange(len(which), device=which.device)[:, None], which
        lower = linalg.cholesky(self._error_covariance(parts, parts), 1e-15)[0]
        error = (normal[..., 0, :].transpose(1, 2) @ lower.mT).transpose(1, 2)
        deviation = (parts.trend[chosen] * extra[..., : parts.trend.shape[2]].mT[..., None]).sum(2)
        if parts.white is not None:
            deviation = torch.addcmul(deviation, parts.white[chosen].clamp_min(TINY).sqrt(), normal[..., 1, :])
        deviation = torch.addcmul(deviation, parts.amplitude[chosen], error)
        # A variance that is nearly all rounding and jitter depends on the route to it, and all routes must agree.
        with torch.no_grad():
            own = parts._replace(error=torch.linalg.vector_norm(lower, dim=-1).square()).square_scale
        return parts.location[chosen], deviation * (square_scale / own)[chosen].nan_to_num(1.0, 1.0).sqrt()
