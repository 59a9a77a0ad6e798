"""What people ask of an emulator. Every answer carries the emulator's own uncertainty about it."""

from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import FunctionDraws
from torchshp.analysis.sensitivity import Sensitivity, sobol

__all__ = ["Estimate", "FunctionDraws", "Sensitivity", "sobol"]
