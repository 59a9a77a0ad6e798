"""Products of correlations over the inputs: a plain route for autograd, and a quicker one in closed form.

Features are [..., d, n]: each input already divided by its lengthscale. With `share` w, [..., d, 1], input j
contributes 1 − w_j + w_j k_j in place of k_j.
"""

from functools import lru_cache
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
    left = left * family.rate
    right = right * family.rate
    count, inputs, n = left.shape
    m = right.shape[-1]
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
    """[K, n, n] correlations, each pair worked out once, with a closed-form first derivative."""
    return _Gram.apply(family, features * family.rate, share)


def expanded_gaussian(left: Tensor, right: Tensor) -> Tensor:
    """[K, n, m] Gaussian correlations by one matrix product. Near points lose digits, which the latent can spare."""
    own = left.square().sum(1, keepdim=True)
    other = right.square().sum(1, keepdim=True)
    return exp(torch.baddbmm(own.mT + other, left.mT, right, alpha=-2), -0.5)


def _product(front: Tensor | None, exponent: Tensor) -> Tensor:
    decay = exp(exponent.sum(1), -1)
    # Far away the polynomials can overflow where the exponential is already zero.
    return decay if front is None else decay.mul_(front.prod(1).clamp_max_(1e300))


def _each(front: Tensor | None, exponent: Tensor) -> Tensor:
    decay = exp(exponent, -1)
    return decay if front is None else decay.mul_(front)


def _blend(correlation: Tensor, share: Tensor) -> Tensor:
    return torch.addcmul(1 - share[..., None], share[..., None], correlation)


@lru_cache(maxsize=8)
def _ring(n: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Indices between an n × n matrix and the ring layout, [n // 2, n + 1], of its pairs.

    Entry (k, j) of the ring pairs points j and j + k + 1, modulo n. Returns where each entry of the matrix lies in
    the ring, where each entry of the ring and its mirror lie in the matrix, and marks of the entries that count.
    """
    with torch.inference_mode(False):
        k = torch.arange(n // 2, device=device)[:, None]
        j = torch.arange(n + 1, device=device)
        first = (j % n).expand(n // 2, -1).flatten()
        second = ((j + k + 1) % n).flatten()
        counts = ((j < n) & ((2 * k + 2 < n) | (2 * j < n))).flatten()
        upper = first * n + second
        lower = second * n + first
        position = counts.nonzero()[:, 0]
        source = torch.zeros(n * n, dtype=torch.long, device=device)
        source[upper[position]] = source[lower[position]] = position
        return source, upper, lower, counts


class _Gram(torch.autograd.Function):
    """In the ring layout the differences are those of two views of the features, and nothing is gathered per input."""

    @staticmethod
    def forward(ctx: Any, family: ExponentialFamily, u: Tensor, share: Tensor | None) -> Tensor:
        count, inputs, n = u.shape
        twice = torch.cat([u, u, u[..., :1]], -1)
        first = twice[:, :, None, : n + 1]
        second = twice.unfold(-1, n + 1, 1)[:, :, 1 : n // 2 + 1]
        pairs = u.new_empty(count, n // 2, n + 1)
        saved = []
        ctx.pieces = memory.pieces(count, memory.capacity(inputs * n * n // 2, cache=_CACHE, device=u.device))
        for rows in ctx.pieces:
            front, exponent, decay = family.terms_and_decay(first[rows] - second[rows])
            if share is None:
                pairs[rows] = _product(front, exponent)
                inverse = None
            else:
                own = _each(front, exponent)
                blend = _blend(own, share[rows])
                pairs[rows] = blend.prod(1)
                inverse = blend.reciprocal_()
                decay.mul_(own).mul_(inverse)
            saved += [decay, inverse]
        ctx.save_for_backward(pairs, share, *saved)
        result = pairs.flatten(1).gather(1, _ring(n, u.device)[0].expand(count, -1))
        result[:, :: n + 1] = 1
        return result.view(count, n, n)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, Tensor | None]:
        pairs, share, *saved = ctx.saved_tensors
        count, n, _ = cotangent.shape
        pieces = list(zip(ctx.pieces, saved[::2], saved[1::2], strict=True))
        flat = cotangent.reshape(count, -1)
        _, upper, lower, counts = _ring(n, cotangent.device)
        weight = flat.gather(1, upper.expand(count, -1)).add_(flat.gather(1, lower.expand(count, -1)))
        weight = weight.mul_(counts).view_as(pairs).mul_(pairs)[:, None]
        sums = []
        half = n // 2
        for rows, decay, _ in pieces:
            pull = decay * weight[rows]
            # Cut into rows of n in place of n + 1, each column of the ring holds one second point.
            skewed = pull.flatten(2)
            by_second = skewed[..., : half * n].unflatten(-1, (half, n)).sum(-2)
            by_second[..., :half] += skewed[..., half * n :]
            sums.append(by_second.roll(1, -1) - pull.sum(-2)[..., :n])
        if share is None:
            return None, torch.cat(sums), None
        # d log(blend)/dw = (1 − 1/blend)/w
        lost = torch.cat([weight[rows].flatten(2) @ inverse.flatten(2).mT for rows, _, inverse in pieces])
        return None, torch.cat(sums) * share, (weight.sum((-2, -1))[..., None] - lost.mT) / share
