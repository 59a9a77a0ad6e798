"""The built-in correlations: a product of one-dimensional ones."""

from typing import Any

import torch
from torch import Tensor

from torchshp.kernels import families, products
from torchshp.kernels.base import ParametricKernel, log_scale, parameter
from torchshp.kernels.values import Values, within
from torchshp.numerics.elementary import exact

GREATEST_SHARE = 1 - 1e-12
"""A share of exactly 1 would leave 0/0 in the gradient where a correlation underflows."""


class SeparableKernel(ParametricKernel):
    """The product over inputs of a correlation of one input. For a Matérn this is not GPyTorch's radial form.

    Args:
        family: A name such as "matern52", or a family such as `Matern(2.5)`.
        additive: Give each input a share w, so that its factor is 1 − w + w k. Small shares make the process
            nearly a sum of functions of one input each. It needs `ard_num_dims`.
        **kwargs: `ard_num_dims`, `batch_shape` and the other options of a GPyTorch kernel.
    """

    has_lengthscale = True
    has_fast_route = False
    needs_every_digit = True

    def __init__(self, family: str | families.Family = "matern52", *, additive: bool = False, **kwargs: Any) -> None:
        kwargs.setdefault("lengthscale_constraint", log_scale())
        super().__init__(**kwargs)
        self.family = families.family(family)
        self.has_fast_route = self.family.has_closed_form
        if additive:
            self.make_additive(self.ard_num_dims or 1)

    def make_additive(self, inputs: int) -> None:
        if isinstance(self.family, families.RadialMatern):
            raise ValueError('A radial kernel has no factor for each input. Leave out `additive`, or use "matern52".')
        self.register_parameter("raw_share", parameter(*self.batch_shape, 1, inputs))

    def evaluate(self, values: Values, x1: Tensor, x2: Tensor | None = None, *, fast: bool = False) -> Tensor:
        """[..., n, m] correlations at the raw parameters `values`. `fast` is accepted, and changes nothing."""
        return super().evaluate(values, x1, x2)

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None, fast: bool = False) -> Tensor:
        left = features(self, values, x1)
        right = left if x2 is None else features(self, values, x2)
        return products.plain(self.family, left, right, shares(self, values))


def features(kernel: SeparableKernel, values: Values, x: Tensor) -> Tensor:
    """[..., f, n]: each input, or each coordinate of its embedding, over its lengthscale. Then any projection."""
    lengthscale = kernel.raw_lengthscale_constraint.transform(values["raw_lengthscale"])
    if hasattr(kernel, "embedding"):
        coordinates = kernel.embedding.evaluate(within(values, "embedding"), x)
        scaled = coordinates / _for_each_feature(kernel, lengthscale).mT
        x = kernel.embedding.topology.spread(x)
    else:
        scaled = x.mT.contiguous() / lengthscale.mT
    if not hasattr(kernel, "hidden"):
        return scaled
    return torch.cat([scaled, kernel.hidden.evaluate(within(values, "hidden"), x)], -2)


def _for_each_feature(kernel: SeparableKernel, of_inputs: Tensor) -> Tensor:
    if not hasattr(kernel, "embedding") or of_inputs.shape[-1] == 1:
        return of_inputs
    return of_inputs[..., kernel.embedding.parents]


def shares(kernel: SeparableKernel, values: Values) -> Tensor | None:
    """[..., f, 1]: each feature's share, if the kernel is additive. A learnt projection counts in full."""
    if "raw_share" not in values:
        return None
    share = values["raw_share"].sigmoid()
    if hasattr(kernel, "embedding"):
        share = share[..., kernel.embedding.parents]
    share = torch.nn.functional.pad(share.mT, (0, 0, 0, int(hasattr(kernel, "hidden"))), value=1.0)
    return exact(GREATEST_SHARE, share) * share
