"""Kriging given θ and the latent.

With k the correlations to the runs, e₀ = exp h(x₀), r the scaled residual and b = g(x₀) − e₀ G̃ᵀQk, y(x₀) is Student-t:

    location = g(x₀)ᵀβ̂ + e₀ kᵀQr        scale² = (S/ν) (e₀² (1 + nugget − kᵀQk) + bᵀM⁻¹b).

The nugget is part of a deterministic code's output, so it counts at new points. With knots the latent is known
everywhere given v, and adds no variance of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.density import Regression
from torchshp.inference.factor import DenseFactor, Factor
from torchshp.inference.observations import Observations
from torchshp.inference.sampling import Systems
from torchshp.inference.structure import Structure
from torchshp.kernels import derivatives
from torchshp.kernels.base import Values
from torchshp.numerics import linalg
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import TINY, exp


def volatility_ceiling(h: Tensor, active: Tensor) -> Tensor:
    """The most that h may be at a new point, given h at the runs: one more than its largest value there.

    Where y lies exactly on the trend, h plunges, and a smooth latent then overshoots between the other runs.
    """
    return h.masked_fill(active == 0, -torch.inf).amax(-1, keepdim=True) + 1


class Terms(NamedTuple):
    """y = location + amplitude × (kriging error of Z) + trendᵀ(errors of β) + white noise, in the user's units."""

    unit: Tensor  # [K, E, m, d]
    location: Tensor  # [K, S, E, m]
    amplitude: Tensor  # [K, S, E, m]
    trend: Tensor  # [K, S, p, E, m]
    error: Tensor  # [K, E, m]: 1 + nugget − kᵀQk
    white: Tensor | None  # [K, S, E, m], a squared scale
    link: tuple[Tensor, ...]  # each [K, ·, E, m]: what ties the points to the runs


@dataclass
class Predictor(Rows):
    """Points are [K, E, m, d] in the user's units. Spreads are Student-t scales, not standard deviations."""

    structure: Structure
    data: Observations
    theta: Tensor
    factor: Factor
    to_weights: Tensor  # [K, J, J]
    knot_weights: Tensor  # [K, S, J]
    ceiling: Tensor  # [K, S, 1], of h
    sigma: Tensor  # [K, S], times the widening
    # Rows of U, in the form that is kriged, and as combinations of the trend's terms, scaled so that the difference of
    # the two at a new point gives the trend's errors and, in the last row, the location.
    basis: Tensor  # [K, S, c, n]
    coefficients: Tensor  # [K, S, c, p]
    noise: Tensor | None  # [K, S], the squared scale of the noise in a new observation
    misfit: Tensor | None  # [K, S, n], what the nugget leaves of y at the runs, where that is added back

    @classmethod
    @torch.no_grad()
    def of(cls, structure: Structure, data: Observations, systems: Systems, widening: Tensor, noisy: bool) -> Self:
        """`data` has a row for each system. With `noisy`, predictions are of new observations."""
        values, scale = structure.layout.unpack(systems.theta), data.scale[:, None]
        density = structure.density(systems.theta, data, systems.nugget).given(systems.latent[:, 0])
        fit, factor, h = density.regress(systems.latent), density.factor, systems.latent @ density.loading
        squares, basis, coefficients = fit.squares[..., -1], cls._to_krige(fit), fit.transform[..., :-1]
        if structure.estimator.least_squares:
            ordinary, residual = data.least_squares()
            residual = factor.whiten(residual)
            squares = residual.square().sum(-1) + data.ridge[:, -1:]
            basis[:, :, -1], coefficients[:, :, -1] = (t * squares.rsqrt()[..., None] for t in (residual, -ordinary))
        variance = squares / data.df[:, None] if density.variance is None else density.variance[:, None]
        if structure.estimator.moment_variance:
            variance = structure.moment_variance(systems.theta, data)[:, None]
        sigma = (variance.sqrt() * scale).expand_as(squares)
        rescale = (sigma * widening[:, None])[..., None].repeat(1, 1, fit.squares.shape[-1])
        rescale[..., -1] = -squares.sqrt() * scale
        basis, coefficients = basis * rescale[..., None], coefficients @ data.mixing[:, None] * rescale[..., None]
        noise = misfit = None
        if noisy and data.noise is not None:
            typical = data.noise.sum(-1) / data.counted.sum(-1)
            noise = sigma.square() * structure.layout.constrained(values, "noise.raw_ratio") * typical[:, None]
        if structure.estimator.interpolate:
            misfit = -factor.nugget[:, None, None] * exp(h) * factor.whiten_transposed(basis[:, :, -1])
        to_weights = structure.knot_basis(values, data, fast=True)[0]
        latent = to_weights, systems.latent @ to_weights, volatility_ceiling(h, data.active[:, None])
        sigma = sigma * widening[:, None]
        return cls(structure, data, systems.theta, factor.lean(), *latent, sigma, basis, coefficients, noise, misfit)

    @staticmethod
    def _to_krige(fit: Regression) -> Tensor:
        return fit.whitened

    def basis_solved(self) -> Tensor:
        """Q times the rows of the basis."""
        return self.factor.whiten_transposed(self.basis)

    def residual_square(self) -> Tensor:
        """S, [K, S], in the units of y squared."""
        return self.basis[:, :, -1].square().sum(-1)

    def floats_per_point(self, differentiable: bool) -> int:
        """Roughly the memory that one system needs for one new point."""
        (draws, columns, n), inputs = self.basis.shape[1:], self.data.x.shape[-1]
        plain = (
            differentiable
            or self.data.has_gradients
            or self.misfit is not None
            or not self.structure.kernel.has_fast_route
        )
        return (n + self.knot_weights.shape[-1]) * (3 + 6 * inputs * plain) + draws * (2 * columns + 4)

    def _log_volatility(self, values: Values, unit: Tensor) -> tuple[Tensor, Tensor | None]:
        """h, [K, S, M], and the variance [K, 1, M] that a latent of full rank leaves it."""
        if self.data.knots is None:
            return unit.new_zeros(len(unit), 1, unit.shape[1]), None
        between = self.structure.latent_correlation(values, self.data.knots, unit, fast=not unit.requires_grad)
        h = torch.minimum(self.knot_weights @ between, self.ceiling)
        if not self.structure.estimator.full_rank:
            return h, None
        known = (self.to_weights @ between).square().sum(1, keepdim=True)
        return h, (self.structure.tau(values)[:, None, None].square() / 4 - known).clamp_min(0)

    def volatility(self, x: Tensor) -> Tensor:
        """σ̂ exp h, [K, S, E, m]."""
        h = self._log_volatility(self.structure.layout.unpack(self.theta), self.data.to_unit(x.flatten(1, 2)))[0]
        return (self.sigma[..., None] * exp(h)).unflatten(-1, x.shape[1:3])

    def whiten(self, between: Tensor) -> Tensor:
        """L⁻¹k, for correlations [K, n, M] with the rows."""
        if not isinstance(self.factor, DenseFactor):
            raise ValueError("This needs the exact factor, not Vecchia's. Make the model with neighbours=None.")
        return (
            self.factor.inverse if self.data.complete else self.factor.inverse * self.data.active[:, None]
        ) @ between

    def _krige(self, values: Values, unit: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """kᵀQU as [K, S × c, M], kᵀQk as [K, M], and the link."""
        if self.data.has_gradients:
            between = derivatives.between(self.structure.smooth, values, self.data.x, unit, True, False)
        else:
            between = self.structure.correlation(values, self.data.x, unit, fast=not unit.requires_grad)
        whitened = self.whiten(between)
        return self.basis.flatten(1, 2) @ whitened, whitened.square().sum(1), (whitened,)

    def terms(self, x: Tensor) -> Terms:
        flat, values, rows = x.flatten(1, 2), self.structure.layout.unpack(self.theta), self.basis.shape[1:3]
        unit = self.data.to_unit(flat)
        (kriged, explained, link), (h, unknown) = self._krige(values, unit), self._log_volatility(values, unit)
        e, kriged = exp(h if unknown is None else h + unknown / 2), kriged.unflatten(1, rows)
        trend = (self.coefficients.flatten(1, 2) @ self.structure.trend(flat, unit).mT).unflatten(1, rows)
        left = torch.addcmul(trend, kriged, e[:, :, None], value=-1)
        location, amplitude = left[:, :, -1] + self.data.centre[:, None, None], self.sigma[..., None] * e
        error, white = (1 - explained).clamp_min(0) + self.factor.nugget[:, None], None
        if unknown is not None:  # e₀ is lognormal: equations 23 to 26 of Wang et al.
            white = unknown.expm1() * (amplitude.square() * error[:, None] + e.square() * kriged.square().sum(2))
        if self.noise is not None:
            white = self.noise[..., None].expand_as(location) + (0 if white is None else white)
        if self.misfit is not None:
            distance = (self.data.x[:, :, None] - unit[:, None]).square().sum(-1).clamp_min(1e-100)
            closeness = self.data.counted[..., None] / distance
            location = location + self.misfit[..., : distance.shape[1]] @ (closeness / closeness.sum(1, keepdim=True))

        def sets(tensor: Tensor) -> Tensor:
            return tensor.unflatten(-1, x.shape[1:3])

        own = (
            sets(location),
            sets(amplitude),
            sets(left[:, :, :-1]),
            sets(error),
            None if white is None else sets(white),
        )
        return Terms(unit.unflatten(1, x.shape[1:3]), *own, tuple(map(sets, link)))

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Locations and squared scales, [K, S, E, m]."""
        terms = self.terms(x)
        square_scale = torch.addcmul(terms.trend.square().sum(2), terms.amplitude.square(), terms.error[:, None])
        return terms.location, square_scale if terms.white is None else square_scale + terms.white

    def _error_covariance(self, first: Terms, second: Terms) -> Tensor:
        """[K, E, m, m′], of the kriging errors of Z. A set of points with itself has the nugget on its diagonal."""
        left, right = first.unit, second.unit
        if left.shape[1] == 1 and not (left.requires_grad or right.requires_grad):
            values = self.structure.layout.unpack(self.theta)
            prior = self.structure.correlation(values, left[:, 0], right[:, 0], fast=True)[:, None]
        else:
            prior = self.structure.correlation(
                self.structure.layout.unpack(self.theta[:, None]), left, right, fast=False
            )
        error = prior - first.link[0].permute(0, 2, 3, 1) @ second.link[0].transpose(1, 2)
        return error.diagonal_scatter(first.error, dim1=-2, dim2=-1) if first is second else error

    def covariance(self, x1: Tensor, x2: Tensor | None, weight: Tensor | None = None) -> Tensor:
        """Scale matrices [K, S, E, m, m′], or their sum over S with `weight`, [K, S]."""
        first = self.terms(x1)
        second = first if x2 is None else self.terms(x2)
        amplitude, trend, result = first.amplitude, first.trend, "kseij"
        if weight is not None:
            amplitude, trend, result = (
                amplitude * weight[..., None, None],
                trend * weight[..., None, None, None],
                "keij",
            )
        error = self._error_covariance(first, second)
        outer = torch.einsum(f"ksei,ksej->{result}", amplitude, second.amplitude)
        shared = torch.einsum(f"kspei,kspej->{result}", trend, second.trend)
        if x2 is None and first.white is not None:
            white = first.white if weight is None else (first.white * weight[..., None, None]).sum(1)
            shared = linalg.add_diagonal(shared, white)
        return torch.addcmul(shared, outer, error if weight is not None else error[:, None])

    def sample(self, x: Tensor, which: Tensor, normal: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        """Locations and normal deviations [K, C, E, m] of the draws `which`, [K, C].

        `normal` is [K, C, E, layers, m], with a second layer for any white noise, and `extra` is [K, C, E, at least p].
        """
        terms, rows = self.terms(x), torch.arange(len(x), device=x.device)[:, None]
        lower = linalg.cholesky(self._error_covariance(terms, terms), 1e-15)[0]
        error = (normal[..., 0, :].transpose(1, 2) @ lower.mT).transpose(1, 2)
        trend = (terms.trend[rows, which] * extra[..., : terms.trend.shape[2]].mT[..., None]).sum(2)
        if terms.white is not None:
            trend = torch.addcmul(trend, terms.white[rows, which].clamp_min(TINY).sqrt(), normal[..., 1, :])
        return terms.location[rows, which], torch.addcmul(trend, terms.amplitude[rows, which], error)
