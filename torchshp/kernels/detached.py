"""Evaluating GPyTorch modules at other parameter values, without touching them or any global setting.

`torch.func.functional_call` swaps a module's parameters in place, and GPyTorch's lazy evaluation flips settings that
all threads share. A throwaway shallow copy needs neither.
"""

from functools import cache
from typing import Any, TypeVar

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor

from torchshp.kernels.values import Values, within

M = TypeVar("M", bound=torch.nn.Module)

_HAND_WRITTEN = (gpytorch.kernels.RBFKernel.forward, gpytorch.kernels.MaternKernel.forward)


def with_values(module: M, values: Values, batch_shape: torch.Size) -> M:
    """A shallow copy of `module` whose parameters are `values`, which have the leading dimensions `batch_shape`."""
    is_kernel = isinstance(module, gpytorch.kernels.Kernel)
    kind: Any = type(module)
    twin: M = object.__new__(_eager(kind) if is_kernel else kind)
    state = vars(twin)
    state.update(vars(module))
    state["_parameters"] = {name: values.get(name, own) for name, own in state["_parameters"].items()}
    state["_modules"] = {
        name: child if child is None else with_values(child, within(values, name), batch_shape)
        for name, child in state["_modules"].items()
    }
    if is_kernel:
        state["_batch_shape"] = batch_shape
    if kind.forward in _HAND_WRITTEN:
        # With one lengthscale these take a hand-written backward pass, whose second derivative is wrong. This is
        # the only use that they make of the number.
        state["ard_num_dims"] = 2
    return twin


@cache
def _eager(kind: type) -> type:
    """The kernel class, but with a call that evaluates at once."""

    def call(self: Any, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **options: Any) -> Any:
        x2 = x1 if x2 is None else x2
        if self.active_dims is not None:
            x1 = x1.index_select(-1, self.active_dims)
            x2 = x2.index_select(-1, self.active_dims)
        result = self.forward(x1, x2, diag=diag, **options)
        return result if diag else to_linear_operator(result)

    return type(kind.__name__, (kind,), {"__call__": call})
