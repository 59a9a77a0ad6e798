"""Learnt changes of coordinates on the unit cube, which let a stationary kernel's lengthscale vary."""

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchshp.kernels import loops, priors
from torchshp.kernels.base import parameter
from torchshp.kernels.values import Values
from torchshp.numerics import jit
from torchshp.numerics.elementary import exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
RULE = np.array([[*(_NODES + 1) / 2, 1.0], [*_WEIGHTS / 4, 0.0]])
REACH = 1.5  # In half-widths of the cube. Beyond it both warps go on in straight lines.


class MonotoneWarp(gpytorch.Module):
    """A monotone map of each input, whose log slope is a t + b (3t² − 1)/2 in t = 2x − 1."""

    def __init__(self, inputs: int, batch_shape: torch.Size) -> None:
        super().__init__()
        self.register_parameter("raw_slope", parameter(*batch_shape, 2, inputs))
        priors.register_normal(self, "raw_slope", 2, 0.0, 0.6)

    def evaluate(self, values: Values, x: Tensor) -> Tensor:
        """The warped points, [..., n, d]. The slope is integrated from the centre by Gauss-Legendre quadrature."""
        if x.ndim == 3 and jit.can_take(x, values["raw_slope"]):
            return _compiled_warp(values["raw_slope"], x, 1)[:, :, 0].mT
        return _warp_terms(values["raw_slope"], x)[0].sum(-2).mT + 0.5

    def with_derivatives(self, values: Values, x: Tensor) -> Tensor:
        """[K, d, 3, n]: the warped points [K, n, d], and their derivatives by a and by b."""
        if jit.can_take(x, values["raw_slope"]):
            return _compiled_warp(values["raw_slope"], x, 3)
        terms, first, second = _warp_terms(values["raw_slope"], x)
        return torch.stack([terms.sum(-2) + 0.5, (terms * first).sum(-2), (terms * second).sum(-2)], -2)


def _warp_terms(slope: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The quadrature's terms, [..., d, nodes, n], and the two polynomials at its nodes."""
    t = 2 * x.mT.contiguous()[..., None, :] - 1
    near = t.clamp(-REACH, REACH)
    a, b = slope[..., None, None].unbind(-4)
    places, weights = x.new_tensor(RULE)[..., None]
    first = near * places
    second = 1.5 * first.square() - 0.5
    lengths = torch.addcmul(near * weights, t - near, places == 1, value=0.5)
    return lengths * exp(torch.addcmul(a * first, b, second)), first, second


def _compiled_warp(slope: Tensor, x: Tensor, layers: int) -> Tensor:
    count, n, inputs = x.shape
    result = x.new_zeros(count, inputs, layers, n)
    jit.run(loops.warp, count * inputs, 8 * n, RULE, REACH, slope.expand(count, 2, inputs), x.mT, result)
    return result


class LearntProjection(gpytorch.Module):
    """One more input, Σ_j (w_j t_j + q_j t_j²) / ℓ in t = 2x − 1, along which a front or ridge can be sharp."""

    def __init__(self, inputs: int, batch_shape: torch.Size) -> None:
        super().__init__()
        self.register_parameter("raw_direction", parameter(*batch_shape, 1, inputs))
        self.register_parameter("raw_bend", parameter(*batch_shape, 1, inputs))
        self.register_parameter("raw_length", parameter(*batch_shape, 1, 1))
        priors.register_normal(self, "raw_direction", 2, 0.0, inputs**-0.5)
        priors.register_normal(self, "raw_bend", 2, 0.0, 0.3 * inputs**-0.5)
        priors.register_normal(self, "raw_length", 2, 0.0, 1.0)

    def evaluate(self, values: Values, x: Tensor) -> Tensor:
        """The coordinate in lengthscales, [..., 1, n]."""
        linear, quadratic = _projection_terms(x)
        return (values["raw_direction"] @ linear + values["raw_bend"] @ quadratic) * exp(values["raw_length"], -1)

    def derivatives(self, values: Values, x: Tensor, coordinate: Tensor) -> dict[str, Tensor]:
        """Those of the `coordinate` by each parameter, [K, size, n]."""
        linear, quadratic = _projection_terms(x)
        rate = exp(values["raw_length"], -1)
        return {"raw_direction": linear * rate, "raw_bend": quadratic * rate, "raw_length": -coordinate}

    def slopes(self, values: Values, x: Tensor) -> Tensor:
        """Those of the coordinate by each input, [K, d, n]."""
        near = (2 * x.mT - 1).clamp(-REACH, REACH)
        return 2 * (values["raw_direction"].mT + 2 * values["raw_bend"].mT * near) * exp(values["raw_length"], -1)


def _projection_terms(x: Tensor) -> tuple[Tensor, Tensor]:
    t = 2 * x.mT - 1
    near = t.clamp(-REACH, REACH)
    return t, near * (2 * t - near)


HiddenCoordinate = LearntProjection  # as older pickles name it
