"""A model's draws in BoTorch's shapes, and their differentiable conditioning on fantasies.

Points are [..., q, d] and shared by the M outputs. Each of the D draws is a Student-t process with ν degrees of
freedom, mean μ and covariance C. Given f more values with residual r, and β = rᵀC_ff⁻¹r, it is one again:

    ν + f,        μ + C_xf C_ff⁻¹ r,        (C_xx − C_xf C_ff⁻¹ C_fx) (ν − 2 + β) / (ν − 2 + f),

and its weight is multiplied by the density that it gave those values. All of this is on the outputs' working scale.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.models.results.draws import WorkingDraws
from torchshp.models.results.joint import Joint
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY

_JITTER = 1e-14


class Mixture:
    """The draws of a model, whose last batch dimension, if it has one, holds the outputs.

    Attributes:
        weights: [..., M, D].
        df: [..., M, D].
        batch_shape: The dimensions before the outputs.
    """

    def __init__(self, model: Surrogate, num_draws: int | None, seed: int) -> None:
        self.draws = WorkingDraws.of(model.draws(num_draws, seed=seed))
        self.batch_shape = model.batch_shape[:-1]
        self.weights, self.df = torch.atleast_2d(self.draws.weights, self.draws.degrees_of_freedom)
        traits = Traits(model)
        y = traits.working_y.masked_fill(~traits.sites.mask, torch.nan)
        self._spread = torch.atleast_1d((y - y.nanmean(-1, keepdim=True)).square().nanmean(-1))[..., None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "draws" not in state:  # An older pickle
            self.draws = WorkingDraws.of(state["_draws"]) if "_draws" in state else state["_prior"].draws

    def rebuilt_on(self, first: "Mixture") -> "Mixture":
        """What this is to the model's own draws, for the same draws on another device."""
        return first

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances, [..., M, D, q]."""
        return self.draws.moments(x[..., None, :, :])

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """[..., M, D, q, q′]."""
        return self.draws.covariance(x1[..., None, :, :], None if x2 is None else x2[..., None, :, :])

    def joint(self, anchors: Tensor | None = None) -> Callable[[Tensor], Joint]:
        """What gives the draws' joint moments at any points, and with the anchors."""
        of_draws = self.draws.joint(None if anchors is None else anchors[..., None, :, :])
        return lambda x: of_draws(x[..., None, :, :])

    @property
    def is_tracked(self) -> bool:
        """Whether autograd follows it, so that nothing worked out from it may be kept."""
        return self.weights.requires_grad

    @property
    def memo(self) -> dict[str, Any]:
        """For what one call of an acquisition function leaves to the next. It is not copied or saved."""
        return {} if self.is_tracked else vars(self).setdefault("_memo", {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def root(self, covariance: Tensor) -> Tensor:
        """Cholesky factors of [..., M, D, q, q]. Rounding is relative to the prior, so the jitter is too."""
        largest = covariance.detach().diagonal(dim1=-2, dim2=-1).amax(-1)
        scale = torch.maximum(largest, self._spread).clamp_min(TINY**0.5)[..., None, None]
        if covariance.shape[-1] == 1:
            return torch.maximum(covariance, _JITTER * scale).sqrt()
        factor = linalg.cholesky(covariance / scale, _JITTER)[0]
        if factor.isnan().any():
            raise ValueError("The posterior covariance is not finite at these points. Check the model's fit report.")
        return factor * scale.sqrt()


class Conditioned(Mixture):
    """`prior` given the values y, [..., f, M], at x, [..., f, d], with independent errors of variance `noise`."""

    def __init__(self, prior: Mixture, x: Tensor, y: Tensor, noise: Tensor | None) -> None:
        self._prior = prior
        self.draws = prior.draws
        self._x = x
        self._given = y, noise
        self._spread = prior._spread  # noqa: SLF001 (that of its own base class)
        self.batch_shape = data.broadcast(the_model=prior.batch_shape, X=x.shape[:-2], Y=y.shape[:-2])
        y = self.draws.to_working(y.mT).mT
        data.require_finite(y.detach(), "The transform of Y", 'Leave that run out, or use transform="identity".')
        covariance = prior.covariance(x)
        if noise is not None:
            covariance = covariance + (noise.mT / self.draws.slope(y.mT).square())[..., None, :].diag_embed()
        self._factor = prior.root(covariance)
        self._residual = self._whiten((y.mT[..., None, :] - prior.moments(x)[0])[..., None])
        count = x.shape[-2]
        slack = prior.df - 2
        surprise = self._residual.square().sum((-2, -1))
        df = prior.df + count
        log_density = (df / 2).lgamma() - (prior.df / 2).lgamma() - count / 2 * slack.log()
        log_density = log_density - linalg.log_determinant(self._factor) / 2 - df / 2 * (surprise / slack).log1p()
        log_weight = prior.weights.clamp_min(TINY).log() + log_density
        self.weights = log_weight.masked_fill(prior.weights == 0, -torch.inf).softmax(-1)
        self.df = df.expand(self.weights.shape)
        self._inflation = ((slack + surprise) / (slack + count)).masked_fill(prior.weights == 0, 0)[..., None]

    def rebuilt_on(self, first: Mixture) -> Mixture:
        device = first.weights.device
        y, noise = self._given
        prior = self._prior.rebuilt_on(first)
        return Conditioned(prior, self._x.to(device), y.to(device), None if noise is None else noise.to(device))

    def joint(self, anchors: Tensor | None = None) -> Callable[[Tensor], Joint]:
        return partial(Joint.in_turn, self, anchors)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def _loadings(self, x: Tensor) -> Tensor:
        return self._whiten(self._prior.covariance(self._x, x))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._prior.moments(x)
        loadings = self._loadings(x)
        left = (variance - loadings.square().sum(-2)).clamp_min(0)
        return mean + (loadings * self._residual).sum(-2), self._inflation * left

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        first = self._loadings(x1)
        explained = first.mT @ (first if x2 is None else self._loadings(x2))
        return self._inflation[..., None] * (self._prior.covariance(x1, x2) - explained)
