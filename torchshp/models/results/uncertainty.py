"""How well the runs determine a stationary model's parameters."""

from functools import cached_property
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchshp import data, legacy
from torchshp.data import ArrayLike
from torchshp.inference.fit import normality
from torchshp.inference.fit.curvature import Spread
from torchshp.inference.fit.estimates import estimates, objective_at
from torchshp.inference.fit.search import Start
from torchshp.inference.fit.theta_draws import draw_theta
from torchshp.inference.likelihood.problem import Problem
from torchshp.models.bridge.binding import bind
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
        binding = bind(model)
        layout = binding.layout
        if binding.options["estimator"].least_squares or not layout.free.any():
            raise ValueError('This needs a likelihood with free parameters. Use estimator="ml", "reml" or "posterior".')
        self._runs = model.runs
        self._encoding = binding.encoded.encoding
        self._problem = binding.problem()
        self._theta = binding.theta().clone()
        self._curvature = normality.hessian(*self._at)
        objective = self._problem.objective
        covariance, unbounded = normality.invert(self._curvature)
        flat = normality.invert(self._curvature - objective.prior_precision(layout)[layout.free][:, layout.free])[1]

        # log σ² inherits θ's uncertainty through its slope, and has some of its own unless known noise sets it.
        slope = normality.log_variance_slope(*self._at)
        of_log_variance = (slope[:, :, None] * covariance * slope[:, None]).sum((-2, -1))
        if not self._runs.has_known_variances:
            of_log_variance = of_log_variance + 2 / objective.dimension(self._problem.observations)
        variance = torch.cat([covariance.diagonal(dim1=-2, dim2=-1), of_log_variance[:, None]], -1)
        flat, unbounded = (
            torch.cat([marks, (marks & (slope.abs() > 0.1)).any(-1, keepdim=True)], -1) for marks in (flat, unbounded)
        )

        self.names, self._offset = self._label()
        estimate = [self._theta[:, layout.free] + self._offset, 2 * binding.sigma().log()[:, None]]
        self.estimate = self._runs.shaped(torch.cat(estimate, -1))
        self.standard_error = self._runs.shaped(variance.sqrt().masked_fill(unbounded, torch.inf))
        self.flat = self._runs.shaped(flat)

    @property
    def _at(self) -> tuple[Problem, Tensor, Tensor]:
        """The problem, θ, and the latent, which is empty."""
        return self._problem, self._theta, self._theta[:, :0]

    def _label(self) -> tuple[tuple[str, ...], Tensor]:
        """Names, and what turns the free entries of θ into the user's units."""
        layout = self._problem.structure.layout
        log_width = self._encoding.decode_lengths(self._theta.new_ones(()))[:, 0].log()
        names: list[str] = []
        offset = torch.zeros_like(self._theta)
        for name, where in layout.slices.items():
            size = where.stop - where.start
            word = name.rpartition("raw_")[2]
            word = f"log {word}" if word in ("lengthscale", "nugget", "ratio", "length") else word
            labels = (
                self._runs.domain.names if self._runs.domain.names and size == self._runs.inputs else range(1, size + 1)
            )
            names += [word] if size == 1 else [f"{word} {label}" for label in labels]
            if word == "log lengthscale":
                offset[:, where] = log_width if size == self._runs.inputs else log_width.mean(-1, keepdim=True)
        free = [name for name, is_free in zip(names, layout.free.tolist(), strict=True) if is_free]
        return (*free, "log variance"), offset[:, layout.free]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Wald intervals, each end [..., F], on the scale of `estimate`."""
        half = stats.norm.ppf((1 + data.require_probability(level, "level")) / 2) * self.standard_error
        return self.estimate - half, self.estimate + half

    @torch.no_grad()
    def in_region(self, values: ArrayLike, level: float = 0.95) -> Tensor:
        """Whether the likelihood-ratio region holds `values`, [..., F − 1]: all but σ², which is profiled out."""
        problem, theta, mode = self._at
        values = data.as_tensor(values, "values", theta.device)
        size = len(self.names) - 1
        shape = data.broadcast(values=values.shape[:-1], the_model=self._runs.batch_shape)
        if values.shape[-1:] != (size,):
            raise ValueError(f"values has shape {list(values.shape)}. Give [..., {size}], for {list(self.names[:-1])}.")
        member = self._runs.members_of(shape)
        trial = theta[member]
        trial[:, problem.structure.layout.free] = values.expand(*shape, size).reshape(-1, size) - self._offset[member]
        fall = objective_at(problem, theta, mode)[member] - objective_at(problem, trial, mode[member], member)
        return (2 * fall < stats.chi2.ppf(data.require_probability(level, "level"), size)).reshape(shape)

    @cached_property
    @torch.no_grad()
    def bayes_variance(self) -> Tensor:
        """σ² from the mean of log σ̂² over draws of θ, [...], in the units of y squared."""
        problem, theta, mode = self._at
        counts = torch.full_like(problem.observations.df, _BAYES_DRAWS, dtype=torch.long)
        drawn = draw_theta(problem, [Start(theta, mode)], Spread.of(self._curvature).root, counts)
        logs = estimates(problem, drawn.theta, drawn.mode, drawn.member)[1].log().view(len(theta), -1)
        return self._runs.shaped(self._encoding.decode_variances(logs.mean(-1).exp()))

    @cached_property
    @torch.no_grad()
    def _skew(self) -> list[Tensor]:
        layout = self._problem.structure.layout
        used = layout.entries("kernel", "raw_lengthscale")[layout.free] & ~self._runs.flat(self.flat)[:, :-1]
        return [self._runs.shaped(t) for t in normality.non_normality(*self._at, self._curvature, used)]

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.upgrade_uncertainty(state))

    def __str__(self) -> str:
        columns = (self._runs.flat(t)[0].tolist() for t in (self.estimate, self.standard_error, self.flat))
        lines = [
            f"{name:24}{value:9.3f} ± {error:.3f}" + "  flat: the runs do not determine it" * flat
            for name, value, error, flat in zip(self.names, *columns, strict=True)
        ]
        return "\n".join([f"Estimates and standard errors{self._runs.name_member(0)}", *lines])
