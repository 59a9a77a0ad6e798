"""Correlation functions of one input, of the difference δ in lengthscales."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.numerics.elementary import exp, polynomial


def magnitude(delta: Tensor) -> Tensor:
    """|δ| with slope 1 at zero, so that autograd finds the true second derivative of a smooth correlation there."""
    return torch.where(delta < 0, -delta, delta)


@dataclass(frozen=True)
class Family:
    """A correlation function of one input."""

    def __call__(self, delta: Tensor) -> Tensor:
        raise NotImplementedError

    def product(self, delta: Tensor) -> Tensor:
        """The product of the correlations along dimension −3."""
        return self(delta).prod(-3)


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """A family of the form P(u) exp(−E(u)) in u = `rate` × δ. Its products and their gradients have closed forms."""

    @property
    def rate(self) -> float:
        raise NotImplementedError

    def terms(self, u: Tensor) -> tuple[Tensor | None, Tensor]:
        """P, or None where it is 1, and E. `u` may be overwritten."""
        raise NotImplementedError

    def terms_and_decay(self, u: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        """P, E and −d log(correlation)/du."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(ExponentialFamily):
    """exp(−δ²/2)."""

    @property
    def rate(self) -> float:
        return math.sqrt(0.5)

    def __call__(self, delta: Tensor) -> Tensor:
        return exp(delta.square(), -0.5)

    def product(self, delta: Tensor) -> Tensor:
        return exp(delta.square().sum(-3), -0.5)

    def terms(self, u: Tensor) -> tuple[None, Tensor]:
        return None, u.square_()

    def terms_and_decay(self, u: Tensor) -> tuple[None, Tensor, Tensor]:
        return None, u.square(), u.mul_(2)


# P, and D = (P − P′)/s, in s = |u|.
_HALF_INTEGER = {
    0.5: ((1.0,), ()),
    1.5: ((1.0, 1.0), (1.0,)),
    2.5: ((1.0, 1.0, 1 / 3), (1 / 3, 1 / 3)),
    3.5: ((1.0, 1.0, 2 / 5, 1 / 15), (1 / 5, 1 / 5, 1 / 15)),
}


@dataclass(frozen=True)
class Matern(ExponentialFamily):
    """The Matérn correlation of smoothness `nu`, in s = √(2ν)|δ|."""

    nu: float = 2.5

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.nu)

    def __call__(self, delta: Tensor) -> Tensor:
        s = (magnitude(delta) * self.rate).clamp_max(1e3)
        return polynomial(_HALF_INTEGER[self.nu][0], s) * exp(s, -1)

    def terms(self, u: Tensor) -> tuple[Tensor | None, Tensor]:
        s = u.abs_()
        return (None if self.nu == 0.5 else polynomial(_HALF_INTEGER[self.nu][0], s)), s

    def terms_and_decay(self, u: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        front, s = self.terms(u.abs())
        if front is None:
            return None, s, u.sign_()
        return front, s, u.mul_(polynomial(_HALF_INTEGER[self.nu][1], s)).div_(front)


FAMILIES = (Gaussian, Matern)
NAMED: dict[str, Family] = {
    "gaussian": Gaussian(),
    "matern12": Matern(0.5),
    "matern32": Matern(1.5),
    "matern52": Matern(2.5),
    "matern72": Matern(3.5),
}


def family(kernel: str | Family) -> Family:
    """The family that a name stands for."""
    if isinstance(kernel, Family):
        return kernel
    if not isinstance(kernel, str) or kernel not in NAMED:
        raise ValueError(f"Unknown kernel {kernel!r}. Use one of {', '.join(NAMED)}, or a stationary GPyTorch kernel.")
    return NAMED[kernel]
