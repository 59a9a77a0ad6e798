"""What a fit maximises over θ. Those by least squares are in `least_squares.py`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.inference.likelihood import compiled_search, importance, laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.chain import is_written
from torchshp.inference.likelihood.compiled_laplace import CURVATURE, GRADIENT, VALUE, CompiledProblem
from torchshp.inference.likelihood.density import Regression
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.layout import Layout
from torchshp.inference.problem.observations import Observations
from torchshp.inference.solvers.base import Factor
from torchshp.numerics import jit
from torchshp.numerics.quasi_newton import Evaluation

SEARCH_FLOOR = 1e-11
"""The least nugget while θ is sought. Below it, rounding noise in the likelihood misleads a line search."""
_NEWTON_STEPS = 10  # for a value alone


class Objective:
    """The defaults are those of a restricted likelihood without a prior."""

    @property
    def draws(self) -> int:
        """How many draws of the latent one evaluation takes."""
        return 1

    def evaluate(self, problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
        """Its value [K], its gradient [K, P], and the latent's mode as a `guess` for the next call."""
        return laplace.evaluate(problem, theta, guess, newton_steps)

    def value(self, problem: Problem, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Its value [K] by Laplace's approximation, up to a constant, and the latent's mode."""
        density = density_at(problem, theta)
        mode = laplace.find_mode(density, guess, max_steps=_NEWTON_STEPS)
        return laplace.value(density, mode, problem.observations.size), mode

    def has_curvature(self, problem: Problem) -> bool:
        """Whether `evaluate` gives one. Without a prior it could be singular, so the search learns it."""
        return False

    def compile(self, problem: Problem) -> CompiledProblem | None:
        """The problem as the compiled search takes it, if that can evaluate this objective."""
        return None

    def approximation(self) -> "Objective":
        """An objective that is cheap enough to search from several starts, and whose maximum is near this one's."""
        return self

    def nugget_floor(self, problem: Problem) -> Tensor | float:
        """What is added to the nugget during the search."""
        return SEARCH_FLOOR

    def dimension(self, observations: Observations) -> Tensor:
        """[B]: how many numbers it is a density of."""
        return observations.df

    def counts(self, observations: Observations) -> Tensor:
        """[B, c]: the weight of each column's log norm in the density f."""
        counts = torch.ones_like(observations.ridge)
        counts[:, -1] = observations.df
        return counts

    def log_constant(self, problem: Problem) -> Tensor:
        """[B]: what f lacks of being the log density of orthonormal contrasts that remove the trend."""
        size = problem.observations.size
        df = problem.observations.df
        return problem.variance.log_constant(df) + (size - df) / 2 * size.log()

    def prior_precision(self, layout: Layout) -> Tensor:
        """[P, P]: the part of its curvature that comes from a prior."""
        return torch.zeros_like(layout.precision)

    def for_prediction(self, regression: Regression, factor: Factor, observations: Observations) -> Regression:
        """The regression whose trend and residual a prediction uses."""
        return regression

    def refitted_terms(self, observations: Observations) -> int:
        """How many of the trend's terms are estimated again when a run is left out."""
        return observations.mixing.shape[-1]


@dataclass(frozen=True)
class LogPosterior(Objective):
    """The restricted likelihood times the priors."""

    def evaluate(self, problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
        if compiled := self.compile(problem):
            depth = CURVATURE if self.has_curvature(problem) else GRADIENT
            return compiled_search.evaluate(compiled, theta, guess, newton_steps, depth)
        layout = problem.structure.layout
        value, gradient, mode, information = laplace.evaluate(problem, theta, guess, newton_steps)
        prior, prior_gradient = layout.log_prior(theta)
        curvature = None if information is None else information + layout.precision
        return Evaluation(value + prior, gradient + prior_gradient, mode, curvature)

    def value(self, problem: Problem, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        if jit.can_take(theta) and (compiled := self.compile(problem)):
            found = compiled_search.evaluate(compiled, theta, guess, _NEWTON_STEPS, VALUE)
            return found.value, found.memo[:, : problem.structure.latent.size]
        value, mode = super().value(problem, theta, guess)
        return value + problem.structure.layout.log_prior(theta)[0], mode

    def has_curvature(self, problem: Problem) -> bool:
        return problem.solver.has_closed_gradient and is_written(problem.structure, problem.observations)

    def compile(self, problem: Problem) -> CompiledProblem | None:
        return CompiledProblem.of(problem)

    def prior_precision(self, layout: Layout) -> Tensor:
        return layout.precision


class SmallSamplePosterior(LogPosterior):
    """The same, without the average information, which rests on one vector of residuals."""

    def has_curvature(self, problem: Problem) -> bool:
        return False


class RestrictedLikelihood(Objective):
    def nugget_floor(self, problem: Problem) -> Tensor | float:
        # Without a prior to hold the lengthscales back, the usual floor would bias them.
        return 10 * problem.solver.least_nugget(problem.observations)


class ProfileLikelihood(RestrictedLikelihood):
    """The likelihood at the best β and σ²."""

    def dimension(self, observations: Observations) -> Tensor:
        return observations.size

    def counts(self, observations: Observations) -> Tensor:
        counts = torch.zeros_like(observations.ridge)
        counts[:, -1] = observations.size
        return counts

    def log_constant(self, problem: Problem) -> Tensor:
        return problem.variance.log_profile_constant(problem.observations.size)


class AutogradObjective(Objective):
    """An objective that is given by its value alone."""

    def criterion(self, problem: Problem, theta: Tensor, latent: Tensor) -> Tensor:
        """[K], differentiable in θ."""
        raise NotImplementedError

    def evaluate(self, problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            value = self.criterion(problem, theta, guess[:, : problem.structure.latent.size])
            (gradient,) = torch.autograd.grad(value.sum(), theta)
        return Evaluation(value.detach(), gradient, guess)


@dataclass(frozen=True)
class SampledLikelihood(AutogradObjective):
    """The likelihood of Wang et al., with the latent integrated out by importance sampling."""

    count: int

    @property
    def draws(self) -> int:
        return self.count

    def criterion(self, problem: Problem, theta: Tensor, latent: Tensor) -> Tensor:
        return importance.log_likelihood(density_at(problem, theta), latent, self.count, problem.seed)

    def approximation(self) -> Objective:
        return LogPosterior()


class SampledPosterior(SampledLikelihood):
    """That times the priors: what a training loop maximises."""

    def evaluate(self, problem: Problem, theta: Tensor, guess: Tensor, newton_steps: int) -> Evaluation:
        value, gradient, mode, _ = super().evaluate(problem, theta, guess, newton_steps)
        prior, prior_gradient = problem.structure.layout.log_prior(theta)
        return Evaluation(value + prior, gradient + prior_gradient, mode)
