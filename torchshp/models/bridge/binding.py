"""The bridge between a `GPModel` or `SHPModel` and the core.

A binding builds the problem from the model's modules, and writes the answers back into them. It reads only the
model's public attributes, so that an average or a file can work with a model without reaching into it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp.alerts import warn
from torchshp.data import require_flag
from torchshp.inference.fit import curvature
from torchshp.inference.fit.draws import WeightedDraws, draw, tracked
from torchshp.inference.fit.estimates import estimates
from torchshp.inference.fit.fitting import Fit, fit
from torchshp.inference.fit.polish import OVERDISPERSION, polish
from torchshp.inference.fit.search import Effort, Start
from torchshp.inference.fit.theta_draws import ThetaDraws, draw_theta, usual_count
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.posterior import Component
from torchshp.inference.problem.latent import Latent, LinearLatent, farthest_points
from torchshp.inference.problem.layout import Layout
from torchshp.inference.problem.structure import Structure
from torchshp.kernels.correlation import correlation_of
from torchshp.kernels.linear import LinearKernel
from torchshp.kernels.priors import ExchangeablePrior
from torchshp.models.bridge import choices, modules
from torchshp.models.runs import Runs, TooFewRunsError, changes
from torchshp.models.runs.encoded import Encoded, encode
from torchshp.numerics.batch import gather_groups
from torchshp.numerics.elementary import TINY
from torchshp.space.encoding import Encoding

Cutoff = Callable[[Problem, Encoding], Tensor]
"""[B]: the value of the objective below which a fit is not worth finishing."""


def bind(model: Any) -> "Binding":
    """The binding of a `GPModel` or an `SHPModel`. It is cheap to make, and is not to be kept."""
    if not hasattr(model, "base"):
        return Binding(model, model)
    return (LinearLatentBinding if model.options["latent_kernel"] == "linear" else LatentBinding)(model, model.base)


class Binding:
    """That of a stationary model.

    Attributes:
        model: The model.
        base: The `GPModel` that holds the runs, the trend, Z and the nugget. It may be the model itself.
    """

    def __init__(self, model: Any, base: Any) -> None:
        self.model = model
        self.base = base
        self.runs: Runs = base.runs
        self.options: dict[str, Any] = model.options

    def tracked(self) -> "Binding":
        """The binding of runs that carry their graph. It is this one unless autograd is following them."""
        link = self.base.link
        if link is None or not torch.is_grad_enabled():
            return self
        if not link.is_intact:
            self.base.link = None
            warn(
                "Gradients no longer reach the runs, because their graph was freed or they were changed in place. "
                "Call `set_train_data` before each step of a loop, or give the model detached runs."
            )
            return self
        twin = type(self)(self.model, self.base)
        twin.runs = link.attach(self.runs)
        return twin

    # From the modules to the core

    @property
    def encoded(self) -> Encoded:
        return encode(self.runs, self.base.mean_module.trend)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self._modules(), len(self.runs.batch_shape))

    def _modules(self) -> dict[str, gpytorch.Module]:
        likelihood = self.base.likelihood
        found = {"kernel": self.base.covar_module.base_kernel, "nugget": likelihood.noise_covar}
        return found if likelihood.measurement is None else found | {"noise": likelihood.measurement}

    def _latent(self) -> Latent:
        return Latent()

    def theta(self) -> Tensor:
        """[B, P], at the modules' present values, with their graph."""
        return self.layout.from_raw(self.layout.present())

    def mode(self) -> Tensor:
        """[B, J], where the search for the latent's mode starts."""
        return self.runs.y.new_zeros(self.runs.members, 0)

    @property
    def neighbours(self) -> int | None:
        return choices.neighbours(self.options["neighbours"], self.runs, self.options["estimator"])

    def problem_to_fit(self) -> Problem:
        """The problem, with a solver that has not yet been told how much each input matters."""
        correlation = correlation_of(self.base.covar_module.base_kernel, "kernel")
        return self._problem(self.encoded, Structure(self.layout, correlation, self._latent(), self.theta().detach()))

    def _problem(self, encoded: Encoded, structure: Structure) -> Problem:
        estimator = self.options["estimator"]
        return Problem(
            observations=encoded.observations,
            structure=structure,
            solver=choices.solver(self.neighbours, encoded.noise, encoded.measurement),
            objective=choices.objective(estimator, structure.latent.draws),
            variance=choices.process_variance(estimator, self.runs.has_known_variances),
            seed=self.options["seed"],
            interpolates=estimator.interpolate,
            has_many_runs=choices.has_many_runs(self.neighbours, self.runs, estimator),
        )

    def problem_without(self, members: Tensor, kept: Tensor) -> tuple[Problem, Encoding] | None:
        """The problem of each of the `members` on only the runs `kept`, [K, n], or None if all have too few."""
        try:
            encoded = encode(changes.take(self.runs.merged, members, kept), self.base.mean_module.trend)
        except TooFewRunsError:
            return None
        return self._problem(encoded, self.problem_to_fit().structure.take(members)), encoded.encoding

    def problem(self) -> Problem:
        """The problem, ready to be evaluated at any θ."""
        problem = self.problem_to_fit()
        metric = self.runs.flat(self.base.metric)
        known_metric, solver = self.runs.cache.get("solver", (None, None))
        if known_metric is None or not torch.equal(known_metric, metric):
            with torch.inference_mode(False):
                solver = problem.solver.measuring_by(metric.clone(), problem.observations)
                self.runs.cache["solver"] = metric.clone(), solver
        return replace(problem, solver=solver)

    # Fitting, and from the core to the modules

    def fit(self, effort: Effort, warm_start: bool) -> Fit:
        """Find θ, and keep it."""
        return self._kept(self._search(self._prepare_to_fit(), effort, warm_start))

    def fit_as_candidate(self, effort: Effort, warm_start: bool, cutoff: Cutoff | None = None) -> Fit:
        """The same, for one model of an average, where the others make up for what its curvature misses."""
        return self._kept(self.search_as_candidate(effort, warm_start, cutoff))

    def search_as_candidate(self, effort: Effort, warm_start: bool, cutoff: Cutoff | None = None) -> Fit:
        """That fit, without changing the model's parameters."""
        problem = self._prepare_to_fit()
        problem.is_small_sample = torch.zeros_like(problem.observations.size, dtype=torch.bool)
        problem.cutoff = None if cutoff is None else cutoff(problem, self.encoded.encoding)
        return self._search(problem, effort, warm_start)

    def _prepare_to_fit(self) -> Problem:
        return self.problem_to_fit()

    def _search(self, problem: Problem, effort: Effort, warm_start: bool) -> Fit:
        return fit(problem, self._here() if require_flag(warm_start, "warm_start") else None, effort)

    def _here(self) -> Start:
        return Start(self.theta().detach(), self.mode())

    def _kept(self, result: Fit) -> Fit:
        self.keep(result)
        return result

    def usual_draws(self) -> int:
        """How many draws of θ a fit makes if no number was ever asked for."""
        return 0

    @torch.no_grad()
    def keep(self, result: Fit) -> None:
        raw = self.layout.to_raw(result.theta)
        for name, parameter in self.layout.parameters.items():
            parameter.copy_(raw[:, self.layout.slices[name]].reshape(parameter.shape))
        if result.metric is not None:
            self.base.metric = self.runs.shaped(result.metric.clone())
            self.runs.cache["solver"] = result.metric, result.problem.solver
        self.write_estimates(*estimates(result.problem, result.theta, result.mode))

    def write_estimates(self, coefficients: Tensor, variance: Tensor) -> None:
        """Put β̂ and σ̂² where GPyTorch looks for them."""
        self.base.mean_module.coefficients.copy_(self.runs.shaped(coefficients).nan_to_num(0.0))
        self.base.covar_module.raw_outputscale.copy_(self.runs.shaped(variance).nan_to_num(1.0).log())
        self.base.prediction_strategy = None

    # Draws

    def draw(
        self, counts: Tensor | None = None, spread: curvature.Spread | None = None, rough: Start | None = None
    ) -> WeightedDraws:
        """Draw θ, by default as often as was last asked for, and then the latent. The draws are kept.

        `rough` is where a polished θ came from. Half of the draws are then about it, so that their disagreement counts.
        """
        problem = self.problem()
        here = self._here()
        asked = self.model.drawn.parameter_draws
        if asked <= 0 or not self.layout.free.any():
            return self.draw_latent(ThetaDraws.plug_in(here.theta, here.mode))
        counts = asked.expand(len(here.theta)) if counts is None else counts
        spread = spread or curvature.spread_at(problem, here.theta, here.mode)
        centres, root = ([here], spread.root) if rough is None else ([here, rough], OVERDISPERSION * spread.root)
        return self.draw_latent(draw_theta(problem, centres, root, counts))

    def _draw_again(self) -> None:
        """Draws of θ keep their offsets from the parameters, so that predictions are smooth in those and the runs."""
        drawn = self.model.drawn
        here = self._here()
        has_offsets = drawn.parameter_draws > 0 and drawn.key.shape == (len(here.theta), self.layout.size + 1)
        if not (has_offsets and self.layout.free.any()):
            self.draw()
            return
        offset = self.layout.from_raw(drawn.theta) - self.layout.from_raw(drawn.key[:, :-1])[drawn.member]
        theta = here.theta[drawn.member] + offset.nan_to_num(0.0) * self.layout.free
        self.draw_latent(ThetaDraws(drawn.member, theta, here.mode[drawn.member]))

    def draw_latent(self, thetas: ThetaDraws) -> WeightedDraws:
        """Draw the latent at each θ, and keep the draws. `num_draws` is shared out over the draws of θ."""
        problem = self.problem()
        count = problem.structure.latent.draws
        if (shares := int(self.model.drawn.parameter_draws)) > 0 and self.layout.free.any():
            count = max(4, 2 * math.ceil(count / shares / 2))
        draws = draw(problem, thetas, count)
        self.model.drawn.store(self._key(), replace(draws, theta=self.layout.to_raw(draws.theta)))
        return draws

    def draws(self) -> WeightedDraws:
        """Those that are kept, unless a parameter has changed since."""
        if not self.model.drawn.holds(self._key()):
            self._draw_again()
        draws = self.model.drawn.recall()
        return replace(draws, theta=self.layout.from_raw(draws.theta))

    def _key(self) -> Tensor:
        """What the draws depend on: the parameters, and the runs as one number for each member. Files hold it."""
        _, observations, noise, _ = self.encoded
        parts = [observations.x.flatten(1), observations.columns[:, -1], observations.active]
        contents = torch.cat(parts if noise is None else [*parts, noise], -1).abs()
        ramp = torch.arange(2, contents.shape[-1] + 2, dtype=contents.dtype, device=contents.device).log()
        return torch.cat([self.layout.present().detach(), (contents * ramp).sum(-1, keepdim=True)], -1)

    def component(self) -> Component:
        return Component.of(self.problem(), self.encoded.encoding, self.draws())

    def tracked_component(self) -> Component:
        """`component`, with derivatives by the runs and the parameters."""
        with torch.no_grad():
            draws = bind(self.model).draws()
        problem = self.problem()
        problem = replace(problem, structure=problem.structure.differentiable())
        return Component.of(problem, self.encoded.encoding, tracked(problem, draws, self.theta()))

    # Parameters, after their constraints

    def value(self, name: str) -> Tensor:
        """[B, ...]."""
        return self.layout.constrained(self.layout.unpack(self.theta().detach()), name)

    @torch.no_grad()
    def assign(self, name: str, value: Tensor) -> None:
        """`value` broadcasts to the parameter's own shape."""
        constraint = self.layout.constraints[name]
        if not ((value >= constraint.lower_bound) & (value < constraint.upper_bound)).all():
            word = name.rpartition("raw_")[2]
            limits = f"{float(constraint.lower_bound):g} and below {float(constraint.upper_bound):g}"
            raise ValueError(f"{word} must be at least {limits}; got {value.flatten().tolist()}.")
        self.layout.parameters[name].copy_(constraint.inverse_transform(value).clamp_min(math.log(TINY)))

    def _lengthscale_name(self, owner: str) -> str:
        names = [name for name in self.layout.slices if name.startswith(owner) and name.endswith("raw_lengthscale")]
        if len(names) != 1:
            raise ValueError(f"The kernel has {len(names)} sets of lengthscales. Read them from `named_parameters`.")
        return names[0]

    def lengthscale(self, owner: str) -> Tensor:
        """[B, d], in the user's units. `owner` is "kernel" or "latent"."""
        return self.encoded.encoding.decode_lengths(self.value(self._lengthscale_name(owner)))[:, 0]

    @torch.no_grad()
    def roughness(self) -> Tensor:
        """[B, d], in the user's units: 1/lengthscale² of the Gaussian correlation that falls as Z's does."""
        problem = self.problem_to_fit()
        lengths = problem.structure.effective_lengthscale(self.theta(), problem.observations)
        return self.encoded.encoding.decode_lengths(lengths)[:, 0].pow(-2)

    def assign_lengthscale(self, owner: str, lengths: Tensor) -> None:
        """`lengths` broadcasts to [..., d]."""
        name = self._lengthscale_name(owner)
        lengths = self.runs.flat(lengths.expand(*self.runs.batch_shape, self.runs.inputs))
        unit = self.encoded.encoding.encode_lengths(lengths[:, None])
        if self.value(name).shape[-1] == 1:  # Isotropy holds on the unit cube.
            unit = unit.log().mean(-1, keepdim=True).exp()
        self.assign(name, self.runs.shaped(unit))

    @torch.no_grad()
    def sigma(self) -> Tensor:
        """σ̂, [B], at the latent's mode, in the user's units."""
        variance = estimates(self.problem(), self.theta(), self.mode())[1]
        return self.encoded.encoding.decode_deviations(variance.sqrt())

    # Other models of the same form

    def derive(self, runs: dict[str, Any], *, fitted: bool) -> Any:
        """A model of this form on other runs, with this one's parameters and draws of θ if `fitted`."""
        model = type(self.model)(**runs, **self.options)
        parent = self.runs.members_of(model.batch_shape)
        for own, new in zip(self.model.parameters(), model.parameters(), strict=True):
            new.requires_grad_(own.requires_grad)
            if fitted or not own.requires_grad:
                new.detach().copy_(own.detach())
        for own, new in zip(_normal_priors(self.model), _normal_priors(model), strict=True):
            new.load_state_dict(own.state_dict())
        model.drawn.parameter_draws = self.model.drawn.parameter_draws.clone()
        if fitted:
            bind(model).inherit(self, parent)
        return model

    @torch.no_grad()
    def inherit(self, other: "Binding", parent: Tensor) -> None:
        """Take over the draws of θ of the members `parent` of another model, and draw the latent again."""
        self.base.metric.copy_(other.base.metric)
        draws = other.draws()
        rows, member = gather_groups(draws.member, parent)
        guess = draws.latent[rows].mean(1)
        guess = torch.nn.functional.pad(guess, (0, self.mode().shape[1] - guess.shape[1]))
        self.draw_latent(ThetaDraws(member, draws.theta[rows], guess, draws.calibration[rows]))


def _normal_priors(model: Any) -> list[ExchangeablePrior]:
    return [module for module in model.modules() if isinstance(module, ExchangeablePrior)]


class LatentBinding(Binding):
    """That of an `SHPModel`."""

    def _modules(self) -> dict[str, gpytorch.Module]:
        return super()._modules() | {"latent": self.model.latent}

    def _latent(self) -> Latent:
        module = self.model.latent
        knots, used = (self.runs.flat(buffer).clone() for buffer in (module.knots, module.knot_active))
        if (runs := self.encoded.observations.x).requires_grad:  # A knot is one of the runs, and moves with it.
            counts = self.encoded.observations.counted[:, None] > 0
            distance = torch.cdist(knots, runs.detach(), p=torch.inf).masked_fill(~counts, torch.inf)
            knots = knots + (runs - runs.detach()).take_along_dim(distance.argmin(-1, keepdim=True), 1)
        return choices.latent(self.options, self.layout, module.kernel, knots, used)

    def mode(self) -> Tensor:
        return self.runs.flat(self.model.latent.mode)

    def choose_knots(self) -> tuple[Tensor, Tensor]:
        """Encoded knots [..., J, d], and 1.0 for each that is distinct."""
        observations = self.encoded.observations
        count = self.options["num_knots"]
        if self.options["estimator"].full_rank:  # The knots come first, so the leading entries of v are theirs.
            count = max(count, observations.x.shape[1])
        index, distinct = farthest_points(observations.topology.spread(observations.x), observations.counted, count)
        knots = observations.x.take_along_dim(index[..., None], 1)
        return self.runs.shaped(knots), self.runs.shaped(distinct.to(knots.dtype))

    def place_knots(self) -> None:
        latent = self.model.latent
        latent.knots, latent.knot_active = self.choose_knots()
        if latent.mode.shape != latent.knot_active.shape:  # A latent of full rank has a knot at each run.
            latent.mode = torch.zeros_like(latent.knot_active)

    def fit(self, effort: Effort, warm_start: bool) -> Fit:
        problem = self._prepare_to_fit()
        if not self._is_polished(problem):
            return self._kept(self._search(problem, effort, warm_start))
        # The polish makes the last start itself.
        rough = self._search(problem, replace(effort, latent_starts=max(effort.starts - 1, 1)), warm_start)
        return self._kept(polish(rough, replace(effort, starts=1) if warm_start else effort))

    def _is_polished(self, problem: Problem) -> bool:
        return self.options["estimator"].is_plain and not problem.has_many_runs

    def usual_draws(self) -> int:
        problem = self.problem_to_fit()
        if not self._is_polished(problem):
            return 0
        return 4 * math.ceil(float(usual_count(problem.observations.size.min())) / 4)  # A pair about each centre

    def _prepare_to_fit(self) -> Problem:
        self.place_knots()
        return super()._prepare_to_fit()

    def keep(self, result: Fit) -> None:
        super().keep(result)
        self.model.latent.mode = self.runs.shaped(result.mode.clone())

    @torch.no_grad()
    def inherit(self, other: Binding, parent: Tensor) -> None:
        if not self.options["estimator"].full_rank:  # A latent of full rank has a knot at each new run too.
            for name, own in self.model.latent.named_buffers(recurse=False):
                own.copy_(other.model.latent.get_buffer(name))
        super().inherit(other, parent)


class LinearLatentBinding(LatentBinding):
    """That of an `SHPModel` whose latent is linear. Its knots are fixed points on the axes."""

    def _latent(self) -> Latent:
        module = self.model.latent
        knots, used = (self.runs.flat(buffer).clone() for buffer in (module.knots, module.knot_active))
        correlation = correlation_of(module.kernel, "latent.kernel")
        return LinearLatent(self.layout, correlation, knots, used, self.options["num_draws"])

    def choose_knots(self) -> tuple[Tensor, Tensor]:
        runs = self.runs
        with modules.on_host():
            kernel = LinearKernel(runs.domain.topology, runs.batch_shape)
        knots = kernel.knots(runs.x).repeat(*runs.batch_shape, 1, 1)
        return knots, torch.ones_like(knots[..., 0])
