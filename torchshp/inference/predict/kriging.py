"""Kriging given θ and the latent, in encoded units.

With k the correlations to the runs, e₀ = exp h(x₀), r the scaled residual and b = g(x₀) − e₀ G̃ᵀQk, y(x₀) is Student-t:

    location = g(x₀)ᵀβ̂ + e₀ kᵀQr        scale² = (S/ν) (e₀² (1 + nugget − kᵀQk) + bᵀM⁻¹b).

The nugget is part of a deterministic code's output, so it counts at new points. With knots the latent is known
everywhere given v, and adds no variance of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.fit.draws import WeightedDraws
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.compiled_kriging import CompiledKriging
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.problem.latent import volatility_ceiling
from torchshp.inference.solvers.base import Interpolator
from torchshp.kernels.values import Values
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
        return self.problem.structure.layout.unpack(self.theta)

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that one θ needs for one new point."""
        observations = self.problem.observations
        draws, columns, n = self.basis.shape[1:]
        in_place = self.problem.structure.correlation.works_in_place and self.misfit is None
        inputs = 0 if in_place and not (differentiable or observations.has_gradients) else observations.x.shape[-1]
        return self.interpolator.floats_per_point(n, self.knot_weights.shape[-1], inputs) + draws * (2 * columns + 4)

    def _log_volatility(self, values: Values, unit: Tensor, beyond: Tensor | float) -> tuple[Tensor, Tensor | None]:
        """h, [K, S, M], at points [K, M, d], and any variance [K, 1, M] that it has left."""
        h, unknown = self.problem.structure.latent.at_points(values, self.knot_weights, self.to_weights, unit)
        return torch.minimum(h, self.ceiling + self.inflation.rise(beyond)), unknown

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
        left = torch.addcmul(trend, kriged, e0[:, :, None], value=-1)

        location = self._with_misfit(left[:, :, -1], unit)
        amplitude = self.sigma[..., None] * e0
        of_trend = left[:, :, :-1]
        if isinstance(growth := self.inflation.growth(beyond), Tensor):
            amplitude = amplitude * growth
            of_trend = of_trend * growth[:, :, None]
        error = (1 - interpolated.explained).clamp_min(0) + self.interpolator.factor.nugget[:, None]
        white = None
        if unknown is not None:  # e₀ is lognormal: equations 23 to 26 of Wang et al.
            white = unknown.expm1() * (amplitude.square() * error[:, None] + e0.square() * kriged.square().sum(2))
        if self.noise is not None:
            white = self.noise[..., None].expand_as(location) + (0 if white is None else white)

        def in_sets(tensor: Tensor) -> Tensor:
            return tensor.unflatten(-1, points.unit.shape[1:3])

        return Decomposition(
            unit=points.unit,
            location=in_sets(location),
            amplitude=in_sets(amplitude),
            trend=in_sets(of_trend),
            error=in_sets(error),
            white=None if white is None else in_sets(white),
            link=tuple(map(in_sets, interpolated.link)),
        )

    def _with_misfit(self, location: Tensor, unit: Tensor) -> Tensor:
        """Locations [K, S, M], plus any misfit by inverse distance weighting."""
        if self.misfit is None:
            return location
        observations = self.problem.observations
        distance = (observations.x[:, :, None] - unit[:, None]).square().sum(-1).clamp_min(exact(1e-100, unit))
        closeness = observations.counted[..., None] / distance
        return location + self.misfit[..., : distance.shape[1]] @ (closeness / closeness.sum(1, keepdim=True))

    @cached_property
    def _compiled(self) -> CompiledKriging | None:
        return CompiledKriging.of(self)

    def locations(self, points: Points) -> Tensor:
        """[K, S, E, m]."""
        if jit.can_take(*points, self.basis) and self._compiled:
            return self._compiled.marginals(*points, layers=1)[0]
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
        if jit.can_take(*points, self.basis) and self._compiled:
            location, square_scale = self._compiled.marginals(*points, layers=2).unbind()
            return location, square_scale if self.noise is None else square_scale + self.noise[..., None, None]
        parts = self.decompose(points)
        square_scale = torch.addcmul(parts.trend.square().sum(2), parts.amplitude.square(), parts.error[:, None])
        return parts.location, square_scale if parts.white is None else square_scale + parts.white

    def _error_covariance(self, first: Decomposition, second: Decomposition) -> Tensor:
        """[K, E, m, m′], of the kriging errors of Z. A set of points with itself has the nugget on its diagonal."""
        structure = self.problem.structure
        if first.unit.shape[1] == 1:
            prior = structure.correlation.cross(self.values, first.unit[:, 0], second.unit[:, 0])[:, None]
        else:
            prior = structure.correlation.smooth(structure.layout.unpack(self.theta[:, None]), first.unit, second.unit)
        error = self.interpolator.error_covariance(prior, first.link, second.link)
        return error.diagonal_scatter(first.error, dim1=-2, dim2=-1) if first is second else error

    def covariance(self, x1: Points, x2: Points | None, weight: Tensor | None = None) -> Tensor:
        """Scale matrices [K, S, E, m, m′], or their sum over S with `weight`, [K, S]."""
        first = self.decompose(x1)
        second = first if x2 is None else self.decompose(x2)
        error = self._error_covariance(first, second)
        if weight is None:
            outer = torch.einsum("ksei,ksej->kseij", first.amplitude, second.amplitude) * error[:, None]
            total = outer + torch.einsum("kspei,kspej->kseij", first.trend, second.trend)
        else:
            outer = torch.einsum("ksei,ksej->keij", first.amplitude * weight[..., None, None], second.amplitude)
            shared = torch.einsum("kspei,kspej->keij", first.trend * weight[..., None, None, None], second.trend)
            total = torch.addcmul(shared, outer, error)
        if x2 is not None or first.white is None:
            return total
        white = first.white if weight is None else (first.white * weight[..., None, None]).sum(1)
        return linalg.add_diagonal(total, white)

    def sample(self, points: Points, which: Tensor, normal: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        """Locations and normal deviations [K, C, E, m] of the draws `which`, [K, C].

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
            own = torch.addcmul(parts.trend.square().sum(2), parts.amplitude.square(), lower.square().sum(-1)[:, None])
            ratio = self.marginals(Points(*(t.detach() for t in points)))[1] / (
                own if parts.white is None else own + parts.white
            )
        return parts.location[chosen], deviation * ratio[chosen].nan_to_num(1.0, 1.0).sqrt()
