"""`Kriging`'s locations and scales at single points as one compiled loop, on strips that stay in the cache."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.inference.predict.inflation import FARTHEST
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.kernels import compiled as kernels
from torchshp.kernels.compiled import CompiledKernel
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled
from torchshp.numerics.loops import dot, dots, exp

if TYPE_CHECKING:
    from torchshp.inference.predict.kriging import Kriging

_STRIP = 64  # points
_LANES = 8  # Rows of runs are padded to a multiple of this, so that no loop along them ends in scalar steps.


class Tables(NamedTuple):
    """What the loop needs of a `Kriging`, under the same names. Without a latent there are no knots."""

    runs: ndarray  # [K, f, padded n]: their features
    knots: ndarray  # [K, f, J]: theirs, under the latent's kernel
    run_ranges: ndarray  # [K, f, 2]
    knot_ranges: ndarray
    knot_weights: ndarray  # [K, S, J]
    linear: ndarray  # [K, S, d or 0]: the coefficients of a linear latent
    ceiling: ndarray  # [K, S]
    sigma: ndarray  # [K, S]
    nugget: ndarray  # [K]
    box: ndarray  # [K, 2, d or 0], of the variance inflation
    rates: ndarray  # [2], of its growth and its rise
    inverse: ndarray  # [K, n, padded n]: L⁻¹
    dual: ndarray  # [K, cS, padded n]: Q times the basis, with the S rows that give the location first
    coefficients: ndarray  # [K, cS, p], in the same order


class CompiledKriging(NamedTuple):
    kernel: CompiledKernel
    latent_kernel: CompiledKernel
    tables: Tables

    @classmethod
    def of(cls, kriging: "Kriging") -> Self | None:
        """None unless it has built-in kernels, the dense factor, and rows that are values alone."""
        structure = kriging.problem.structure
        observations = kriging.problem.observations
        factor = kriging.interpolator.factor
        if not isinstance(factor, DenseFactor) or observations.has_gradients or kriging.misfit is not None:
            return None
        values = kriging.values
        if (kernel := structure.correlation.compile(values, observations.x.shape[-1])) is None:
            return None
        latent_kernel, knots = structure.latent.compile(values, kernel, observations.x)
        if latent_kernel is None:
            return None

        inverse = _padded(factor.inverse * observations.active[:, None])
        runs, run_ranges = kernel.features(observations.x, inverse.shape[-1])
        knots, knot_ranges = latent_kernel.features(knots, knots.shape[1])
        tensors = {
            "runs": runs,
            "knots": knots,
            "run_ranges": run_ranges,
            "knot_ranges": knot_ranges,
            "knot_weights": kriging.knot_weights,
            "linear": structure.latent.coefficients(kriging.knot_weights),
            "ceiling": kriging.ceiling[..., 0],
            "sigma": kriging.sigma,
            "nugget": factor.nugget,
            "box": inverse.new_zeros(len(inverse), 2, 0) if kriging.inflation.box is None else kriging.inflation.box,
            "rates": np.array([kriging.inflation.growth_rate, kriging.inflation.rise_rate], dtype=float),
            "inverse": inverse,
            "dual": _padded(kriging.interpolator.dual(_location_first(kriging.basis), observations)),
            "coefficients": _location_first(kriging.coefficients),
        }
        return cls(kernel, latent_kernel, Tables(**{name: jit.as_array(each) for name, each in tensors.items()}))

    def marginals(self, unit: Tensor, terms: Tensor, layers: int) -> Tensor:
        """[layers, K, S, E, m]: the locations at points [K, E, m, d], and then their squared scales."""
        count, sets, m, inputs = unit.shape
        points = sets * m
        result = np.empty((layers, *self.tables.sigma.shape, points))
        if points:
            n = self.tables.runs.shape[2]
            work = min(points, _STRIP) * n * (2 * inputs + (layers - 1) * n // 8)
            flat = (jit.as_array(each).reshape(count, points, each.shape[-1]) for each in (unit, terms))
            jit.run(_marginals, count * -(-points // _STRIP), work, *self, *flat, result)
        return torch.from_numpy(result.reshape(*result.shape[:3], sets, m))


def _location_first(rows: Tensor) -> Tensor:
    return rows.flip(2).transpose(1, 2).flatten(1, 2)


def _padded(rows: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows, (0, -rows.shape[-1] % _LANES))


@compiled
def _square_distances(box: ndarray, x: ndarray) -> ndarray:
    """`VarianceInflation.square_distance`."""
    result = np.zeros(len(x))
    for j in range(box.shape[1]):
        lower, upper = box[0, j], box[1, j]
        scale = 1 / (upper - lower) if upper > lower else 1.0
        for i in range(len(x)):
            excess = max(x[i, j] - upper, lower - x[i, j], 0.0) * scale
            result[i] = min(result[i] + excess * excess, FARTHEST**2)
    return result


@compiled
def _marginals(
    start: int,
    stop: int,
    kernel: CompiledKernel,
    latent_kernel: CompiledKernel,
    tables: Tables,
    unit: ndarray,
    terms: ndarray,
    out: ndarray,
) -> None:
    """A task is one strip of points at one θ."""
    layers, _, draws, m = out.shape
    strips = -(-m // _STRIP)
    rows = tables.dual.shape[1] if layers > 1 else draws
    for k in range(start // strips, (stop - 1) // strips + 1):
        runs, knots = tables.runs[k], tables.knots[k]
        for strip in range(max(start - k * strips, 0), min(stop - k * strips, strips)):
            points = slice(strip * _STRIP, (strip + 1) * _STRIP)
            x = unit[k, points]
            between = kernels.cross(kernel, k, x, runs, tables.run_ranges[k])
            kriged = dots(tables.dual[k, :rows], between, False)
            trend = dots(tables.coefficients[k, :rows], terms[k, points], False)
            e0 = np.zeros((draws, len(x)))
            if knots.size:
                e0 = dots(
                    tables.knot_weights[k], kernels.cross(latent_kernel, k, x, knots, tables.knot_ranges[k]), False
                )
            elif tables.linear.size:
                e0 = dots(tables.linear[k], x - 0.5, False)
            beyond = _square_distances(tables.box[k], x)
            for s in range(draws):
                location = out[0, k, s, points]
                for i in range(len(x)):
                    e0[s, i] = exp(min(e0[s, i], tables.ceiling[k, s] + tables.rates[1] * beyond[i]))
                    location[i] = trend[s, i] - e0[s, i] * kriged[s, i]
            if layers == 1:
                continue

            whitened = dots(between, tables.inverse[k], True)
            error = np.empty(len(x))
            for i in range(len(x)):
                error[i] = max(1 - dot(whitened[i], whitened[i]), 0.0) + tables.nugget[k]
            for s in range(draws):
                square_scale = out[1, k, s, points]
                for i in range(len(x)):
                    square_scale[i] = (tables.sigma[k, s] * e0[s, i]) ** 2 * error[i]
                for row in range(draws + s, rows, draws):
                    for i in range(len(x)):
                        square_scale[i] += (trend[row, i] - e0[s, i] * kriged[row, i]) ** 2
                for i in range(len(x)):
                    square_scale[i] *= (1 + tables.rates[0] * beyond[i]) ** 2
