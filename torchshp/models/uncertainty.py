"""How well the runs determine a stationary model's parameters."""

from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference import curvature, fitting, parameters
from torchshp.models.process import Process

_BAYES_DRAWS = 200


class ParameterUncertainty:
    """Inference about a fitted `GPModel`'s parameters, from the objective that its estimator maximised.

    The parameters are the free ones, and then σ². Lengthscales, the nugget and σ² are logarithms, in the user's units.

    Attributes:
        names: The F parameters' names.
        estimate: [..., F].
        standard_error: [..., F]. It is infinite along a flat direction, unless a prior holds the parameter.
        flat: [..., F], true where the likelihood alone is flat along a direction that moves the parameter.
    """

    @torch.no_grad()
    def __init__(self, model: Process) -> None:
        structure, observed, runs = model._structure(), model._observations(), model.runs
        layout, method = structure.layout, structure.estimator.method
        if structure.estimator.least_squares or not layout.free.any():
            raise ValueError('This needs a likelihood with free parameters. Use estimator="ml", "reml" or "posterior".')
        self._runs, self._seed = runs, model._options["seed"]
        self._at = structure, observed, layout.pack().clone(), model._mode()
        self._curvature = curvature.hessian(*self._at)
        prior = layout.precision[layout.free][:, layout.free] * (method == "posterior")
        (covariance, unbounded), flat = curvature.invert(self._curvature), curvature.invert(self._curvature - prior)[1]

        slope, count = (
            curvature.log_variance_slope(*self._at),
            observed.active.sum(-1) if method == "ml" else observed.df,
        )
        own = (slope[:, :, None] * covariance * slope[:, None]).sum((-2, -1)) + 2 / count * (not runs.known_noise)
        variance = torch.cat([covariance.diagonal(dim1=-2, dim2=-1), own[:, None]], -1)
        flat, unbounded = (
            torch.cat([t, (t & (slope.abs() > 0.1)).any(-1, keepdim=True)], -1) for t in (flat, unbounded)
        )
        self.names, self._offset = self._label()
        log_variance = 2 * model._sigma().log()[:, None]
        self.estimate = runs.shaped(torch.cat([self._at[2][:, layout.free] + self._offset, log_variance], -1))
        self.standard_error, self.flat = (
            runs.shaped(variance.sqrt().masked_fill(unbounded, torch.inf)),
            runs.shaped(flat),
        )

    def _label(self) -> tuple[tuple[str, ...], Tensor]:
        """Names, and what turns the free entries of θ into the user's units."""
        structure, observed, theta, _ = self._at
        names: list[str] = []
        offset = torch.zeros_like(theta)
        for name, where in structure.layout.slices.items():
            word, size = name.rpartition("raw_")[2], where.stop - where.start
            word = f"log {word}" if word in ("lengthscale", "nugget", "ratio", "length") else word
            labels = self._runs.names if self._runs.names and size == self._runs.inputs else range(1, size + 1)
            names += [word] if size == 1 else [f"{word} {label}" for label in labels]
            if word == "log lengthscale":
                width = observed.width[:, 0].log()
                offset[:, where] = width if size == width.shape[-1] else width.mean(-1, keepdim=True)
        free = structure.layout.free
        return (*(name for name, kept in zip(names, free.tolist(), strict=True) if kept), "log variance"), offset[
            :, free
        ]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Wald intervals, each end [..., F], on the scale of `estimate`."""
        half = stats.norm.ppf((1 + data.require_probability(level, "level")) / 2) * self.standard_error
        return self.estimate - half, self.estimate + half

    @torch.no_grad()
    def in_region(self, values: ArrayLike, level: float = 0.95) -> Tensor:
        """Whether the likelihood-ratio region holds `values`, [..., F − 1]: all but σ², which is profiled out."""
        structure, observed, theta, mode = self._at
        values, size = data.as_tensor(values, "values", theta.device), len(self.names) - 1
        shape = data.broadcast(values=values.shape[:-1], the_model=self._runs.batch_shape)
        if values.shape[-1:] != (size,):
            raise ValueError(f"values has shape {list(values.shape)}. Give [..., {size}], for {list(self.names[:-1])}.")
        member = self._runs.members_of(shape)
        trial = theta[member]
        trial[:, structure.layout.free] = values.expand(*shape, size).reshape(-1, size) - self._offset[member]
        peak = fitting.log_posterior(structure, observed, torch.arange(len(theta), device=theta.device), theta, mode)
        fall = peak[member] - fitting.log_posterior(structure, observed, member, trial, mode[member])
        return (2 * fall < stats.chi2.ppf(data.require_probability(level, "level"), size)).reshape(shape)

    @cached_property
    @torch.no_grad()
    def bayes_variance(self) -> Tensor:
        """σ² from the mean of log σ̂² over draws of θ, [...], in the units of y squared."""
        structure, observed, theta, mode = self._at
        counts = torch.full_like(observed.df, _BAYES_DRAWS, dtype=torch.long)
        root = parameters.covariance_root(self._curvature)[0]
        member, drawn, modes = fitting.draw_parameters(structure, observed, theta, mode, root, counts, self._seed)
        logs = fitting.estimates(structure, observed, drawn, modes, member)[1].log().view(len(theta), -1)
        return self._runs.shaped(logs.mean(-1).exp() * observed.scale.square())

    @cached_property
    @torch.no_grad()
    def _skew(self) -> list[Tensor]:
        layout = self._at[0].layout
        used = layout.entries("kernel", "raw_lengthscale")[layout.free] & ~self._runs.flat(self.flat)[:, :-1]
        return [self._runs.shaped(t) for t in curvature.non_normality(*self._at, self._curvature, used)]

    @property
    def non_normality(self) -> Tensor:
        """Kass and Slate's measure, [...], for the log lengthscales that are not flat. A normal shape has 0."""
        return self._skew[0]

    @property
    def best_power(self) -> Tensor:
        """The power of the lengthscales, [...], that makes the objective most nearly normal. 0 is the logarithm."""
        return self._skew[1]

    @property
    def least_non_normality(self) -> Tensor:
        """The measure at `best_power`, [...]."""
        return self._skew[2]

    def __str__(self) -> str:
        columns = (self._runs.flat(t)[0].tolist() for t in (self.estimate, self.standard_error, self.flat))
        lines = [
            f"{name:24}{value:9.3f} ± {error:.3f}" + "  flat: the runs do not determine it" * flat
            for name, value, error, flat in zip(self.names, *columns, strict=True)
        ]
        return "\n".join([f"Estimates and standard errors{self._runs.name_member(0)}", *lines])
