"""The adapter through which a user's own GPyTorch kernel becomes a batched correlation."""

import copy

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from torchshp.kernels import priors
from torchshp.kernels.base import Correlation, Values, log_scale, within


class StationaryKernel(Correlation):
    """A copy of any stationary kernel, with parameters for each member and divided by its value at zero.

    The kernel's own constraints, priors and frozen parameters hold. A lengthscale with neither gets the defaults of
    the built-in kernels, and any other parameter without a prior gets a weak one about its initial value.
    """

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, inputs: int, batch_shape: torch.Size, sd: float, spread: float
    ) -> None:
        super().__init__(batch_shape=batch_shape)
        if kernel.batch_shape:
            raise ValueError(
                f"The kernel has batch_shape {list(kernel.batch_shape)}. Leave that out: each member gets its own copy."
            )
        self.kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
        self._check(inputs)
        for module in list(self.kernel.modules()):
            if isinstance(module, gpytorch.kernels.Kernel):
                _complete_priors(module, inputs, sd, spread)
                for name, value in list(module.named_parameters(recurse=False)):
                    copies = value.detach().expand(*batch_shape, *value.shape).clone()
                    setattr(module, name, torch.nn.Parameter(copies, value.requires_grad))

    def _check(self, inputs: int) -> None:
        name = type(self.kernel).__name__
        x = torch.linspace(0.1, 0.9, 3 * inputs, dtype=torch.float64).view(3, inputs)
        try:
            with torch.no_grad():
                here, shifted = self.kernel(x).to_dense(), self.kernel(x + 0.37).to_dense()
        except RuntimeError as error:
            raise ValueError(f"{name} cannot take {inputs} inputs: {error} Check its ard_num_dims.") from error
        if here.shape != (3, 3) or not torch.allclose(here, shifted, rtol=1e-5, atol=1e-7):
            raise ValueError(f"{name} is not a stationary kernel of one output. Put polynomial terms in `trend`.")

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None, fast: bool) -> Tensor:
        delta = x1[..., :, None, :] - (x1 if x2 is None else x2)[..., None, :, :]
        leading = (v.shape[: v.ndim - p.ndim + len(self.batch_shape)] for v, p in self._pairs(values))
        delta = delta.expand(*torch.broadcast_shapes(delta.shape[:-3], *leading), *delta.shape[-3:])
        origin = delta.new_zeros(*delta.shape[:-3], 1, delta.shape[-1])
        # Measuring from the origin makes GPyTorch's expanded distances exact. Trace mode avoids its hand-written
        # backward passes, whose second derivatives are wrong.
        settings = gpytorch.settings
        with settings.trace_mode(True), settings.lazily_evaluate_kernels(False), settings.debug(False):
            points = (origin, torch.cat([origin, delta.flatten(-3, -2)], -2))
            row = to_dense(torch.func.functional_call(self.kernel, within(values, "kernel"), points))[..., 0, :]
        return (row[..., 1:] / row[..., :1]).unflatten(-1, delta.shape[-3:-1])

    def _pairs(self, values: Values) -> list[tuple[Tensor, Tensor]]:
        return [(values[name], own) for name, own in self.named_parameters()]


def _complete_priors(module: gpytorch.kernels.Kernel, inputs: int, sd: float, spread: float) -> None:
    for name, value in list(module.named_parameters(recurse=False)):
        if not value.requires_grad or name.removeprefix("raw_") + "_prior" in module._priors:
            continue
        constraint = getattr(module, name + "_constraint", None)
        if name == "raw_lengthscale" and type(constraint) is gpytorch.constraints.Positive:
            lengthscale = module.lengthscale.detach()
            module.register_constraint(name, log_scale().double())
            module.lengthscale = lengthscale
            priors.register_lengthscale(module, inputs, sd, spread)
        else:
            priors.register_normal(module, name, value.ndim, value.detach().flatten(), 3.0)
