"""The built-in correlations: a product of one-dimensional ones."""

from typing import Any

import torch
from torch import Tensor

from torchshp.kernels import families, products
from torchshp.kernels.base import Correlation, Values, log_scale, parameter, within


class SeparableKernel(Correlation):
    """The product over inputs of a correlation of one input. For a Matérn this is not GPyTorch's radial form.

    Args:
        family: A name such as "matern52", or a family such as `Matern(2.5)`.
        additive: Give each input a share w, so that its factor is 1 − w + w k. Small shares make the process
            nearly a sum of functions of one input each. It needs `ard_num_dims`.
        **kwargs: `ard_num_dims`, `batch_shape` and the other options of a GPyTorch kernel.
    """

    has_lengthscale = True
    needs_every_digit = True

    def __init__(self, family: str | families.Family = "matern52", *, additive: bool = False, **kwargs: Any) -> None:
        kwargs.setdefault("lengthscale_constraint", log_scale())
        super().__init__(**kwargs)
        self.family = families.family(family)
        self.has_fast_route = self.family.has_closed_form
        if additive:
            self.register_parameter("raw_share", parameter(*self.batch_shape, 1, self.ard_num_dims or 1))

    def _features(self, values: Values, x: Tensor) -> Tensor:
        features = x.mT.contiguous() / self.raw_lengthscale_constraint.transform(values["raw_lengthscale"]).mT
        if not hasattr(self, "hidden"):
            return features
        return torch.cat([features, self.hidden.evaluate(within(values, "hidden"), x)], -2)

    def correlate(self, values: Values, x1: Tensor, x2: Tensor | None, fast: bool) -> Tensor:
        left = self._features(values, x1)
        right, share = left if x2 is None else self._features(values, x2), None
        if "raw_share" in values:
            # A share of exactly 1 would leave 0/0 in the gradient where a correlation underflows.
            share = values["raw_share"].sigmoid().mT
            share = (1 - 1e-12) * torch.nn.functional.pad(share, (0, 0, 0, left.shape[-2] - share.shape[-2]), value=1.0)
        if not (fast and self.has_fast_route and isinstance(self.family, families.ExponentialFamily)):
            return products.plain(self.family, left, right, share)
        if isinstance(self.family, families.Gaussian) and not self.needs_every_digit:
            return products.expanded_gaussian(left, right)
        if x2 is None and torch.is_grad_enabled():
            return products.gram(self.family, left, share)
        if left.requires_grad and torch.is_grad_enabled():
            return products.plain(self.family, left, right, share)
        return products.cross(self.family, left, right, share)
