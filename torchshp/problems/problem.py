"""A simulator together with its bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.data import ArrayLike, as_points, as_tensor


@dataclass(frozen=True)
class Problem:
    """A simulator from points [..., n, d] in its own units to outputs [..., n]."""

    name: str
    function: Callable[[Tensor], Tensor]
    lower: Sequence[float]
    upper: Sequence[float]

    @property
    def num_inputs(self) -> int:
        return len(self.lower)

    @property
    def bounds(self) -> Tensor:
        """[2, d]: lower, then upper."""
        return torch.tensor([self.lower, self.upper], dtype=torch.float64, device="cpu")

    def __call__(self, x: ArrayLike) -> Tensor:
        return self.function(self._points(x))

    def from_unit(self, unit: ArrayLike) -> Tensor:
        """Points of the unit cube, carried into the bounds."""
        unit = self._points(unit)
        lower, upper = self.bounds.to(unit.device)
        return lower + unit * (upper - lower)

    def gradient(self, x: ArrayLike) -> Tensor:
        """[..., n, d] derivatives of a single output."""
        with torch.enable_grad():
            points = self._points(x).detach().requires_grad_()
            output = self.function(points)
            if output.shape != points.shape[:-1]:
                raise ValueError(f"{self.name} has several outputs. Take the gradient of a problem with one.")
            return torch.autograd.grad(output.sum(), points)[0]

    def _points(self, x: ArrayLike) -> Tensor:
        x = as_tensor(x, "x")
        return as_points(x, self.num_inputs, x.device, name="x")
