"""The gradient of y at new points: ∇y = ∇gᵀβ + σ e₀ (∇Z + Z ∇h), kriged like y itself."""

import torch
from torch import Tensor

from torchshp.inference.predictor import Predictor
from torchshp.kernels import derivatives
from torchshp.numerics.elementary import exp


def marginals(predictor: Predictor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Locations and squared scales, [K, S, m, d], of the gradient at points [K, m, d], in the user's units."""
    structure, data = predictor.structure, predictor.data
    predictor.whiten(data.active[..., None])  # Refuses any factor but the exact one.
    structure.require_smooth(predictor.theta, data)
    values, unit, blocks = structure.layout.unpack(predictor.theta), data.to_unit(x), (1 + x.shape[2], x.shape[1])
    between = derivatives.between(structure.smooth, values, data.x, unit, data.has_gradients, True)
    whitened = predictor.whiten(between).unflatten(-1, blocks)
    prior = derivatives.paired(structure.smooth, values, unit, unit, True, True).diagonal(dim1=-2, dim2=-1).mT
    h = unit.new_zeros(len(unit), 1, *blocks)
    if data.knots is not None:
        latent = derivatives.between(structure.smooth_latent, values, data.knots, unit, False, True)
        h = (predictor.knot_weights @ latent).unflatten(-1, blocks)
    ceiling = predictor.ceiling[..., None]
    e, rise = exp(torch.minimum(h[:, :, :1], ceiling)), h[:, :, 1:] * (h[:, :, :1] < ceiling)

    kriged = torch.einsum("kscn,knjm->kscjm", predictor.basis, whitened)
    kriged = (kriged[..., 1:, :] + rise[:, :, None] * kriged[..., :1, :]) * e[:, :, None]
    terms = derivatives.of_terms(lambda u: structure.trend(data.lower + u * data.width, u), unit).unflatten(1, blocks)
    left = torch.einsum("kscp,kjmp->kscjm", predictor.coefficients, terms[:, 1:]) - kriged
    own, shared = (
        (prior - whitened.square().sum(1))[:, None],
        -(whitened[:, :, 1:] * whitened[:, :, :1]).sum(1)[:, None],
    )
    error = (own[:, :, 1:] + rise * (2 * shared + rise * own[:, :, :1])).clamp_min(0)
    error = error + predictor.factor.nugget[:, None, None, None]
    square_scale = (predictor.sigma[..., None, None] * e).square() * error + left[:, :, :-1].square().sum(2)
    width = data.width[:, None]
    return left[:, :, -1].mT / width, square_scale.mT / width.square()
