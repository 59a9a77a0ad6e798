"""Correlation functions of one input, of the difference δ in lengthscales."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.kernels import bessel
from torchshp.numerics.elementary import exact, exp, polynomial


def magnitude(delta: Tensor) -> Tensor:
    """|δ| with slope 1 at zero, so that autograd finds the true second derivative of a smooth correlation there."""
    return torch.where(delta < 0, -delta, delta)


@dataclass(frozen=True)
class Family:
    """A correlation function of one input."""

    @property
    def has_closed_form(self) -> bool:
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether the process has a derivative."""
        return True

    def __call__(self, delta: Tensor) -> Tensor:
        raise NotImplementedError

    def product(self, delta: Tensor) -> Tensor:
        """The product of the correlations along dimension −3."""
        return self(delta).prod(-3)


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """A family of the form P(u) exp(−E(u)) in u = `rate` × δ. Its products and their gradients have closed forms."""

    @property
    def has_closed_form(self) -> bool:
        return True

    @property
    def rate(self) -> float:
        raise NotImplementedError

    def terms(self, u: Tensor) -> tuple[Tensor | None, Tensor]:
        """P, or None where it is 1, and E. `u` may be overwritten."""
        raise NotImplementedError

    def terms_and_decay(self, u: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        """P, E and −d log(correlation)/du."""
        raise NotImplementedError

    def join(self, front: Tensor | None, exponent: Tensor) -> Tensor:
        """The correlation of all the inputs, from their `terms` along dimension 1."""
        decay = exp(exponent.sum(1), -1)
        # Far away the polynomials can overflow where the exponential is already zero.
        return decay if front is None else decay.mul_(front.prod(1).clamp_max_(1e300))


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


@dataclass(frozen=True)
class RadialMatern(Gaussian):
    """(1 + r + `square` r²) exp(−r), with r = √5 |δ| over all the inputs together: by default, the Matérn 5/2.

    Like the Gaussian it is a function of the sum of squares, and it has the same terms.
    """

    square: float = 1 / 3

    @property
    def rate(self) -> float:
        return math.sqrt(5)

    def __call__(self, delta: Tensor) -> Tensor:
        return self.product(delta[..., None, None, None])[..., 0, 0]

    def product(self, delta: Tensor) -> Tensor:
        total = 5 * delta.square().sum(-3)
        is_near = total < 1e-8  # The root has no derivative at zero, so a series stands in.
        return torch.where(
            is_near, 1 - total * exact(0.5 - self.square, total), self._at(total.masked_fill(is_near, 1))
        )

    def join(self, front: Tensor | None, exponent: Tensor) -> Tensor:
        return self._at(exponent.sum(1))

    def _at(self, total: Tensor) -> Tensor:
        r = total.sqrt().clamp_max(1e3)
        return polynomial((1.0, 1.0, self.square), r) * exp(r, -1)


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

    def __post_init__(self) -> None:
        if not 0 < self.nu <= 100:
            raise ValueError(f"nu must be above 0 and at most 100; got {self.nu!r}. Its limit is the Gaussian kernel.")

    @property
    def has_closed_form(self) -> bool:
        return self.nu in _HALF_INTEGER

    @property
    def is_smooth(self) -> bool:
        return self.nu > 1

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.nu)

    @property
    def front(self) -> tuple[float, ...]:
        """The coefficients of P, if it has a closed form."""
        return _HALF_INTEGER[self.nu][0]

    def __call__(self, delta: Tensor) -> Tensor:
        s = (magnitude(delta) * exact(self.rate, delta)).clamp_max(1e3)
        return polynomial(self.front, s) * exp(s, -1) if self.has_closed_form else bessel.matern(s, self.nu)

    def terms(self, u: Tensor) -> tuple[Tensor | None, Tensor]:
        s = u.abs_()
        return (None if self.nu == 0.5 else polynomial(self.front, s)), s

    def terms_and_decay(self, u: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        front, s = self.terms(u.abs())
        if front is None:
            return None, s, u.sign_()
        return front, s, u.mul_(polynomial(_HALF_INTEGER[self.nu][1], s)).div_(front)


@dataclass(frozen=True)
class PowerExponential(Family):
    """exp(−|δ|^power), for a power above 0 and at most 2."""

    power: float = 1.9

    def __post_init__(self) -> None:
        if not 0 < self.power <= 2:
            raise ValueError(f"power must be above 0 and at most 2, or this is no correlation; got {self.power!r}.")

    @property
    def is_smooth(self) -> bool:
        return self.power == 2

    def __call__(self, delta: Tensor) -> Tensor:
        if self.is_smooth:
            return exp(delta.square(), -1)
        return exp(delta.abs().clamp_min(exact(1e-200, delta)).pow(exact(self.power, delta)) * (delta != 0), -1)


@dataclass(frozen=True)
class Cubic(Family):
    """1 − 6δ² + 6|δ|³ up to |δ| = ½, then 2(1 − |δ|)³, and zero beyond 1 (Santner et al., equation 2.3.15)."""

    def __call__(self, delta: Tensor) -> Tensor:
        s = magnitude(delta).clamp_max(1)
        return torch.where(s <= 0.5, polynomial((1, 0, -6, 6), s), 2 * (1 - s) ** 3)


@dataclass(frozen=True)
class RationalQuadratic(Family):
    """(1 + δ²/(2 alpha))^(−alpha), as in GPyTorch."""

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.alpha < math.inf:
            raise ValueError(f"alpha must be positive and finite; got {self.alpha!r}.")

    def __call__(self, delta: Tensor) -> Tensor:
        return exp((delta.square() / exact(2 * self.alpha, delta)).log1p(), -self.alpha)


def slope(family: Family, delta: Tensor) -> Tensor:
    """The derivative by δ of a smooth family that has no need of Bessel functions."""
    match family:
        case Gaussian():
            return -delta * family(delta)
        case Matern(nu):
            s = (magnitude(delta) * exact(family.rate, delta)).clamp_max(1e3)
            return -2 * nu * delta * polynomial(_HALF_INTEGER[nu][1], s) * exp(s, -1)
        case PowerExponential():
            return -2 * delta * family(delta)
        case Cubic():
            s = magnitude(delta).clamp_max(1)
            return delta * torch.where(s <= 0.5, 18 * s - 12, -6 * (1 - s).square() / s.clamp_min(0.5))
    alpha = family.alpha  # type: ignore[attr-defined]
    return -delta * family(delta) / (1 + delta.square() / exact(2 * alpha, delta))


FAMILIES = (Gaussian, Matern, RadialMatern, PowerExponential, Cubic, RationalQuadratic)
NAMED: dict[str, Family] = {
    "gaussian": Gaussian(),
    "matern12": Matern(0.5),
    "matern32": Matern(1.5),
    "matern52": Matern(2.5),
    "matern72": Matern(3.5),
    "radial_matern52": RadialMatern(),
    "power_exponential": PowerExponential(),
    "cubic": Cubic(),
    "rational_quadratic": RationalQuadratic(),
}


def family(kernel: str | Family) -> Family:
    """The family that a name stands for."""
    if isinstance(kernel, Family):
        return kernel
    if not isinstance(kernel, str) or kernel not in NAMED:
        raise ValueError(f"Unknown kernel {kernel!r}. Use one of {', '.join(NAMED)}, or a stationary GPyTorch kernel.")
    return NAMED[kernel]
