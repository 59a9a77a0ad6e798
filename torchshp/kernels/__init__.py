"""Correlation functions, as kernels that work in any GPyTorch model."""

from torchshp.kernels.families import Cubic, Gaussian, Matern, PowerExponential, RationalQuadratic
from torchshp.kernels.separable import SeparableKernel
from torchshp.kernels.volatility import UnconditionalKernel, VolatilityKernel

__all__ = [
    "Cubic",
    "Gaussian",
    "Matern",
    "PowerExponential",
    "RationalQuadratic",
    "SeparableKernel",
    "UnconditionalKernel",
    "VolatilityKernel",
]
