"""How the errors of several outputs, or of a field's components, go together.

A coupling B, [..., q, r], has a row for each held-out run. The r standardised errors are Bᵀε, with ε standard normal,
plus independent ones that make up each variance to 1. A field's left-out curves go with the same ε.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY

_DF = 4.0  # of the Student-t weights that keep one wild run from setting every correlation


@torch.no_grad()
def learn(held_out: Any, y: Tensor, mask: Tensor) -> Tensor:
    """[..., n, r], from the `held_out` prediction of y, [..., r, n]. Few runs for r errors leave them more apart."""
    z = ((y - held_out.mean) / held_out.std).masked_fill(~mask, 0).nan_to_num(0.0, 0.0, 0.0).mT
    count, size = mask.sum(-1)[..., None, :], mask.sum(-2)[..., None]
    z = torch.nn.functional.normalize(z, dim=-2) * count.sqrt()
    z = z * ((_DF + size) / (_DF + z.square().sum(-1, keepdim=True))).sqrt()
    return torch.nn.functional.normalize(z, dim=-2) * (count / (count + z.shape[-1])).sqrt()


def independent(loadings: Tensor, residuals: Tensor) -> Tensor:
    """That of a field whose errors are all apart."""
    return residuals.new_zeros(*residuals.shape[:-1], loadings.shape[-2])


def correlation(coupling: Tensor) -> Tensor:
    """[..., r, r]."""
    product = coupling.mT @ coupling
    return torch.where(linalg.identity(product) > 0, 1, product)


class Spread(NamedTuple):
    """What turns the spreads of a field's scores into those of its points."""

    loadings: Tensor  # [..., r, k]
    pairs: Tensor  # [..., r, r], the correlations of the scores' errors
    linear: Tensor  # [..., r, k], twice the covariance of each one's curve with what is left out
    left_out: Tensor  # [..., 1, k], the variance of that

    @classmethod
    def of(cls, loadings: Tensor, residuals: Tensor, coupling: Tensor) -> Self:
        left_out = torch.linalg.vector_norm(residuals, dim=-2, keepdim=True).square()
        return cls(loadings, correlation(coupling), 2 * loadings * (coupling.mT @ residuals), left_out)

    def variance(self, std: Tensor) -> Tensor:
        """[..., m, k], given the scores' standard deviations [..., m, r]."""
        total = std @ self.linear + self.left_out
        for own, curve, row in zip(std.split(1, -1), self.loadings.split(1, -2), self.pairs.split(1, -2), strict=True):
            total = total + ((own * std * row) @ self.loadings) * curve
        return total.clamp_min(0)


def coupled(white: Tensor, others: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """The standardised errors [C, ..., m, r] and ε, [C, ..., m, q], from independent variates of those shapes."""
    values, vectors = linalg.eigh(correlation(coupling))
    root, inverse = ((vectors * values[..., None, :].clamp_min(TINY) ** power) @ vectors.mT for power in (0.5, -0.5))
    shared = coupling @ inverse  # the covariance of ε with `white`
    values, vectors = linalg.eigh(shared.mT @ shared)
    shrink = (vectors / (1 + (1 - values[..., None, :]).clamp_min(0).sqrt())) @ vectors.mT
    return white @ root, others + (white - others @ shared @ shrink) @ shared.mT


def joint_covariance(each: Tensor, correlation: Tensor) -> Tensor:
    """[..., r, f, r, f], of r errors at f points, from each one's own covariance [..., r, f, f]."""
    root = each.clamp_min(0).sqrt()
    if each.shape[-1] > 1:
        values, vectors = linalg.eigh(each)
        root = (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mT
    rows = root.flatten(-3, -2)
    return (rows @ rows.mT).unflatten(-1, each.shape[-3:-1]).unflatten(-3, each.shape[-3:-1]) * correlation[
        ..., None, :, None
    ]
