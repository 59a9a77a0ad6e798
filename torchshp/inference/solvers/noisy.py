"""The exact factor with measurement noise on the diagonal."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.inference.solvers.base import Factor, Solver, isolate_inactive
from torchshp.inference.solvers.dense import DenseFactor
from torchshp.kernels.values import Values
from torchshp.numerics import linalg
from torchshp.numerics.elementary import exp


@dataclass
class NoisyFactor(DenseFactor):
    """The factor of R plus the noise, where h = 0."""

    signal: Tensor  # [K, n, n]: R
    noise: Tensor  # [K, n], over σ²

    def given(self, h: Tensor) -> DenseFactor:
        """The factor at a log volatility [K, n]. Noise does not scale with it, so in Z's units it shrinks."""
        noise = self.noise * exp(h.clamp_min(-150), -2)
        factor = DenseFactor.of(linalg.add_diagonal(self.signal, noise), torch.full_like(self.nugget, 1e-17))
        factor.nugget = self.nugget
        return factor


@dataclass
class NoisySolver(Solver):
    adds_noise: ClassVar[bool] = True

    variances: Tensor  # [B, n]: those of the encoded y if they are known, and otherwise ones; zero on other rows
    measurement: Tensor | None = None  # [B, n]: those of a new observation at each run, if they are not the same

    def factorise(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, loading: Tensor
    ) -> Factor:
        values = structure.layout.unpack(theta)
        correlation = isolate_inactive(structure.matrix(values, observations), nugget, observations)
        noise = structure.noise_ratio(values)[:, None] * self.variances
        factor = DenseFactor.of(linalg.add_diagonal(correlation, noise), nugget)
        if structure.latent.size == 0:
            return factor
        return NoisyFactor(**vars(factor), signal=linalg.add_diagonal(correlation, nugget[:, None]), noise=noise)

    def new_noise(self, structure: Structure, observations: Observations, values: Values) -> Tensor:
        variances = self.variances if self.measurement is None else self.measurement
        return structure.noise_ratio(values) * (variances.sum(-1) / observations.counted.sum(-1))

    def excess_noise(self, structure: Structure, values: Values) -> Tensor | None:
        if self.measurement is None:
            return None
        excess = self.variances[:, : self.measurement.shape[1]] - self.measurement
        return structure.noise_ratio(values)[:, None] * excess

    def floats(self, structure: Structure, observations: Observations, draws: int) -> int:
        factors = max(draws, 3) if structure.latent.size else 0  # Each draw of the latent has its own.
        return super().floats(structure, observations, draws) + 12 * factors * observations.active.shape[1] ** 2
