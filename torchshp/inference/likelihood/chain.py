"""The way from θ to R, the nugget and A, and the way back for their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.likelihood.density import Density, Regression
from torchshp.inference.likelihood.information import average_information
from torchshp.inference.problem.latent import Loading
from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.kernels.linearised import Sensitivity
from torchshp.kernels.values import Values


class AtMode(NamedTuple):
    """The objective's derivatives by the chain's three ends, and what they were worked out from."""

    by_correlation: Tensor  # [K, n, n], symmetric
    by_nugget: Tensor  # [K]
    by_loading: Tensor  # [K, J, n]
    density: Density
    mode: Tensor  # [K, J]
    regression: Regression
    solved: Tensor  # [K, n]: Q times the unit residual


class Chain:
    values: Values
    correlation: Tensor
    nugget: Tensor
    loading: Loading

    def derivatives(self, at_mode: AtMode) -> tuple[Tensor, Callable[[], Tensor] | None]:
        """The objective's gradient [K, P], and what works out its average information [K, P, P], if that can be had."""
        raise NotImplementedError


class AutogradChain(Chain):
    """For any kernel, constraint and prior."""

    def __init__(self, structure: Structure, observations: Observations, theta: Tensor) -> None:
        with torch.enable_grad():
            self._theta = theta.detach().requires_grad_()
            self.values = structure.layout.unpack(self._theta)
            self.loading = structure.latent.loading(self.values, observations)
            self.correlation = structure.matrix(self.values, observations)
            self.nugget = structure.nugget(self.values)

    def derivatives(self, at_mode: AtMode) -> tuple[Tensor, None]:
        pairs = zip((self.correlation, self.nugget, self.loading.at_runs), at_mode[:3], strict=True)
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        with torch.inference_mode(False):
            return torch.autograd.grad(outputs, self._theta, weights)[0], None


class WrittenChain(Chain):
    """For the built-in kernels. It has each parameter's own effect, which autograd would find only one at a time."""

    @torch.inference_mode()
    def __init__(self, structure: Structure, observations: Observations, theta: Tensor) -> None:
        self._names = structure.layout.slices
        self._observations = observations
        self.values = structure.layout.unpack(theta)
        self.loading, self._loading_tangents = structure.latent.linearise(self.values, observations)
        self._linearised = structure.correlation.linearise(self.values, observations.x)
        self.correlation = self._linearised.matrix
        self.nugget = structure.nugget(self.values)

    def derivatives(self, at_mode: AtMode) -> tuple[Tensor, Callable[[], Tensor]]:
        of_kernel = self._linearised.sensitivities(at_mode.by_correlation, at_mode.solved)
        found = {f"kernel.{name}": each for name, each in of_kernel.items()}
        nugget = self.nugget[:, None]
        found["nugget.raw_nugget"] = Sensitivity(
            at_mode.by_nugget[:, None] * nugget, (at_mode.solved * nugget)[:, None]
        )
        ordered = [found[name] for name in self._names if name in found]
        gradient, moved = (torch.cat(parts, 1) for parts in zip(*ordered, strict=True))
        if not self._observations.complete:
            moved = moved * self._observations.active[:, None]
        tangents = self._loading_tangents  # The latent's entries come last in θ.
        gradient = torch.cat([gradient, (tangents * at_mode.by_loading[:, None]).sum((-2, -1))], 1)
        shifts = (at_mode.mode[:, None, None] @ tangents)[:, :, 0]
        return gradient, partial(
            average_information, at_mode.density, at_mode.regression, at_mode.solved, moved, shifts
        )


def is_written(structure: Structure, observations: Observations) -> bool:
    return structure.has_written_derivatives and not observations.has_gradients


def chain_of(structure: Structure, observations: Observations, theta: Tensor) -> Chain:
    return (WrittenChain if is_written(structure, observations) else AutogradChain)(structure, observations, theta)
