"""The Matérn correlation of any smoothness. torch has no K_ν, so the values come from SciPy, through the host."""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor


def _bessel_form(s: Tensor, nu: float, order: float) -> Tensor:
    """2^(1−ν)/Γ(ν) s^ν K_order(s), which is not finite at very small s."""
    host = s.detach().cpu().numpy()
    with np.errstate(all="ignore"):
        log = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(host) + np.log(special.kve(order, host)) - host
        return torch.as_tensor(np.exp(log), device=s.device)


class _Matern(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: float) -> Tensor:
        ctx.nu = nu
        ctx.save_for_backward(s)
        value = _bessel_form(s, nu, nu)
        return torch.where(value.isfinite(), value, (-s.square() / (4 * max(nu - 1, 1))).exp())

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        (s,) = ctx.saved_tensors
        nu = ctx.nu
        if nu > 1:  # The derivative is a multiple of the Matérn one step rougher.
            return -cotangent * s * matern(s, nu - 1) / (2 * (nu - 1)), None
        return -cotangent * _bessel_form(s, nu, 1 - nu).nan_to_num(0.0, 0.0), None


def matern(s: Tensor, nu: float) -> Tensor:
    """The correlation at s = √(2ν)|δ|, with ⌈ν⌉ derivatives."""
    return _Matern.apply(s, nu)
