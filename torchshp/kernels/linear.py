"""The covariance of a latent that is linear in the inputs."""

import math

import torch
from torch import Tensor

from torchshp.kernels.base import ParametricKernel
from torchshp.kernels.values import Values
from torchshp.numerics.elementary import exact
from torchshp.space.topology import Topology


class LinearKernel(ParametricKernel):
    """Σ t t′ over the inputs that lie on a line, with t centred and scaled for a mean variance of 1 on the cube."""

    def __init__(self, topology: Topology, batch_shape: torch.Size) -> None:
        super().__init__(batch_shape=batch_shape)
        self.lines = topology.lines
        self.gain = math.sqrt(12 / max(1, len(self.lines)))

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None) -> Tensor:
        left, right = ((x[..., self.lines] - 0.5) * exact(self.gain, x) for x in (x1, x1 if x2 is None else x2))
        return left @ right.mT

    def directions(self, x: Tensor, topology: Topology) -> Tensor:
        """[..., n, coordinates]: the correlations of x, as weights on the other point's `topology.spread` less ½."""
        weights = (x[..., self.lines] - 0.5) * self.gain**2
        return torch.nn.functional.pad(weights, (0, len(topology.parents) - len(self.lines)))

    def knots(self, like: Tensor) -> Tensor:
        """[d, d]: a point along each axis, where the latent's values are independent and are its coefficients."""
        return 0.5 + torch.eye(like.shape[-1], dtype=like.dtype, device=like.device) / self.gain
