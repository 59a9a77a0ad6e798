"""Learnt changes of coordinates on the unit cube, which let a stationary kernel's lengthscale vary."""

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchshp.kernels import priors
from torchshp.kernels.base import parameter
from torchshp.kernels.values import Values
from torchshp.numerics.elementary import exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_REACH = 1.5  # In half-widths of the cube. Beyond it both warps go on in straight lines.


class MonotoneWarp(gpytorch.Module):
    """A monotone map of each input, whose log slope is a t + b (3t² − 1)/2 in t = 2x − 1."""

    def __init__(self, inputs: int, batch_shape: torch.Size) -> None:
        super().__init__()
        self.register_parameter("raw_slope", parameter(*batch_shape, 2, inputs))
        priors.register_normal(self, "raw_slope", 2, 0.0, 0.6)

    def evaluate(self, values: Values, x: Tensor) -> Tensor:
        """The warped points, [..., n, d]. The slope is integrated from the centre by Gauss-Legendre quadrature."""
        t = 2 * x.mT.contiguous() - 1
        near = t.clamp(-_REACH, _REACH)
        a, b = values["raw_slope"][..., None, None].unbind(-4)
        nodes = near[..., None, :] * x.new_tensor([*(_NODES + 1) / 2, 1.0])[:, None]
        slope = exp(torch.addcmul(b / -2, nodes, torch.addcmul(a, b, nodes, value=1.5)))
        mean_slope = (slope[..., :-1, :] * x.new_tensor(_WEIGHTS / 4)[:, None]).sum(-2)
        return torch.addcmul(near * mean_slope, t - near, slope[..., -1, :], value=0.5).mT + 0.5


class HiddenCoordinate(gpytorch.Module):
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
        t = 2 * x.mT - 1
        near = t.clamp(-_REACH, _REACH)
        hidden = values["raw_direction"] @ t + values["raw_bend"] @ (near * (2 * t - near))
        return hidden * exp(values["raw_length"], -1)
