"""What the GP and the SHP share: one model, with one θ for each member."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.fit.search import Effort
from torchshp.inference.fit.starts import MAX_STARTS
from torchshp.inference.likelihood import importance
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.bridge.assembly import assemble, varying_noise
from torchshp.models.bridge.binding import bind
from torchshp.models.bridge.stored_draws import StoredDraws
from torchshp.models.emulator import Emulator
from torchshp.models.results import summary
from torchshp.models.results.report import FitReport, Outcome, warn_of_collapse, warn_of_failures
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import working
from torchshp.models.runs.link import Link
from torchshp.models.saving import options
from torchshp.models.saving import runs as saved_runs
from torchshp.models.saving.archive import Archive
from torchshp.numerics.batch import gather_groups
from torchshp.space import labels


class Process(Emulator):
    """A single process, as opposed to an average of candidate models."""

    drawn: StoredDraws
    _tolerance = 1e-3

    @property
    def usable(self) -> Tensor:
        return self.runs.shaped(bind(self).encoded.usable)

    @property
    def is_fitted(self) -> bool:
        fresh = bind(self).derive(self.runs.arguments(), fitted=False)
        return not all(map(torch.equal, self.parameters(), fresh.parameters()))

    @property
    def lengthscale(self) -> Tensor:
        """Z's lengthscales in the units of x, [..., d]. It can be assigned."""
        return self.runs.shaped(bind(self).lengthscale("kernel"))

    @lengthscale.setter
    def lengthscale(self, value: ArrayLike) -> None:
        self._assign_lengthscale("kernel", value)

    def _assign_lengthscale(self, owner: str, value: ArrayLike) -> None:
        value = labels.one_for_each_input(value, self.input_names, "lengthscale")
        bind(self).assign_lengthscale(owner, data.as_tensor(value, "lengthscale", self.x.device))

    @property
    def nugget(self) -> Tensor:
        """The fraction of Z's variance that is uncorrelated between points, [...]. It can be assigned."""
        return self.runs.shaped(bind(self).value("nugget.raw_nugget")[:, 0])

    @nugget.setter
    def nugget(self, value: ArrayLike) -> None:
        bind(self).assign("nugget.raw_nugget", data.as_tensor(value, "nugget", self.x.device)[..., None])

    @property
    def noise(self) -> Tensor:
        """The variance of the measurement noise at each run, [..., n], as given or as estimated, or else zero."""
        if not self.runs.noise.is_present:
            return torch.zeros_like(self.y)
        if self.runs.noise.variances is not None:
            return self.runs.noise.variances
        binding = bind(self)
        variance = working(self.runs).measurement
        if (varying := varying_noise(self.runs)) is not None:
            variance = varying.variances(self.runs.flat(self.runs.domain.filled(self.runs.merged.x)))
        if variance is None:
            variance = binding.value("noise.raw_ratio") * binding.sigma().square()[:, None]
        variance = self.runs.for_each_run(variance)
        return self.runs.shaped(variance * self.runs.output_scale.slope(self.runs.flat(self.y)).square())

    def _require_derivative(self) -> None:
        if self.runs.grad is not None:
            problem = bind(self).problem()
            problem.structure.require_derivative(problem.observations)

    def set_train_data(
        self,
        inputs: ArrayLike | None = None,
        targets: ArrayLike | None = None,
        strict: bool = False,
        *,
        mask: ArrayLike | None = None,
        grad: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        """Replace the runs, and keep the parameters, the bounds and the scales.

        The likelihood and predictions are then differentiable in any tensor that requires a gradient.

        Args:
            inputs: x, [..., n, d], in your own units. None keeps the present ones.
            targets: y, [..., n]. None keeps the present ones.
            strict: Refuse another number of runs, as GPyTorch does by default.
            mask: [..., n]. With as many runs as before the default is the present mask, and otherwise all count.
            grad: The new runs' derivatives, for a model that was given them.
            noise: Their variances, for a model that was given them. With as many runs as before they may stay.
        """
        runs = self.runs
        if isinstance(inputs, tuple) and len(inputs) == 1 and isinstance(inputs[0], Tensor):  # as `train_inputs` is
            inputs = inputs[0]
        link = bind(self).base.link
        kept = link if link is not None and link.is_intact else Link(None, None, (), False)
        x = _first_given(inputs, kept.x, runs.x)
        y = _first_given(targets, kept.y, runs.y)
        given = changes.replaced(runs, x, y, mask, grad, noise)
        if data.require_flag(strict, "strict") and given["y"].shape != runs.y.shape:
            raise ValueError(f"There were {runs.y.shape[-1]} runs, and are {given['y'].shape[-1]}. Use strict=False.")
        self._replace_runs(given, Link.of(x, y, sets_bounds=False))
        self.drawn.forget()
        self._cached = None

    def _replace_runs(self, given: dict[str, Any], link: Link | None) -> None:
        raise NotImplementedError

    def log_marginal_likelihood(self) -> Tensor:
        """The log likelihood of θ for each member, [...], differentiable in the parameters and in the runs.

        β has a flat prior and σ² the prior 1/σ², and both are integrated out. An SHP's latent is integrated out by
        importance sampling, with the same random numbers in every call.
        """
        binding = bind(self).tracked()
        problem = binding.problem()
        problem = replace(problem, structure=problem.structure.differentiable())
        density = density_at(problem, binding.theta())
        value = importance.log_likelihood(density, binding.mode(), problem.structure.latent.draws, problem.seed)
        value = value + problem.objective.log_constant(problem)
        value = binding.encoded.encoding.decode_log_density(value, problem.objective.dimension(problem.observations))
        if self.runs.is_mapped:
            value = value + _log_jacobian(binding.runs, problem.observations.active)
        # The mean and scale modules do not enter, which gives them a gradient of zero and not None.
        idle = sum(0 * p.sum() for name, p in self.named_parameters() if name.endswith(("coefficients", "outputscale")))
        return self.runs.shaped(value) + idle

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
        """Find each member's θ of highest posterior density, and draw the latent there.

        Args:
            warm_start: Search once from the present parameters, as after `condition`, and not from scratch.
            parameter_draws: Carry θ's uncertainty into predictions by this many draws of it. 0 plugs in the estimate.
                The default is the number last asked for. At first that is 0 for a GP. For an SHP with the default
                estimator it is 16, or fewer above 50 runs, down to 4 from 200, and 0 where a pilot fit is needed.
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
        binding = bind(self)
        if parameter_draws is not None:
            self.drawn.parameter_draws.fill_(data.require_count(parameter_draws, "parameter_draws", 0))
        elif self.drawn.parameter_draws < 0:
            self.drawn.parameter_draws.fill_(binding.usual_draws())
        result = binding.fit(Effort(starts, tolerance, data.require_count(max_steps, "max_steps", 0)), warm_start)
        self._cached = None
        warn_of_failures(self.runs, result.status, self.usable)
        report = FitReport.of(self.runs, *Outcome.of(result, binding.draw(rough=result.rough)))
        if self._options["estimator"].full_rank:
            warn_of_collapse(report, self._options["num_draws"])
        return report

    def _make_posterior(self) -> Posterior:
        return assemble([bind(self).component()], self.runs)

    def _tracked_runs(self) -> Runs:
        return bind(self).tracked().runs

    def _make_tracked_posterior(self) -> Posterior:
        binding = bind(self).tracked()
        return assemble([binding.tracked_component()], binding.runs)

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        return bind(self).derive(change(self.runs), fitted=fitted)

    def _of_members(self, members: Tensor) -> Self:
        binding = bind(self)
        binding.draws()
        process = type(self)(
            **changes.of_members(self.runs, members), **self._options | {"neighbours": binding.neighbours}
        )
        rows, member = gather_groups(self.drawn.recall().member, members.flatten())
        blank = process.state_dict()
        state = self.state_dict()
        for name, tensor in state.items():
            if name.startswith("drawn.") and tensor.ndim:
                state[name] = tensor[members.flatten() if name == "drawn.key" else rows]
            elif tensor.shape != blank[name].shape:
                state[name] = self.runs.flat(tensor)[members]
        process.load_state_dict(state | {"drawn.member": member})
        for own, new in zip(self.parameters(), process.parameters(), strict=True):
            new.requires_grad_(own.requires_grad)
        return process

    def _describe(self, saved: Archive) -> dict[str, Any]:
        saved.put(self.state_dict().items(), "state.")
        chosen = self._options | {"neighbours": bind(self).neighbours}
        return saved_runs.describe(self.runs, saved) | {
            "options": {name: options.encode(value) for name, value in chosen.items()},
            "frozen": [name for name, value in self.named_parameters() if not value.requires_grad],
        }

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: Archive) -> Self:
        chosen = {name: options.decode(name, value, saved.supplied) for name, value in description["options"].items()}
        model = cls(**saved_runs.restore(description, saved), **chosen)
        try:
            model.load_state_dict(saved.get("state."))
        except RuntimeError as error:
            raise ValueError(
                f"The file does not match the kernel or trend given. Pass those it was saved with. {error}"
            ) from error
        for name, value in model.named_parameters():
            value.requires_grad_(name not in description["frozen"])
        return model

    def _summary_rows(self) -> list[summary.Row]:
        return [summary.row_of(bind(self))]


def _first_given(*values: Any) -> Any:
    return next(value for value in values if value is not None)


def _log_jacobian(runs: Runs, active: Tensor) -> Tensor:
    """[B]: what turns a density on the working scale into one of y, for the rows that are `active`."""
    scale = runs.output_scale
    y = runs.flat(runs.merged.y)
    rows = active.unflatten(1, (-1, y.shape[1])).sum(1) * (scale.side(y) == 0)
    return -torch.where(rows > 0, rows * scale.slope(y).log(), 0).sum(-1)
