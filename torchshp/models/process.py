"""What the GP and the SHP share: one structure, its parameters, and the draws made from them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.inference import fitting, parameters, pilot, sampling
from torchshp.inference.estimator import Estimator
from torchshp.inference.observations import Observations
from torchshp.inference.posterior import Part
from torchshp.inference.search import MAX_STARTS, Effort
from torchshp.inference.structure import Structure
from torchshp.models import options
from torchshp.models.modules import Drawn
from torchshp.models.parameterised import Parameterised
from torchshp.models.report import FitReport, warn_of_collapse, warn_of_failures
from torchshp.models.runs import Runs
from torchshp.models.summary import Row
from torchshp.numerics import progress
from torchshp.numerics.batch import gather_groups
from torchshp.numerics.quasi_newton import Search


class Process(Parameterised):
    """A model with one structure."""

    kind: str
    drawn: Drawn
    _options: dict[str, Any]
    _tolerance = 1e-3

    @property
    def _base(self) -> Any:
        """The `GPModel` that holds the runs and Z."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Whatever a search needs chosen first."""

    def _find(self, effort: Effort, warm_start: bool, view: Callable[[Observations], Observations]) -> Search:
        """Search with the exact factor, on the `view` of the runs."""
        raise NotImplementedError

    def _write_estimates(self, coefficients: Tensor, variance: Tensor) -> None:
        """Put β̂ and σ̂² where GPyTorch looks for them."""
        raise NotImplementedError

    def _name(self) -> str:
        raise NotImplementedError

    @property
    def usable(self) -> Tensor:
        return self.runs.shaped(self._base._observations(linked=False).usable)

    def _require_smooth(self) -> None:
        if self.runs.grad is not None:
            structure = self._structure()
            structure.require_smooth(structure.layout.pack(), self._observations())

    def log_marginal_likelihood(self) -> Tensor:
        """The log likelihood of θ for each member, [...], differentiable in the parameters.

        β has a flat prior and σ² the prior 1/σ², and both are integrated out. An SHP's latent is integrated out by
        importance sampling, with the same random numbers in every call.
        """
        structure, observed = self._structure(), self._observations()
        density = structure.density(structure.layout.pack(), observed, fast=False)
        value = sampling.log_likelihood(density, self._mode(), self._options.get("num_draws", 1), self._options["seed"])
        # The mean and scale modules do not enter, which gives them a gradient of zero and not None.
        idle = sum(0 * p.sum() for name, p in self.named_parameters() if name.endswith(("coefficients", "outputscale")))
        return self.runs.shaped(value + fitting.log_normaliser(structure, observed)) + idle

    def log_prior(self) -> Tensor:
        """The sum of the log priors for each member, [...]."""
        total = self.y.new_zeros(self.runs.members)
        for _, module, prior, closure, _ in self.named_priors():
            total = total + prior.log_prob(closure(module)).reshape(self.runs.members, -1).sum(-1)
        return self.runs.shaped(total)

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self,
        *,
        warm_start: bool = False,
        parameter_draws: int | None = None,
        starts: int = 2,
        tolerance: float | None = None,
        max_steps: int = 200,
    ) -> FitReport:
        """Find each member's θ of highest posterior density by BFGS, and draw the latent there.

        Args:
            warm_start: Search once from the present parameters, as after `condition`, and not from scratch.
            parameter_draws: Carry θ's uncertainty into predictions by this many draws of it. 0 plugs in the estimate.
                The default is the number last asked for, which at first is 0.
            starts: How many starts, from 1 to 5.
            tolerance: A search ends when it expects to gain less than this in log density. The default is 0.001,
                or 0.01 for an SHP, whose objective is itself an approximation.
            max_steps: The most evaluations for each start.
        """
        tolerance = self._tolerance if tolerance is None else tolerance
        if data.require_count(starts, "starts") > MAX_STARTS or not 0 < tolerance < math.inf:
            raise ValueError(f"starts must be at most {MAX_STARTS} and tolerance positive; got {starts}, {tolerance}.")
        if parameter_draws and self._options["estimator"].method not in ("posterior", "reml", "ml"):
            raise ValueError('Draws of θ need the curvature of a likelihood. Use estimator="posterior", or no draws.')
        if parameter_draws is not None:
            self.drawn.parameter_draws.fill_(data.require_count(parameter_draws, "parameter_draws", 0))
        found = self._search(
            Effort(starts, tolerance, data.require_count(max_steps, "max_steps", 0), starts), warm_start
        )
        warn_of_failures(self.runs, found.status, self.usable)
        report = FitReport.of(self.runs, *self._outcome(found, self._draw()))
        if self._options["estimator"].full_rank:
            warn_of_collapse(report, self._options["num_draws"])
        return report

    @property
    def _has_many_runs(self) -> bool:
        """Whether a step is so dear that the search starts from a pilot fit."""
        plain = self.runs.grad is None and self.runs.noise is None and self._options["estimator"] == Estimator()
        return self._base._neighbours is not None or (plain and int(self.mask.sum(-1).max()) > 2 * pilot.RUNS)

    def _search(self, effort: Effort, warm_start: bool) -> Search:
        """Find θ and keep it."""
        self._prepare()
        if not self._has_many_runs:
            self._keep(found := self._find(effort, warm_start, lambda observed: observed))
            return found
        structure, loose, seed = self._structure(), self._observations(linked=False), self._options["seed"]
        start = pilot.Start(structure.layout.pack(), self._mode())
        for stage in progress.track(range(2), "Fitting"):
            if stage == 0 and not warm_start:
                first = self._find(effort, False, lambda observed: observed.thinned(pilot.RUNS, seed))
                start = pilot.lead(structure, loose, first, effort, seed)
            elif stage == 1:
                self._base.metric = self.runs.shaped(structure.relevance(start.theta, loose))
                self._base._forget()
                self._keep(found := pilot.refine(structure, self._observations(), start, effort))
        return found

    def _key(self, structure: Structure, observed: Observations) -> Tensor:
        """What the draws depend on: θ, and the runs as one number for each member."""
        noise = [] if observed.noise is None else [observed.noise]
        contents = torch.cat([observed.x.flatten(1), observed.columns[:, -1], observed.active, *noise], -1).abs()
        ramp = torch.arange(2, contents.shape[-1] + 2, dtype=contents.dtype, device=contents.device).log()
        return torch.cat([structure.layout.raw().detach(), (contents * ramp).sum(-1, keepdim=True)], -1)

    def _covariance_root(self, found: Search | None = None) -> tuple[Tensor, Tensor]:
        """A root of θ's posterior covariance, and its log determinant. With many runs, `found`'s estimate will do."""
        structure = self._structure()
        if found is not None and self._has_many_runs:
            free = structure.layout.free
            return parameters.covariance_root(torch.linalg.inv_ex(found.inverse_hessian[:, free][:, :, free])[0])
        curvature = fitting.curvature(structure, self._observations(), structure.layout.pack(), self._mode())
        return parameters.covariance_root(curvature)

    def _draw(self, counts: Tensor | None = None, root: Tensor | None = None) -> sampling.Systems:
        """Draw θ, `counts` times for each member, and then the latent."""
        structure, observed = self._structure(), self._observations()
        member, theta, mode = (
            torch.arange(self.runs.members, device=self.x.device),
            structure.layout.pack(),
            self._mode(),
        )
        if self.drawn.parameter_draws > 0 and structure.layout.free.any():
            counts = self.drawn.parameter_draws.expand(len(member)) if counts is None else counts
            root = self._covariance_root()[0] if root is None else root
            member, theta, mode = fitting.draw_parameters(
                structure, observed, theta, mode, root, counts, self._options["seed"]
            )
        return self._draw_latent(member, theta, mode)

    def _draw_latent(self, member: Tensor, theta: Tensor, guess: Tensor) -> sampling.Systems:
        """Draw the latent at each θ, and keep the draws. `num_draws` is shared out over the draws of θ."""
        structure, observed = self._structure(), self._observations()
        count, shares = self._options.get("num_draws", 1), int(self.drawn.parameter_draws)
        count = max(4, 2 * math.ceil(count / shares / 2)) if shares else count
        systems = fitting.draw(structure, observed, member, theta, guess, count, self._options["seed"])
        self.drawn.store(self._key(structure, observed), replace(systems, theta=structure.layout.to_raw(systems.theta)))
        self._cached = None
        return systems

    def _parts(self) -> list[Part]:
        structure, observed = self._structure(), self._observations()
        systems = self._systems(structure, observed)
        return [Part(structure, observed, systems if observed.noise is None else systems.separate())]

    def _systems(self, structure: Structure, observed: Observations) -> sampling.Systems:
        if not self.drawn.holds(self._key(structure, observed)):
            self._draw()
        systems = self.drawn.recall()
        return replace(systems, theta=structure.layout.from_raw(systems.theta))

    def _at_mode(self) -> Part:
        """The one draw that has θ and the latent at their modes."""
        structure, observed = self._structure(), self._observations()
        member, theta = torch.arange(self.runs.members, device=self.x.device), structure.layout.pack()
        return Part(structure, observed, fitting.draw(structure, observed, member, theta, self._mode(), 1, 0))

    def _outcome(self, found: Search, systems: sampling.Systems) -> tuple[Tensor, ...]:
        """What `FitReport.of` takes."""

        def total(values: Tensor) -> Tensor:
            return found.value.new_zeros(self.runs.members).index_add_(0, systems.member, values.to(found.value.dtype))

        nugget = total(systems.nugget.log() * systems.weight.sum(-1)).exp()
        return found.status, found.steps, total(systems.ess), total(systems.hmc) > 0, nugget

    def _keep(self, found: Search) -> None:
        structure = self._structure()
        structure.layout.assign(found.point)
        self._write_estimates(*fitting.estimates(structure, self._observations(), found.point, found.memo))

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        model = type(self)(**change(self.runs), **self._options)
        parent = model.runs.inherit(self.runs)
        for own, new in zip(self.parameters(), model.parameters(), strict=True):
            new.requires_grad_(own.requires_grad)
            if fitted or not own.requires_grad:
                new.detach().copy_(own.detach())
        model.drawn.parameter_draws = self.drawn.parameter_draws.clone()
        if fitted:
            with torch.no_grad():
                model._base.metric.copy_(self._base.metric)
                model._inherit_latent(self)
                systems = self._systems(self._structure(), self._observations())
                rows, member = gather_groups(systems.member, parent)
                guess = systems.latent[rows].mean(1)
                guess = torch.nn.functional.pad(guess, (0, model._mode().shape[1] - guess.shape[1]))
                model._draw_latent(member, systems.theta[rows], guess)
        return model

    def _inherit_latent(self, parent: Self) -> None:
        """Take over whatever the latent needs besides parameters."""

    @torch.no_grad()
    def _summarise(self) -> list[Row]:
        structure, observed, flat = self._structure(), self._observations(), self.runs.flat
        theta, nugget = structure.layout.pack(), flat(self.nugget)
        tau = 0 * nugget if structure.latent_kernel is None else structure.tau(structure.layout.unpack(theta))
        try:
            lengthscale = flat(self.lengthscale)
        except (ValueError, RuntimeError):  # The user's kernel has no single lengthscale for each input.
            lengthscale = torch.full_like(observed.width[:, 0], torch.nan)
        return [Row(self._name(), torch.ones_like(tau), tau, nugget, self._sigma() * nugget.sqrt(), lengthscale)]

    def _describe(self, tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        given = self.runs.arguments()
        chosen = self._options | {name: value for name, value in given.items() if isinstance(value, str)}
        chosen["neighbours"] = self._base._neighbours
        tensors.update({f"{prefix}runs.{name}": value for name, value in given.items() if isinstance(value, Tensor)})
        tensors.update({f"{prefix}state.{name}": value for name, value in self.state_dict().items()})
        return {
            "kind": self.kind,
            "options": {name: options.encode(value) for name, value in chosen.items()},
            "input_names": self.runs.names,
            "has_own_bounds": self.runs.has_own_bounds,
            "frozen": [name for name, value in self.named_parameters() if not value.requires_grad],
        }
