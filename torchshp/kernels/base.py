"""Kernels that can be evaluated at parameter values other than their own.

A fit tries several starts and a posterior holds many draws, so the values come as an argument.
"""

from collections.abc import Mapping
from typing import Any

import gpytorch
import torch
from torch import Tensor

Values = Mapping[str, Tensor]
"""Raw parameters by the names that `named_parameters` gives, with any leading dimensions."""


def within(values: Values, child: str) -> dict[str, Tensor]:
    """The values of one submodule."""
    return {name[len(child) + 1 :]: value for name, value in values.items() if name.startswith(child + ".")}


def log_scale() -> gpytorch.constraints.Positive:
    """The constraint under which a raw parameter is a logarithm."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def parameter(*shape: int, value: float = 0.0) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.full(shape, value, dtype=torch.float64))


class Correlation(gpytorch.kernels.Kernel):
    """A kernel that is 1 on the diagonal. A submodule named `warp` maps the points first."""

    has_fast_route = False

    def evaluate(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool = False) -> Tensor:
        """[..., n, m] correlations between `x1` and `x2`, which defaults to `x1`.

        `fast` permits a shorter route. It takes exactly one leading dimension, and has at most a first
        derivative, by `values`.
        """
        if hasattr(self, "warp"):
            slopes = within(values, "warp")
            x1, x2 = self.warp.evaluate(slopes, x1), None if x2 is None else self.warp.evaluate(slopes, x2)
        return self.correlate(values, x1, x2, fast)

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None, fast: bool) -> Tensor:
        """`evaluate`, after any warp."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        values = dict(self.named_parameters())
        if not diag:
            return self.evaluate(values, x1, x2)
        values = {name: value.unsqueeze(len(self.batch_shape)) for name, value in values.items()}
        return self.evaluate(values, x1[..., None, :], x2[..., None, :])[..., 0, 0]
