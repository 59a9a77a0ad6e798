"""The GPyTorch modules that hold a model's parameters."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchshp.inference.likelihood.objectives import SEARCH_FLOOR
from torchshp.kernels import families, priors
from torchshp.kernels.base import ParametricKernel, log_scale, parameter
from torchshp.kernels.embedding import Embedding, LearntEmbedding
from torchshp.kernels.linear import LinearKernel
from torchshp.kernels.separable import SeparableKernel
from torchshp.kernels.stationary import StationaryKernel
from torchshp.kernels.warps import LearntProjection, MonotoneWarp
from torchshp.numerics.batch import broadcast_shapes
from torchshp.numerics.elementary import TINY
from torchshp.space.axes import Axes
from torchshp.space.topology import Topology
from torchshp.trends import Trend

KernelChoice: TypeAlias = str | families.Family | gpytorch.kernels.Kernel


def on_host() -> AbstractContextManager[Any]:
    """GPyTorch builds its modules on the default device. An override slows each operation, so it is not the rule."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def make_kernel(
    choice: KernelChoice,
    inputs: int,
    batch_shape: torch.Size,
    *,
    isotropic: bool,
    sd: float,
    spread: float,
    additive: bool = False,
    warp: bool | str = False,
    embedding: Embedding | None = None,
) -> ParametricKernel:
    """A kernel with its default priors, and with a built-in one's parameters at their centre."""
    if warp not in (False, True, "hidden", "both"):
        raise ValueError(f'Unknown warp {warp!r}. Use True to warp each input, "hidden", "both" or False.')
    kernel: ParametricKernel
    hidden = warp in ("hidden", "both")
    if isinstance(choice, gpytorch.kernels.Kernel):
        if additive or hidden:
            raise ValueError("`additive` and a learnt projection need a built-in kernel. Name one, or leave them out.")
        if embedding is not None:
            raise ValueError(
                'A periodic input, or a category of over two levels, needs a built-in kernel, such as "matern52".'
            )
        kernel = StationaryKernel(choice, inputs, batch_shape, sd, spread)
    else:
        kernel = SeparableKernel(choice, ard_num_dims=None if isotropic else inputs, batch_shape=batch_shape).double()
        priors.register_lengthscale(kernel, inputs, sd, spread)
        kernel.raw_lengthscale.data.copy_(kernel.lengthscale_prior.loc)
    if additive:
        kernel.make_additive(inputs)
        priors.register_normal(kernel, "raw_share", 2, 0.0, 3.0, 1.5)
    if warp in (True, "both"):
        kernel.warp = MonotoneWarp(inputs, batch_shape)
    if embedding is not None:
        kernel.embedding = embedding
    if hidden:
        kernel.hidden = LearntProjection(inputs if embedding is None else len(embedding.topology.parents), batch_shape)
    return kernel


def make_latent_kernel(
    choice: KernelChoice, topology: Topology, batch_shape: torch.Size, isotropic: bool
) -> ParametricKernel:
    if choice == "linear":
        return LinearKernel(topology, batch_shape)
    embedding = make_embedding(topology)
    return make_kernel(
        choice, topology.inputs, batch_shape, isotropic=isotropic, sd=1.0, spread=1.0, embedding=embedding
    )


def make_embedding(topology: Topology, batch_shape: torch.Size | None = None) -> Embedding | None:
    """None if every input lies on a line. Given a `batch_shape`, each member learns how alike its levels are."""
    if topology.is_flat:
        return None
    is_learnt = batch_shape is not None and topology.simplices
    return LearntEmbedding(topology, torch.Size(batch_shape or ())) if is_learnt else Embedding(topology)


class ScaleKernel(gpytorch.kernels.ScaleKernel):
    """GPyTorch's own works out its batch shape with a function that takes half a second to import."""

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(self._batch_shape, self.base_kernel.batch_shape)

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape


class Nugget(gpytorch.Module):
    """A GPyTorch noise model whose variance is a fraction, the nugget, of the process's."""

    def __init__(self, value: float | None, scale: gpytorch.kernels.ScaleKernel) -> None:
        super().__init__()
        if value is not None and not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise ValueError(f"nugget must be None, to estimate it, or a number of at least 0; got {value!r}.")
        self._scale = (scale,)  # A tuple keeps it from becoming a submodule twice.
        start = -16.0 if value is None else math.log(max(value, TINY))
        self.register_parameter("raw_nugget", parameter(*scale.batch_shape, 1, value=start))
        self.register_constraint("raw_nugget", log_scale())
        self.raw_nugget.requires_grad_(value is None)
        if value is None:
            priors.register_normal(self, "raw_nugget", 1, start, 6.0)

    @property
    def nugget(self) -> Tensor:
        return self.raw_nugget_constraint.transform(self.raw_nugget)

    @property
    def noise(self) -> Tensor:
        return self._scale[0].outputscale[..., None] * (self.nugget + SEARCH_FLOOR)

    def forward(self, *params: Any, shape: torch.Size, **kwargs: Any) -> DiagLinearOperator:
        return DiagLinearOperator(self.noise.expand(broadcast_shapes(self.noise.shape, shape)))


class Noise(gpytorch.Module):
    """Measurement noise, through its ratio to σ². Where its variances are known, that ratio is all that sets σ²."""

    def __init__(self, known: bool, pattern: Tensor) -> None:
        super().__init__()
        centre = 0.0 if known else -5.0
        self.register_parameter("raw_ratio", parameter(*pattern.shape[:-1], 1, value=centre))
        self.register_constraint("raw_ratio", log_scale())
        priors.register_normal(self, "raw_ratio", 1, centre, 5.0)
        self.register_buffer("pattern", pattern.clone(), persistent=False)

    def forward(self, count: int) -> Tensor:
        """Variances over σ² at the runs, or their mean for another number of points."""
        pattern = self.pattern if count == self.pattern.shape[-1] else self.pattern.mean(-1, keepdim=True)
        return self.raw_ratio_constraint.transform(self.raw_ratio) * pattern


class NuggetLikelihood(gpytorch.likelihoods._GaussianLikelihoodBase):  # noqa: SLF001 (GPyTorch exports it)
    """The nugget, and any measurement noise."""

    def __init__(
        self, noise_covar: gpytorch.Module, measurement: Noise | None, scale: gpytorch.kernels.ScaleKernel
    ) -> None:
        super().__init__(noise_covar)
        self.measurement = measurement
        self._scale = (scale,)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> DiagLinearOperator:
        own = super()._shaped_noise_covar(base_shape, *params, **kwargs)
        if self.measurement is None:
            return own
        return DiagLinearOperator(
            own.diagonal() + self._scale[0].outputscale[..., None] * self.measurement(base_shape[-1])
        )

    @property
    def noise(self) -> Tensor:
        return self.noise_covar.noise


class TrendMean(gpytorch.means.Mean):
    """g(x)ᵀβ, of points on the unit cube. It serves GPyTorch's own methods alone, so it holds its own scaling."""

    axes: Axes | None = None

    def __init__(self, trend: Trend, terms: int, lower: Tensor, width: Tensor, axes: Axes | None) -> None:
        super().__init__()
        self.trend = trend
        self.axes = axes
        self.register_parameter("coefficients", parameter(*lower.shape[:-2], terms))
        self.register_buffer("lower", lower.clone(), persistent=False)
        self.register_buffer("width", width.clone(), persistent=False)

    def forward(self, unit: Tensor) -> Tensor:
        x = self.lower + unit * self.width
        if self.axes is not None:
            x = Axes(*(each.to(x.device) for each in vars(self.axes).values())).inverse_transform(x)
        return (self.trend(x, unit) * self.coefficients[..., None, :]).sum(-1)


class LatentModule(gpytorch.Module):
    """α's correlation, τ, the knots on the unit cube, and the mode v* that the last fit found."""

    def __init__(self, kernel: ParametricKernel, max_tau: float, knots: Tensor, knot_active: Tensor) -> None:
        super().__init__()
        if not 0 < max_tau < math.inf:
            raise ValueError(f"max_tau must be a positive, finite number; got {max_tau!r}. The default is 6.")
        self.kernel = kernel
        kernel.needs_every_digit = False
        # τ runs away where a response is flat, so it is bounded. Its prior is centred on τ = 1.
        start = -math.log(max(max_tau - 1, 1))
        self.register_parameter("raw_tau", parameter(*kernel.batch_shape, 1, value=start))
        self.register_constraint("raw_tau", gpytorch.constraints.Interval(0.0, max_tau))
        priors.register_normal(self, "raw_tau", 1, start, 1.4)
        self.register_buffer("knots", knots)
        self.register_buffer("knot_active", knot_active)
        self.register_buffer("mode", torch.zeros_like(knot_active))
