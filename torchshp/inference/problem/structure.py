"""A model's form: how θ becomes the correlation R and the loading A."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.inference.problem.latent import Latent
from torchshp.inference.problem.layout import Layout
from torchshp.inference.problem.observations import Observations
from torchshp.kernels import derivatives
from torchshp.kernels.correlation import Correlation
from torchshp.kernels.values import Values
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import EPSILON, TINY

_PROBES = 64  # runs
_STEP = 0.05  # on the unit cube


@dataclass
class Structure(Rows):
    layout: Layout
    correlation: Correlation  # of Z
    latent: Latent
    initial: Tensor  # [B, P]: θ before any fit. Entries that are not free keep these values.

    @property
    def has_written_derivatives(self) -> bool:
        """Whether the correlation and the latent can both `linearise`."""
        return self.correlation.can_linearise and self.latent.can_linearise and self.layout.is_as_built

    def nugget(self, values: Values) -> Tensor:
        """[K]."""
        return self.layout.constrained(values, "nugget.raw_nugget")[..., 0]

    def noise_ratio(self, values: Values) -> Tensor:
        """[K]: what turns the given noise variances, or ones if none are given, into variances over σ²."""
        return self.layout.constrained(values, "noise.raw_ratio")[..., 0]

    def matrix(self, values: Values, observations: Observations) -> Tensor:
        """[K, n, n]: the correlation among the rows, without the nugget."""
        if observations.has_gradients:
            return derivatives.between(self.correlation.smooth, values, observations.x, observations.x, True, True)
        return self.correlation.matrix(values, observations.x)

    def cross(self, values: Values, observations: Observations, x: Tensor) -> Tensor:
        """[K, n, M]: the correlation between the rows and Z at points [K, M, d]."""
        if observations.has_gradients:
            return self.correlation.cross_with_slopes(values, observations.x, x)
        return self.correlation.cross(values, observations.x, x)

    def metric(self, theta: Tensor, observations: Observations) -> Tensor:
        """[B, 1, d]: how quickly the correlation falls along each input: 1/lengthscale, for any kernel and warp."""
        points = observations.x[:, :_PROBES]
        fall = 1 - self._a_step_apart(theta, points, _STEP * (0.5 - points).sign())
        rate = fall.nan_to_num(1.0).clamp_min(EPSILON).mean(1, keepdim=True).sqrt()
        return rate / rate.amax(-1, keepdim=True)

    def effective_lengthscale(self, theta: Tensor, observations: Observations) -> Tensor:
        """[B, 1, d]: that of the Gaussian correlation that falls as far over a short step, or to the next level."""
        order = observations.counted.argsort(dim=-1, descending=True, stable=True)[:, :_PROBES, None]
        points = observations.x.take_along_dim(order, 1)
        counts = observations.counted[..., None].take_along_dim(order, 1)
        step = torch.full_like(points[0, 0], _STEP)
        for column, levels in observations.topology.categories:
            step[column] = 1 / max(levels - 1, 1)
        correlation = self._a_step_apart(theta, points, torch.where(points < 0.5, step, -step)).clamp(TINY, 1)
        return (
            step * ((2 * correlation.log().abs() * counts).sum(1, keepdim=True) / counts.sum(1, keepdim=True)).rsqrt()
        )

    def _a_step_apart(self, theta: Tensor, points: Tensor, steps: Tensor) -> Tensor:
        """[B, m, d]: the correlation of each point with the same point moved along each input in turn."""
        moved = points[:, :, None] + steps.diag_embed()
        return self.correlation.smooth(self.layout.unpack(theta[:, None]), points[:, :, None], moved)[:, :, 0]

    def require_derivative(self, observations: Observations) -> None:
        """Refuse a kernel whose process has no derivative, or whose derivative autograd cannot find."""
        values = self.layout.unpack(self.initial[:1].nan_to_num())
        point = observations.x[:1, :1]
        if not (self.correlation.has_derivative(values, point) and self.latent.has_derivative(values, point)):
            raise ValueError(
                "Gradients need a kernel that is twice differentiable at zero, as autograd sees it. Use "
                '"gaussian", "matern32", "matern52" or "matern72".'
            )

    def stationary(self) -> "Structure":
        """Without the latent, whose entries come last in θ."""
        layout = self.layout.without("latent")
        return Structure(layout, self.correlation, Latent(), self.initial[:, : layout.size])

    def unconditional(self) -> "Structure":
        """The stationary process that has this one's mean and covariance, with the same θ."""
        return replace(self, correlation=self.latent.integrate_out(self.correlation), latent=Latent())

    def differentiable(self) -> "Structure":
        """The same structure, with derivatives of every order by θ."""
        return replace(self, correlation=self.correlation.differentiable(), latent=self.latent.differentiable())

    def zero_latent(self) -> Tensor:
        """[B, J]."""
        return torch.zeros(len(self.initial), self.latent.size, dtype=self.initial.dtype, device=self.initial.device)
