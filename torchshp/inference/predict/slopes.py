"""The gradient of y at new points: ∇y = ∇gᵀβ + σ e₀ (∇Z + Z ∇h), kriged like y itself."""

import torch
from torch import Tensor

from torchshp.inference.predict.kriging import Kriging
from torchshp.kernels import derivatives
from torchshp.numerics.elementary import exp


def marginals(kriging: Kriging, unit: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Locations and squared scales, [K, S, m, d], of the gradient at points [K, m, d].

    `terms`, [K, (1 + d)m, p], are the trend's there, with their derivatives.
    """
    structure = kriging.problem.structure
    observations = kriging.problem.observations
    kriging.interpolator.require_exact()
    structure.require_derivative(observations)
    values = kriging.values
    smooth = structure.correlation.smooth
    blocks = 1 + unit.shape[2], unit.shape[1]  # the value and then each derivative, at each point

    between = derivatives.between(smooth, values, observations.x, unit, observations.has_gradients, True)
    whitened = kriging.interpolator.whiten_cross(between, observations).unflatten(-1, blocks)
    h = structure.latent.with_slopes(values, kriging.knot_weights, unit)
    inflation = kriging.inflation
    beyond = inflation.square_distance(unit)
    ceiling = (kriging.ceiling + inflation.rise(beyond))[:, :, None]
    e = exp(torch.minimum(h[:, :, :1], ceiling))
    rise = torch.where(h[:, :, :1] < ceiling, h[:, :, 1:], inflation.rise_slopes(unit))

    kriged = torch.einsum("kscn,knjm->kscjm", kriging.basis, whitened)
    kriged = (kriged[..., 1:, :] + rise[:, :, None] * kriged[..., :1, :]) * e[:, :, None]
    left = torch.einsum("kscp,kjmp->kscjm", kriging.coefficients, terms.unflatten(1, blocks)[:, 1:]) - kriged

    prior = derivatives.paired(smooth, values, unit, unit, True, True).diagonal(dim1=-2, dim2=-1).mT
    variance = (prior - whitened.square().sum(1))[:, None]
    with_value = -(whitened[:, :, 1:] * whitened[:, :, :1]).sum(1)[:, None]
    error = (variance[:, :, 1:] + rise * (2 * with_value + rise * variance[:, :, :1])).clamp_min(0)
    error = error + kriging.interpolator.factor.nugget[:, None, None, None]
    square_scale = (kriging.sigma[..., None, None] * e).square() * error + left[:, :, :-1].square().sum(2)
    return left[:, :, -1].mT, (square_scale.movedim(2, 0) * inflation.growth(beyond) ** 2).movedim(0, -1)
