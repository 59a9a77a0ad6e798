"""The SHP's two covariances: given the latent, and with the latent integrated out."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from torchshp.kernels.base import log_scale, parameter


def unconditional(correlation: Tensor, latent_correlation: Tensor, tau: Tensor) -> Tensor:
    """Equation 6 of Wang et al. (2008): ρ_z exp(τ²(ρ_α − 1)/4)."""
    return correlation * (tau.square() * (latent_correlation - 1) / 4).exp()


class VolatilityKernel(gpytorch.kernels.Kernel):
    """exp(h(x)) k(x, x′) exp(h(x′)): a kernel whose amplitude varies.

    Args:
        base_kernel: Any GPyTorch kernel.
        log_volatility: h, a function or module from [..., n, d] to [..., n].
    """

    def __init__(self, base_kernel: gpytorch.kernels.Kernel, log_volatility: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.log_volatility = log_volatility

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = self.log_volatility(x1).exp()
        right = self.log_volatility(x2).exp()
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        return left * base * right if diag else left[..., :, None] * base * right[..., None, :]


class UnconditionalKernel(gpytorch.kernels.Kernel):
    """The correlation of an SHP with its latent integrated out. `tau` is a trainable parameter.

    Args:
        base_kernel: The correlation of Z.
        latent_kernel: The correlation of the latent.
        tau: The initial τ.
    """

    def __init__(
        self, base_kernel: gpytorch.kernels.Kernel, latent_kernel: gpytorch.kernels.Kernel, tau: float = 1.0
    ) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.latent_kernel = latent_kernel
        self.register_parameter("raw_tau", parameter(*self.batch_shape, 1, value=tau))
        self.register_constraint("raw_tau", log_scale())
        with torch.no_grad():
            self.raw_tau.log_()

    @property
    def tau(self) -> Tensor:
        return self.raw_tau_constraint.transform(self.raw_tau)[..., 0]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        base, latent = (to_dense(k(x1, x2, diag=diag, **params)) for k in (self.base_kernel, self.latent_kernel))
        tau = self.tau.to(base.dtype)[..., None]
        return unconditional(base, latent, tau if diag else tau[..., None])
