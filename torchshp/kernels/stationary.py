"""The adapter through which a user's own GPyTorch kernel becomes a batched correlation."""

import copy

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from torchshp.kernels import priors
from torchshp.kernels.base import ParametricKernel, log_scale
from torchshp.kernels.detached import with_values
from torchshp.kernels.limits import Limits, raw_limits
from torchshp.kernels.values import Values, within


class StationaryKernel(ParametricKernel):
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
        modules = [module for module in self.kernel.modules() if isinstance(module, gpytorch.kernels.Kernel)]
        for module in modules:
            _start_within_limits(module)
        self._check(inputs)
        for module in modules:
            _complete_priors(module, inputs, sd, spread)
            for name, value in list(module.named_parameters(recurse=False)):
                copies = value.detach().expand(batch_shape + value.shape).clone()
                setattr(module, name, torch.nn.Parameter(copies, value.requires_grad))
        for _, _, prior, _, _ in self.kernel.named_priors():
            vars(prior)["_validate_args"] = False  # A trial value that is out of range must fail its member alone.

    def _check(self, inputs: int) -> None:
        name = type(self.kernel).__name__
        x = torch.linspace(0.1, 0.9, 3 * inputs, dtype=torch.float64).view(3, inputs)
        kernel = with_values(self.kernel, {}, torch.Size())
        try:
            with torch.no_grad():
                here = kernel(x).to_dense()
                shifted = kernel(x + 0.37).to_dense()
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"{name} cannot take {inputs} inputs: {error} Check its ard_num_dims.") from error
        if here.shape != (3, 3) or not torch.allclose(here, shifted, rtol=1e-5, atol=1e-7):
            raise ValueError(f"{name} is not a stationary kernel of one output. Put polynomial terms in `trend`.")

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None) -> Tensor:
        delta = x1[..., :, None, :] - (x1 if x2 is None else x2)[..., None, :, :]
        values = within(values, "kernel")
        tails = {name: own.shape[len(self.batch_shape) :] for name, own in self.kernel.named_parameters()}
        leading = [values[name].shape[: values[name].ndim - len(tail)] for name, tail in tails.items()]
        batch = torch.broadcast_shapes(delta.shape[:-3], *leading)
        # One flat batch dimension is the case that every GPyTorch kernel provides for.
        size = torch.Size([batch.numel()])
        flat = {name: values[name].expand(batch + tail).reshape(size + tail) for name, tail in tails.items()}
        shape = delta.shape[-3:-1]
        points = delta.expand(batch + delta.shape[-3:]).reshape(*size, shape.numel(), delta.shape[-1])
        # Measuring from the origin makes GPyTorch's expanded distances exact.
        origin = points.new_zeros(len(points), 1, points.shape[-1])
        row = to_dense(with_values(self.kernel, flat, size)(origin, torch.cat([origin, points], 1)))[:, 0]
        return (row[:, 1:] / row[:, :1]).view(batch + shape)


@torch.no_grad()
def _start_within_limits(module: gpytorch.kernels.Kernel) -> None:
    for name, value in module.named_parameters(recurse=False):
        lower, upper = raw_limits(module, name, value.shape)
        if not (lower < upper).all():
            raise ValueError(
                f"The prior and the constraint of the kernel's {name.removeprefix('raw_')} have no value in common. "
                "Widen one of them."
            )
        if value.requires_grad:
            value.copy_(Limits(lower, upper).start(value))


def _complete_priors(module: gpytorch.kernels.Kernel, inputs: int, sd: float, spread: float) -> None:
    for name, value in list(module.named_parameters(recurse=False)):
        if not value.requires_grad or hasattr(module, name.removeprefix("raw_") + "_prior"):
            continue
        constraint = getattr(module, name + "_constraint", None)
        if name == "raw_lengthscale" and type(constraint) is gpytorch.constraints.Positive:
            lengthscale = module.lengthscale.detach()
            module.register_constraint(name, log_scale().double())
            module.lengthscale = lengthscale
            priors.register_lengthscale(module, inputs, sd, spread)
        else:
            priors.register_normal(module, name, value.ndim, value.detach().flatten(), 3.0)
