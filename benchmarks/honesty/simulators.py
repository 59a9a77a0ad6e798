"""Simulators on the unit cube that had no part in setting `emulate`'s constants or the verdict's."""

from collections.abc import Callable

import numpy as np

Simulator = Callable[[np.ndarray], np.ndarray]


def _camel(u: np.ndarray) -> np.ndarray:
    a, b = 3 * u[..., 0] - 1.5, 2 * u[..., 1] - 1
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def _gas(u: np.ndarray) -> np.ndarray:
    """Van der Waals' reduced pressure, by volume and temperature."""
    volume, temperature = 0.6 + 2 * u[..., 0], 0.9 + 0.6 * u[..., 1]
    return 8 * temperature / (3 * volume - 1) - 3 / volume**2


def _cooling(u: np.ndarray) -> np.ndarray:
    """A fin's efficiency."""
    depth = (0.3 + 2 * u[..., 0]) * np.sqrt(1 + 2 * u[..., 1])
    return np.tanh(depth) / depth


def _throw(u: np.ndarray) -> np.ndarray:
    """The range of a projectile that is launched from a height."""
    speed, angle, height = 5 + 15 * u[..., 0], 0.1 + 1.3 * u[..., 1], 10 * u[..., 2]
    upward = speed * np.sin(angle)
    return speed * np.cos(angle) * (upward + np.sqrt(upward**2 + 19.62 * height)) / 9.81


def _ringing(u: np.ndarray) -> np.ndarray:
    """A damped oscillator's position."""
    time, damping, frequency = 0.5 + 1.5 * u[..., 0], 0.1 + u[..., 1], 2 + 1.5 * u[..., 2]
    return np.exp(-damping * time) * np.cos(frequency * time)


def _growth(u: np.ndarray) -> np.ndarray:
    """A logistic population."""
    rate, time, capacity = 0.5 + u[..., 0], 1 + 5 * u[..., 1], 1 + u[..., 2]
    return capacity / (1 + (capacity / 0.05 - 1) * np.exp(-rate * time))


def _arm(u: np.ndarray) -> np.ndarray:
    """The reach of an arm of two links."""
    first, second, angle, tilt = 0.5 + u[..., 0], 0.5 + u[..., 1], 2.5 * u[..., 2], u[..., 3]
    return np.sqrt(first**2 + second**2 + 2 * first * second * np.cos(angle)) * np.cos(tilt)


def _pipe(u: np.ndarray) -> np.ndarray:
    """The head that is lost along a pipe, by Blasius' friction factor."""
    flow, diameter, length, viscosity, fittings = (1 + u[..., j] for j in range(5))
    speed = flow / diameter**2
    return (0.316 * (speed * diameter / viscosity) ** -0.25 * 10 * length / diameter + fittings) * speed**2


SIMULATORS: dict[str, tuple[int, Simulator]] = {
    "camel": (2, _camel),
    "gas": (2, _gas),
    "cooling": (2, _cooling),
    "throw": (3, _throw),
    "ringing": (3, _ringing),
    "growth": (3, _growth),
    "arm": (4, _arm),
    "pipe": (5, _pipe),
}
"""Each with its number of inputs."""
