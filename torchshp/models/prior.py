"""Simulation from the SHP."""

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.kernels import families, products
from torchshp.numerics import linalg, memory
from torchshp.numerics.elementary import Random
from torchshp.space import labels

_PRIOR_STREAM = 6


def sample_prior(
    x: ArrayLike,
    count: int = 1,
    *,
    lengthscale: ArrayLike,
    latent_lengthscale: ArrayLike = 1.0,
    tau: float = 1.0,
    sigma: float = 1.0,
    kernel: str | families.Family = "matern52",
    latent_kernel: str | families.Family = "gaussian",
    seed: int = 0,
) -> Tensor:
    """[count, ..., m] paths of σ exp(τα(x)/2) Z(x) at points [..., m, d], with a latent of full rank.

    Lengthscales are in the units of x: one number, or one for each input. τ = 0 gives a Gaussian process.
    """
    names = labels.column_names(x)
    x = data.as_tensor(x, "x")
    count = data.require_count(count, "count")
    x = data.as_points(x, x.shape[-1] if x.ndim > 1 else 1, x.device, name="x")
    if not (0 <= tau < torch.inf and 0 < sigma < torch.inf):
        raise ValueError(f"tau must be at least 0 and sigma positive; got {tau!r} and {sigma!r}.")
    size = x.shape[:-1].numel() * (x.shape[-2] * (5 * x.shape[-1] + 3) + 4 * count)
    memory.require(size, x.device, "The simulation", "Use fewer points or paths.")
    random = Random(seed, _PRIOR_STREAM, x.device)

    def paths(family: str | families.Family, given: ArrayLike) -> Tensor:
        length = data.as_tensor(labels.one_for_each_input(given, names, "lengthscale"), "lengthscale", x.device)
        if length.shape not in ((), (1,), x.shape[-1:]) or not (length > 0).all():
            raise ValueError(f"A lengthscale must be one positive number or {x.shape[-1]} of them; got {given!r}.")
        features = (x / length).mT
        lower = linalg.cholesky(products.plain(families.family(family), features, features, None), 1e-14)[0]
        return (lower @ random.normal(*x.shape[:-1], count)).movedim(-1, 0)

    return sigma * paths(kernel, lengthscale) * (tau / 2 * paths(latent_kernel, latent_lengthscale)).exp()
