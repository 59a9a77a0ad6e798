"""Correlations at fixed parameters, in arithmetic that `torch.export`, `torch.compile` and `torch.func` can follow."""

import copy
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp.kernels import derivatives, families, separable
from torchshp.kernels.base import warped
from torchshp.kernels.correlation import Correlation, ProductCorrelation
from torchshp.kernels.linear import LinearKernel
from torchshp.kernels.values import Values, within
from torchshp.numerics.elementary import TINY, exact


@dataclass(frozen=True)
class FrozenProduct(ProductCorrelation):
    """A separable correlation whose derivatives by the runs are written out, so that they need no autograd."""

    jacobian: Tensor | None = None  # [K, d, f, n], of the runs' features, if the runs have gradients

    def features(self, values: Values, x: Tensor) -> Tensor:
        own = within(values, self.prefix)
        return separable.features(self.kernel, own, warped(self.kernel, own, x))

    def cross_with_slopes(self, values: Values, runs: Tensor, x: Tensor) -> Tensor:
        delta = self.features(values, runs)[..., None] - self.features(values, x)[..., None, :]
        factors = self.kernel.family(delta)
        slopes = families.slope(self.kernel.family, delta)
        if (share := separable.shares(self.kernel, within(values, self.prefix))) is not None:
            factors = 1 + share[..., None] * (factors - 1)
            slopes = share[..., None] * slopes
        product = factors.prod(1, keepdim=True)
        relative = slopes / factors.clamp_min(exact(TINY**0.25, factors))
        by_inputs = (self.jacobian.permute(0, 3, 1, 2) @ relative.transpose(1, 2)).transpose(1, 2)  # type: ignore[union-attr]
        return torch.cat([product, product * by_inputs], 1).flatten(1, 2)


@dataclass(frozen=True)
class RadialCorrelation(Correlation):
    """GPyTorch's RBF, Matérn and rational quadratic kernels, which are functions of one distance."""

    rates: Tensor  # [K, 1, d]: one over each lengthscale, or zero for an input that the kernel ignores
    family: families.Family  # It is Gaussian for the rational quadratic, which is a mixture of those.
    alpha: Tensor | None = None  # [K, 1, 1], of the rational quadratic

    def _at(self, delta: Tensor) -> Tensor:
        square = delta.square().sum(-1)
        if self.alpha is not None:
            return (-self.alpha * (square / (2 * self.alpha)).log1p()).exp()
        return self.family(square.clamp_min(exact(TINY**0.25, square)).sqrt())

    def _differences(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1[:, :, None] - x2[:, None]) * self.rates[:, None]

    def smooth(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        return self._at(self._differences(x1, x2))

    def cross_with_slopes(self, values: Values, runs: Tensor, x: Tensor) -> Tensor:
        """GPyTorch's Matérn has no second derivative, so no model with gradients has it."""
        delta = self._differences(runs, x)
        value = self._at(delta)
        decay = value if self.alpha is None else value / (1 + delta.square().sum(-1) / (2 * self.alpha))
        slopes = -decay[..., None] * delta * self.rates[:, None]
        return torch.cat([value[:, None], slopes.permute(0, 3, 1, 2)], 1).flatten(1, 2)


def freeze(correlation: Any, values: Values, runs: Tensor, *, with_slopes: bool = False) -> Correlation:
    """The correlation of a kernel at `values`, which have a row for each of the sets of `runs`, [K, n, d]."""
    kernel = correlation.kernel
    own = within(values, correlation.prefix)
    if isinstance(kernel, LinearKernel):
        return correlation
    if not isinstance(kernel, separable.SeparableKernel):
        return _radial(kernel, own, runs)
    if isinstance(kernel.family, families.Matern) and not kernel.family.has_closed_form:
        raise ValueError(
            f"A Matérn kernel with nu={kernel.family.nu:g} cannot be frozen, because torch has no Bessel function of "
            "that order. Use nu = 0.5, 1.5, 2.5 or 3.5."
        )
    frozen = FrozenProduct(_form_of(kernel), correlation.prefix)
    if not with_slopes:
        return frozen
    if type(kernel.family) not in families.FAMILIES or isinstance(kernel.family, families.RadialMatern):
        raise ValueError('A model with gradients cannot be frozen with this family. Use one such as "matern52".')
    stacked = derivatives.of_terms(lambda x: frozen.features(values, x).mT, runs)
    jacobian = stacked.unflatten(1, (-1, runs.shape[1]))[:, 1:].mT
    return FrozenProduct(frozen.kernel, frozen.prefix, jacobian)


def _form_of(kernel: separable.SeparableKernel) -> separable.SeparableKernel:
    """A copy without parameters or priors."""
    form = copy.deepcopy(kernel)
    for module in list(form.modules()):
        state = vars(module)
        state["_parameters"].clear()
        for name in state.get("_priors", {}):
            delattr(module, name)
        state.get("_priors", {}).clear()
    return form


def _radial(adapter: Any, values: Values, runs: Tensor) -> RadialCorrelation:
    kernel = adapter.kernel
    values = within(values, "kernel")
    columns = torch.arange(runs.shape[2], device=runs.device)
    while True:
        columns = columns if kernel.active_dims is None else columns[kernel.active_dims]
        if type(kernel) is not gpytorch.kernels.ScaleKernel:
            break
        kernel = kernel.base_kernel
        values = within(values, "base_kernel")
    kinds = gpytorch.kernels.RBFKernel, gpytorch.kernels.MaternKernel, gpytorch.kernels.RQKernel
    if type(kernel) not in kinds or hasattr(adapter, "warp"):
        raise ValueError(
            f"A model with this {type(kernel).__name__} cannot be frozen, because GPyTorch's kernels cannot be "
            "exported. Use a kernel by its name, or GPyTorch's RBFKernel, MaternKernel or RQKernel with no warp."
        )
    rates = torch.zeros_like(runs[:, :1])
    rates[..., columns] = 1 / kernel.raw_lengthscale_constraint.transform(values["raw_lengthscale"])
    if type(kernel) is gpytorch.kernels.MaternKernel:
        return RadialCorrelation(rates, families.Matern(kernel.nu))
    alpha = kernel.raw_alpha_constraint.transform(values["raw_alpha"])[..., None] if "raw_alpha" in values else None
    return RadialCorrelation(rates, families.Gaussian(), alpha)
