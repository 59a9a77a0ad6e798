"""`Predictor`'s locations and scales at single points as one compiled loop, on strips that stay in the cache."""

from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchshp.inference.predict.inflation import FARTHEST
from torchshp.inference.predict.predictor import Predictor
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.kernels import compiled as kernels
from torchshp.kernels.compiled import KernelAt
from torchshp.numerics import jit
from torchshp.numerics.jit import compiled, in_place, inner
from torchshp.numerics.loops import dot, exp, square
from torchshp.numerics.matrices import GENERAL, RIGHT_UPPER, dots, padded_length, product, transposed
from torchshp.numerics.tile import WIDTH

_STRIP = 64  # points


class Tables(NamedTuple):
    """What the loop needs of a `Kriging`, under the same names. Without a latent there are no knots."""

    runs: ndarray  # [K, f, padded n]: their features
    knots: ndarray  # [K, f, J]: theirs, under the latent's kernel
    root: ndarray  # [K, padded n, padded n]: L⁻ᵀ
    dual: ndarray  # [K, padded n, cS or more]: Q times the basis, with the S columns that give the location first
    coefficients: ndarray  # [K, cS, p], in the same order
    knot_weights: ndarray  # [K, S, J], or the coefficients of a linear latent
    box: ndarray  # [K, 2, d or 0], of the variance inflation
    draws: ndarray  # [K, S], of `_DRAW`


_DRAW = np.dtype(
    [(name, np.float64) for name in ("sigma", "ceiling", "noise", "nugget", "growth", "rise", "centre", "scale")]
    + [(name, np.int64) for name in ("member", "slot")]
)


class Encoded(NamedTuple):
    """Points [b, m, ·]."""

    unit: ndarray
    coordinates: ndarray
    terms: ndarray


class CompiledPredictor(NamedTuple):
    kernel: KernelAt
    latent_kernel: KernelAt
    tables: Tables

    @classmethod
    def of(cls, predictor: Predictor) -> Self | None:
        """None unless it has built-in kernels, the dense factor, and rows that are values alone."""
        kriging = predictor.kriging
        structure = kriging.problem.structure
        observations = kriging.problem.observations
        factor = kriging.interpolator.factor
        if not isinstance(factor, DenseFactor) or observations.has_gradients or kriging.misfit is not None:
            return None
        values = kriging.values
        if (kernel := structure.correlation.compile_at(values, observations.x.shape[-1])) is None:
            return None
        latent_kernel, knots = structure.latent.compile(values, kernel, observations.x)
        if latent_kernel is None:
            return None

        topology = observations.topology
        n = observations.x.shape[1]
        extra = padded_length(n) - n
        dual = kriging.interpolator.dual(_location_first(kriging.basis), observations).mT
        box = kriging.inflation.box
        tables = Tables(
            runs=_features(kernel, kernels.coordinates(topology, observations.x), extra),
            knots=_features(latent_kernel, kernels.coordinates(topology, knots), 0),
            root=_padded(factor.inverse.mT * observations.active[..., None], extra, extra),
            dual=_padded(dual, extra, max(WIDTH - dual.shape[2], 0)),
            coefficients=jit.as_array(_location_first(kriging.coefficients)),
            knot_weights=jit.as_array(structure.latent.compiled_weights(kriging.knot_weights, topology)),
            box=np.zeros((len(dual), 2, 0)) if box is None else jit.as_array(box),
            draws=_draws(predictor),
        )
        return cls(kernel, latent_kernel, tables)

    def fill(self, points: Encoded, out: ndarray) -> None:
        """Put its draws' locations in their slots of `out`, [1 or 2, b, D, m], and then their squared scales."""
        count, inputs, n = self.tables.runs.shape
        m = out.shape[3]
        work = min(m, _STRIP) * n * (2 * inputs + (len(out) - 1) * n // 16)
        jit.run(_marginals, count * -(-m // _STRIP), work, *self, points, out)


def _draws(predictor: Predictor) -> ndarray:
    kriging = predictor.kriging
    fields = {
        "sigma": kriging.sigma,
        "ceiling": kriging.ceiling[..., 0],
        "noise": 0.0 if kriging.noise is None else kriging.noise,
        "nugget": kriging.interpolator.factor.nugget[:, None],
        "growth": kriging.inflation.growth_rate,
        "rise": kriging.inflation.rise_rate,
        "centre": predictor.encoding.centre[:, None],
        "scale": predictor.encoding.scale[:, None],
        "member": predictor.member[:, None],
        "slot": predictor.slot,
    }
    draws = np.empty(predictor.slot.shape, _DRAW)
    for name, field in fields.items():
        draws[name] = jit.as_array(field)
    return draws


def _location_first(rows: Tensor) -> Tensor:
    return rows.flip(2).transpose(1, 2).flatten(1, 2)


def _padded(matrices: Tensor, rows: int, columns: int) -> ndarray:
    return jit.as_array(torch.nn.functional.pad(matrices, (0, columns, 0, rows)))


def _features(kernel: KernelAt, x: ndarray, extra: int) -> ndarray:
    result = np.zeros((len(x), len(kernel.kernel.features), x.shape[1] + extra))
    if result.size:
        jit.run(kernels.tabulate, len(x), 20 * x[0].size, *kernel, x, result)
    return result


@inner
def _square_distances(box: ndarray, x: ndarray) -> ndarray:
    """`VarianceInflation.square_distance`."""
    result = np.zeros(len(x))
    for j in range(box.shape[1]):
        lower, upper = box[0, j], box[1, j]
        scale = 1 / (upper - lower) if upper > lower else 1.0
        for i in range(len(x)):
            excess = max(x[i, j] - upper, lower - x[i, j], 0.0) * scale
            result[i] = min(result[i] + excess * excess, square(FARTHEST))
    return result


@inner
def _cross(at: KernelAt, k: int, x: ndarray, others: ndarray) -> ndarray:
    return kernels.cross(at.kernel, at.theta[k], kernels.features_of(at.kernel, at.theta[k], x, len(x)), others)


@inner
def _log_volatility(latent_kernel: KernelAt, k: int, x: ndarray, knots: ndarray, weights: ndarray) -> ndarray:
    """[S, m]."""
    if knots.size:
        return dots(weights, _cross(latent_kernel, k, x, knots))
    centred = np.empty((weights.shape[1], len(x)))
    for j in range(len(centred)):
        for i in range(len(x)):
            centred[j, i] = x[i, j] - 0.5
    return product(weights, centred, GENERAL)


@inner
def _unexplained(between: ndarray, root: ndarray) -> ndarray:
    """1 − kᵀQk."""
    whitened = product(between, root, RIGHT_UPPER)
    result = np.empty(len(between))
    for i in range(len(between)):
        result[i] = max(1 - dot(whitened[i], whitened[i]), 0.0)
    return result


@compiled
def _marginals(
    start: int, stop: int, kernel: KernelAt, latent_kernel: KernelAt, tables: Tables, points: Encoded, out: ndarray
) -> None:
    """A task is one strip of points at one θ."""
    runs, knots, root, dual, coefficients, knot_weights, box, draws = tables
    strips = -(-out.shape[3] // _STRIP)
    count = draws.shape[1]
    for task in range(start, stop):
        k = task // strips
        member = draws[k, 0].member
        own = slice(task % strips * _STRIP, (task % strips + 1) * _STRIP)
        x = points.coordinates[member, own]
        between = _cross(kernel, k, x, runs[k])
        kriged = transposed(product(between, dual[k], GENERAL))
        trend = dots(coefficients[k], points.terms[member, own])
        e0 = _log_volatility(latent_kernel, k, x, knots[k], knot_weights[k])
        beyond = _square_distances(box[k], points.unit[member, own])
        error = _unexplained(between, root[k]) if len(out) > 1 else beyond
        for s in range(count):
            draw = draws[k, s]
            ceiling, rise, centre, scale = draw.ceiling, draw.rise, draw.centre, draw.scale
            location = out[0, member, draw.slot, own]
            for i in range(len(x)):
                e0[s, i] = exp(min(e0[s, i], ceiling + rise * beyond[i]))
                location[i] = trend[s, i] - e0[s, i] * kriged[s, i]
            _decode(location, scale, centre)
            if len(out) == 1:
                continue

            sigma, nugget, growth = draw.sigma, draw.nugget, draw.growth
            square_scale = out[1, member, draw.slot, own]
            for i in range(len(x)):
                square_scale[i] = square(sigma * e0[s, i]) * (error[i] + nugget)
            for row in range(count + s, len(trend), count):
                for i in range(len(x)):
                    square_scale[i] += square(trend[row, i] - e0[s, i] * kriged[row, i])
            for i in range(len(x)):
                square_scale[i] *= square(1 + growth * beyond[i])
            _decode(square_scale, scale * scale, draw.noise * scale * scale)


@in_place
def _decode(values: ndarray, scale: float, shift: float) -> None:
    for i in range(len(values)):
        values[i] = shift + scale * values[i]
