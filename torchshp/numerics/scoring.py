"""The score by which the library's own choices are made."""

import math

import torch
from torch import Tensor

from torchshp.numerics.elementary import TINY


def normal_crps(y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The continuous ranked probability score of a normal prediction (Gneiting and Raftery, 2007), in y's units."""
    std = variance.clamp_min(TINY).sqrt()
    z = (y - mean) / std
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    return (y - mean) * torch.erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))
