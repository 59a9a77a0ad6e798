"""Products of correlations over the inputs: a plain route for autograd, and a quicker one in closed form.

Features are [..., d, n]: each input already divided by its lengthscale. With `share` w, [..., d, 1], input j
contributes 1 − w_j + w_j k_j in place of k_j. The closed form is compiled for the CPU, and is in torch elsewhere.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchshp.kernels import loops
from torchshp.kernels.families import ExponentialFamily, Family, Gaussian, Matern, RadialMatern
from torchshp.numerics import jit, memory
from torchshp.numerics.elementary import exp

_CACHE = 2**17
_MOST_VECTORS = 16  # With more for each feature, a matrix product is quicker than the compiled loop.


def plain(family: Family, left: Tensor, right: Tensor, share: Tensor | None) -> Tensor:
    """[..., n, m] correlations with derivatives of every order. Differences, unlike expansions, keep all digits."""
    delta = left[..., None] - right[..., None, :]
    if share is None:
        return family.product(delta)
    return (1 + share[..., None] * (family(delta) - 1)).prod(-3)


def compiled_form(family: Family) -> np.ndarray | None:
    """The family as the compiled loops take it, if they can."""
    if type(family) is Matern:
        return _matern_form(family.front)
    if type(family) is RadialMatern:
        return np.array([family.square])
    return np.zeros(0) if type(family) is Gaussian else None


@cache
def _matern_form(coefficients: tuple[float, ...]) -> np.ndarray:
    front = np.polynomial.Polynomial(coefficients)
    return np.concatenate([np.pad(each.coef, (0, 4 - len(each))) for each in (front, front - front.deriv())])


def _is_compiled(family: Family, *tensors: Tensor | None) -> bool:
    return jit.can_take(*tensors) and compiled_form(family) is not None


def flat_shares(share: Tensor | None, count: int) -> Tensor | np.ndarray:
    return np.zeros((count, 0)) if share is None else share[..., 0]


def cross(family: ExponentialFamily, left: Tensor, right: Tensor, share: Tensor | None) -> Tensor:
    """[K, n, m] correlations with no derivative."""
    left = left * family.rate
    right = right * family.rate
    if not _is_compiled(family, left, right, share):
        return _cross_in_pieces(family, left, right, share)
    is_tall = left.shape[2] > right.shape[2]  # The loops run along the rows, and are quicker on long ones.
    short, long = (right, left) if is_tall else (left, right)
    count, inputs, n = short.shape
    result = left.new_empty(count, n, long.shape[2])
    if result.numel():
        arguments = compiled_form(family), flat_shares(share, count), short, long, result
        jit.run(loops.cross, count * n, inputs * long.shape[2], *arguments)
    return result.mT if is_tall else result


def _cross_in_pieces(family: ExponentialFamily, left: Tensor, right: Tensor, share: Tensor | None) -> Tensor:
    """Worked in place, on pieces that stay in the cache."""
    count, inputs, n = left.shape
    m = right.shape[-1]
    result = left.new_empty(count, n, m)
    for columns in memory.pieces(m, memory.capacity(inputs * n, cache=4 * _CACHE, device=left.device)):
        size = memory.capacity(inputs * n * (columns.stop - columns.start), cache=_CACHE, device=left.device)
        for rows in memory.pieces(count, size):
            front, exponent = family.terms(left[rows, :, :, None] - right[rows, :, None, columns])
            if share is None:
                result[rows, :, columns] = family.join(front, exponent)
            else:
                result[rows, :, columns] = _blend(_each(front, exponent), share[rows]).prod(1)
    return result


def gram(family: ExponentialFamily, features: Tensor, share: Tensor | None) -> Tensor:
    """[K, n, n] correlations, with a closed-form first derivative."""
    if torch.is_grad_enabled():
        return _Gram.apply(family, features, share)
    u = features * family.rate
    if not _is_compiled(family, u, share):
        return _cross_in_pieces(family, u, u, share)
    count, inputs, n = u.shape
    result = u.new_empty(count, n, n)
    jit.run(loops.gram, count * n, inputs * n // 2, compiled_form(family), flat_shares(share, count), u, result)
    return result


def factor_of_slopes(family: ExponentialFamily, features: Tensor, matrix: Tensor) -> Tensor:
    """What the family's decay multiplies in the derivatives of R, which is `matrix`. For a product it is R."""
    return gram(RadialMatern(0.0), features, None).div_(6) if isinstance(family, RadialMatern) else matrix


class Derivatives(NamedTuple):
    """With G_j the derivatives of R[a, b] by feature j of point a, and H_j those by its share."""

    by_features: Tensor  # [K, d, n], of Σ weights ⊙ R
    by_shares: Tensor  # [K, d], of the same
    moved: Tensor  # [K, d, T, n]: G_j times each of that feature's vectors
    moved_by_shares: Tensor  # [K, d, n]: H_j times the first of them


def derivatives(
    family: ExponentialFamily, features: Tensor, share: Tensor | None, matrix: Tensor, weights: Tensor, vectors: Tensor
) -> Derivatives:
    """For any features. `matrix` is `factor_of_slopes`, `weights` is symmetric, and `vectors` is [K, d, T, n]."""
    u = features * family.rate
    count, inputs, n = u.shape
    if share is None and type(family) in (Gaussian, RadialMatern):
        return _linear_derivatives(u, 2 * family.rate * matrix, weights, vectors)
    found = Derivatives(*(u.new_zeros(shape) for shape in (u.shape, (count, inputs), vectors.shape, u.shape)))
    if _is_compiled(family, u, share, matrix, weights, vectors) and vectors.shape[2] <= _MOST_VECTORS:
        arguments = compiled_form(family), flat_shares(share, count), u, matrix, weights, vectors, *found
        jit.run(loops.derivatives, count * inputs, n * n, *arguments)
    else:
        size = memory.capacity(6 * n * n)
        for rows in memory.pieces(count, max(1, size // inputs)):
            for columns in memory.pieces(inputs, size):
                own = rows, columns
                shares = None if share is None else share[own]
                out = Derivatives(*(result[own] for result in found))
                _derivatives(family, u[own], shares, matrix[rows, None], weights[rows, None], vectors[own], out)
    found.by_features.mul_(family.rate)
    found.moved.mul_(family.rate)
    return found


def _linear_derivatives(u: Tensor, factor: Tensor, weights: Tensor, vectors: Tensor) -> Derivatives:
    """Where G_j[a, b] is `factor`[a, b] (u_j[b] − u_j[a]), all the features share two matrix products."""
    u = u - u.mean(-1, keepdim=True)
    weighted = weights * factor
    weighted.diagonal(dim1=-2, dim2=-1).zero_()
    by_features = 2 * torch.addcmul(u @ weighted, u, weighted.sum(-2, keepdim=True), value=-1)
    u = u[:, :, None]
    both = torch.stack([vectors * u, vectors], 1)
    shifted, plain = (both.flatten(1, 3) @ factor).view(both.shape).unbind(1)
    return Derivatives(
        by_features, by_features[:, :, :0], torch.addcmul(shifted, u, plain, value=-1), by_features[:, :0]
    )


def _derivatives(
    family: ExponentialFamily,
    u: Tensor,
    share: Tensor | None,
    matrix: Tensor,
    weights: Tensor,
    vectors: Tensor,
    out: Derivatives,
) -> None:
    front, exponent, decay = family.terms_and_decay(u[..., None, :] - u[..., None])
    if share is None:
        by_feature = decay.mul_(matrix)
    else:
        factor = _each(front, exponent)
        rest = matrix / _blend(factor, share)
        by_feature = decay.mul_(factor).mul_(rest).mul_(share[..., None])
        by_share = rest.mul_(factor - 1)
        out.by_shares.copy_((by_share * weights).sum((-2, -1)))
        out.moved_by_shares.copy_((vectors[:, :, :1] @ by_share).sum(2))
    out.by_features.copy_(2 * (by_feature * weights).sum(-1))
    out.moved.copy_(vectors @ by_feature.mT)


def expanded_gaussian(left: Tensor, right: Tensor) -> Tensor:
    """[K, n, m] Gaussian correlations by one matrix product. Near points lose digits, which the latent can spare."""
    own = left.square().sum(1, keepdim=True)
    other = right.square().sum(1, keepdim=True)
    return exp(torch.baddbmm(own.mT + other, left.mT, right, alpha=-2), -0.5)


def _each(front: Tensor | None, exponent: Tensor) -> Tensor:
    decay = exp(exponent, -1)
    return decay if front is None else decay.mul_(front)


def _blend(correlation: Tensor, share: Tensor) -> Tensor:
    return torch.addcmul(1 - share[..., None], share[..., None], correlation)


class _Gram(torch.autograd.Function):
    """It keeps nothing for each input of each pair, and works the factors out again for the derivative."""

    @staticmethod
    def forward(ctx: Any, family: ExponentialFamily, features: Tensor, share: Tensor | None) -> Tensor:
        matrix = gram(family, features, share)
        ctx.family = family
        ctx.save_for_backward(features, share, matrix)
        return matrix

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, Tensor | None]:
        features, share, matrix = ctx.saved_tensors
        no_vectors = features[:, :, None][:, :, :0]
        matrix = factor_of_slopes(ctx.family, features, matrix)
        found = derivatives(ctx.family, features, share, matrix, cotangent + cotangent.mT, no_vectors)
        return None, found.by_features / 2, None if share is None else found.by_shares[..., None] / 2
