"""Simulators besides `torchshp.problems`: smooth, peaked, kinked, discontinuous and oscillating ones."""

import math

import torch
from torch import Tensor

from torchshp.problems import Problem


def _resonance(x: Tensor) -> Tensor:
    """The gain of a driven oscillator, by its frequency ratio and damping."""
    ratio, damping = x.unbind(-1)
    return ((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2).rsqrt()


def _shock(x: Tensor) -> Tensor:
    """Burgers' travelling front, by place, time and viscosity."""
    place, time, viscosity = x.unbind(-1)
    return torch.sigmoid((time / 2 - place) / (2 * viscosity))


def _call_option(x: Tensor) -> Tensor:
    """The Black-Scholes price at a strike of 1."""
    spot, time, volatility, rate = x.unbind(-1)
    spread = volatility * time.sqrt()
    upper = (spot.log() + rate * time) / spread + spread / 2
    return spot * torch.special.ndtr(upper) - (-rate * time).exp() * torch.special.ndtr(upper - spread)


def _plume(x: Tensor) -> Tensor:
    """The concentration on the ground under a Gaussian plume."""
    downwind, across, wind, height = x.unbind(-1)
    wide, tall = 0.22 * downwind, 0.2 * downwind
    return (-((across / wide) ** 2 + (height / tall) ** 2) / 2).exp() / (math.pi * wind * wide * tall)


def _reaction(x: Tensor) -> Tensor:
    """The yield of the middle species in two consecutive Arrhenius reactions."""
    temperature, time, first_energy, second_energy, selectivity = x.unbind(-1)
    heat = 1 / 350 - 1 / temperature
    first = (first_energy * heat).exp()
    second = selectivity * (second_energy * heat).exp()
    return first * time * (-second * time).exp() * _decay((first - second) * time)


def _decay(t: Tensor) -> Tensor:
    return torch.where(t.abs() < 1e-9, 1, -torch.expm1(-t) / t)


def _buckling(x: Tensor) -> Tensor:
    """A tube's failure load: the lesser of yield and Euler's."""
    length, radius, wall, modulus, strength, fixity = x.unbind(-1)
    area = 2 * math.pi * radius * wall
    return area * torch.minimum(strength, math.pi**2 * modulus * radius**2 / (2 * (fixity * length) ** 2))


def _tipping(x: Tensor) -> Tensor:
    """A response that jumps across a curved boundary."""
    a, b = x.unbind(-1)
    return (3 * a).sin() + b**2 + 1.5 * (b > 0.3 + 0.5 * a**2)


def _smooth(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (2 * a + b).sin() * (0.5 * a * b).exp()


def _chirp(x: Tensor) -> Tensor:
    return (18 * x[..., 0] ** 2).sin() * (1 + x[..., 0])


def _sparse(x: Tensor) -> Tensor:
    """Twelve inputs, of which five matter."""
    return (4 * x[..., 0] * x[..., 1]).cos() + 2 * (x[..., 2] - 0.4) ** 2 + x[..., 3] / (0.3 + x[..., 4])


SIMULATORS = [
    (Problem("chirp", _chirp, (0,), (1,)), 20),
    (Problem("resonance", _resonance, (0.2, 0.08), (2, 0.5)), 40),
    (Problem("tipping", _tipping, (0, 0), (1, 1)), 50),
    (Problem("dense_smooth", _smooth, (0, 0), (1, 1)), 100),
    (Problem("shock", _shock, (-0.5, 0, 0.02), (1, 1, 0.1)), 45),
    (Problem("call_option", _call_option, (0.5, 0.02, 0.05, 0), (1.5, 1, 0.5, 0.08)), 40),
    (Problem("plume", _plume, (100, -80, 1, 10), (1000, 80, 8, 60)), 60),
    (Problem("reaction", _reaction, (310, 0.1, 4000, 4000, 0.1), (390, 4, 8000, 8000, 0.6)), 60),
    (Problem("buckling", _buckling, (1, 0.02, 0.001, 7e10, 2e8, 0.7), (4, 0.06, 0.004, 2e11, 4e8, 1.2)), 60),
    (Problem("sparse", _sparse, (0,) * 12, (1,) * 12), 80),
]
"""Each with its number of runs."""
