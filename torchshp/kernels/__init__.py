"""Correlation functions, as kernels that work in any GPyTorch model."""

from torchshp.kernels.families import Gaussian, Matern
from torchshp.kernels.separable import SeparableKernel
from torchshp.kernels.volatility import UnconditionalKernel, VolatilityKernel

__all__ = ["Gaussian", "Matern", "SeparableKernel", "UnconditionalKernel", "VolatilityKernel"]
