"""Products of correlations over the inputs: a plain route for autograd, and a fast one in closed form.

Features are [..., d, n]: each input already divided by its lengthscale. With `share` w, [..., d, 1], input j
contributes 1 − w_j + w_j k_j in place of k_j.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchshp.kernels.families import ExponentialFamily, Family
from torchshp.numerics import memory
from torchshp.numerics.elementary import exp

_CACHE = 2**17


def plain(family: Family, left: Tensor, right: Tensor, share: Tensor | None) -> Tensor:
    """[..., n, m] correlations with derivatives of every order. Differences, unlike expansions, keep all digits."""
    delta = left[..., None] - right[..., None, :]
    if share is None:
        return family.product(delta)
    return (1 + share[..., None] * (family(delta) - 1)).prod(-3)


def cross(family: ExponentialFamily, left: Tensor, right: Tensor, share: Tensor | None) -> Tensor:
    """[K, n, m] correlations with no derivative, worked in place on pieces that stay in the cache."""
    left, right = left * family.rate, right * family.rate
    (count, inputs, n), m = left.shape, right.shape[-1]
    result = left.new_empty(count, n, m)
    for columns in memory.pieces(m, memory.capacity(inputs * n, cache=4 * _CACHE, device=left.device)):
        size = memory.capacity(inputs * n * (columns.stop - columns.start), cache=_CACHE, device=left.device)
        for rows in memory.pieces(count, size):
            front, exponent = family.terms(left[rows, :, :, None] - right[rows, :, None, columns])
            if share is None:
                result[rows, :, columns] = _product(front, exponent)
            else:
                result[rows, :, columns] = _blend(_each(front, exponent), share[rows]).prod(1)
    return result


def gram(family: ExponentialFamily, features: Tensor, share: Tensor | None) -> Tensor:
    """[K, n, n] correlations with a closed-form first derivative."""
    return _Gram.apply(family, features * family.rate, share)


def _product(front: Tensor | None, exponent: Tensor) -> Tensor:
    decay = exp(exponent.sum(1), -1)
    # Far away the polynomials can overflow where the exponential is already zero.
    return decay if front is None else decay.mul_(front.prod(1).clamp_max_(1e300))


def _each(front: Tensor | None, exponent: Tensor) -> Tensor:
    decay = exp(exponent, -1)
    return decay if front is None else decay.mul_(front)


def _blend(correlation: Tensor, share: Tensor) -> Tensor:
    return torch.addcmul(1 - share[..., None], share[..., None], correlation)


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, family: ExponentialFamily, u: Tensor, share: Tensor | None) -> Tensor:
        count, inputs, n = u.shape
        result, ctx.pieces = u.new_empty(count, n, n), []
        for rows in memory.pieces(count, memory.capacity(inputs * n * n, cache=_CACHE, device=u.device)):
            front, exponent, decay = family.terms_and_decay(u[rows, :, :, None] - u[rows, :, None, :])
            if share is None:
                result[rows], inverse = _product(front, exponent), None
            else:
                own = _each(front, exponent)
                blend = _blend(own, share[rows])
                result[rows], inverse = blend.prod(1), blend.reciprocal_()
                decay.mul_(own).mul_(inverse)
            ctx.pieces.append((rows, decay, inverse))
        ctx.save_for_backward(result, share)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, Tensor | None]:
        result, share = ctx.saved_tensors
        weight = ((cotangent + cotangent.mT) * result)[:, None]
        by_feature = torch.cat([(decay * weight[rows]).sum(-2) for rows, decay, _ in ctx.pieces])
        if share is None:
            return None, by_feature, None
        # d log(blend)/dw = (1 − 1/blend)/w
        lost = torch.cat([(inverse * weight[rows]).sum((-2, -1)) for rows, _, inverse in ctx.pieces])
        return None, by_feature * share, (weight.sum((-2, -1)) - lost)[..., None] / (2 * share)
