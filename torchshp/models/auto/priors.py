"""The priors of the informed candidates. They expect a real simulator: gently curved, and a little rough."""

import math
from typing import Any, TypeVar

import torch

from torchshp.models.auto.policy import Policy

M = TypeVar("M")


@torch.no_grad()
def informed(model: M, policy: Policy) -> M:
    """A new `GPModel` or `SHPModel`, with its priors changed in place.

    Its hidden coordinate is kept straight, and the levels of a category stay equally alike.
    """
    base: Any = getattr(model, "base", model)
    kernel = base.covar_module.base_kernel
    kernel.lengthscale_prior.move(math.log(policy.lengthscale * math.sqrt(base.runs.inputs)), 1.5, 1.0)
    if warp := getattr(kernel, "warp", None):
        deviations = warp.raw_slope.new_tensor([0.5, policy.warp_curvature])
        warp.slope_prior.precision.copy_(deviations.repeat_interleave(base.runs.inputs).pow(-2).diag())
    if projection := getattr(kernel, "hidden", None):
        projection.length_prior.move(policy.log_projection_length, 0.7, 0.7)
        projection.raw_bend.requires_grad_(False)
    if (places := getattr(getattr(kernel, "embedding", None), "raw_place", None)) is not None:
        places.requires_grad_(False)
    if prior := getattr(base.likelihood.noise_covar, "nugget_prior", None):
        prior.move(policy.log_nugget, 4.0, 4.0)
    return model
