"""A weighted average of models of the same runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import singledispatch
from itertools import compress
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data, legacy
from torchshp.alerts import warn
from torchshp.inference.fit import small_sample
from torchshp.inference.fit.curvature import Spread, spread_of
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.fit.search import Effort
from torchshp.inference.fit.theta_draws import USUAL_COUNT
from torchshp.inference.likelihood.laplace import QUICK_NEWTON_STEPS
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.predict.posterior import Component, Posterior
from torchshp.models.auto import weights as weighting
from torchshp.models.auto.design import Design
from torchshp.models.auto.policy import DEFAULT, Policy
from torchshp.models.bridge.assembly import assemble
from torchshp.models.bridge.binding import Binding, Cutoff, bind
from torchshp.models.emulator import Emulator
from torchshp.models.process import Process
from torchshp.models.results import summary
from torchshp.models.results.report import FitReport, FitWarning, Outcome, warn_of_failures, warn_of_unfinished
from torchshp.models.runs import Runs
from torchshp.models.saving import options
from torchshp.models.saving.archive import Archive, registered
from torchshp.numerics import progress
from torchshp.numerics.quasi_newton import Status

# The structures stand in for one another's starts, and draws of θ make its last digits irrelevant.
EFFORT = Effort(starts=1, tolerance=0.03, max_steps=60, newton_steps=QUICK_NEWTON_STEPS)


class _Default(int):
    """A number that the caller did not give."""


ComponentOf = Callable[[Binding], Component]

_CLOSE = 0.005
USUAL_DRAWS = _Default(USUAL_COUNT)


@registered
class AverageModel(Emulator):
    """The mixture of several models, weighted for each member by their evidence.

    Args:
        models: `GPModel`s and `SHPModel`s of the same runs. They are held, not copied, and `fit` fits them all. Until
            then they have equal weights.
        widen: Scale every spread by 0.75 + 0.75 Σ weight², since a lone winner has no others to disagree with.

    Attributes:
        models: The models.
        weights: [..., number of models].
    """

    kind = "AverageModel"
    weights: Tensor

    @torch.inference_mode(False)
    def __init__(self, models: Sequence[Process], *, widen: bool = False) -> None:
        super().__init__()
        if not models or not all(isinstance(model, Process) for model in models):
            raise ValueError("Pass a list of one or more GPModel or SHPModel. Those of an average are its `.models`.")
        if not all(model.options["estimator"].is_plain for model in models):
            raise ValueError("The weights rest on each model's evidence, which needs the default `estimator`.")
        if odd := [i for i, model in enumerate(models) if not model.runs.same_as(models[0].runs)]:
            raise ValueError(f"Model {odd[0]} has other runs than model 0. Make them all from the same x, y and mask.")
        if odd := [i for i, model in enumerate(models) if not model.runs.is_on_scale_of(models[0].runs)]:
            raise ValueError(
                f"Model {odd[0]} has another transform, limit or category than model 0. Give them the same."
            )
        self.models = torch.nn.ModuleList(models)
        self._options = {"widen": data.require_flag(widen, "widen")}
        usable = torch.stack([model.usable | ~self.usable for model in models], -1).to(self.y.dtype)
        self.register_buffer("weights", usable / usable.sum(-1, keepdim=True))

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self._processes[0].runs

    @property
    def usable(self) -> Tensor:
        return torch.stack([model.usable for model in self._processes]).any(0)

    @property
    def is_fitted(self) -> bool:
        return any(model.is_fitted for model in self._processes)

    @property
    def lengthscale(self) -> Tensor:
        """[..., d], in the units of x: that of the Gaussian kernel whose correlation falls as quickly as the models'.

        It allows for their weights, warps and projections, so its ratios say which inputs matter, as a trust region
        needs. It is infinite for an input that has no effect, and cannot be assigned.
        """
        roughness = torch.stack([share[:, None] * binding.roughness() for binding, share in shares_of(self)])
        return self.runs.shaped(roughness.nansum(0).rsqrt()).masked_fill(~self.usable[..., None], torch.nan)

    @property
    def _policy(self) -> Policy:
        return DEFAULT

    @property
    def _processes(self) -> list[Process]:
        return [model for model in self.models if isinstance(model, Process)]

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, *, warm_start: bool = False, parameter_draws: int = USUAL_DRAWS) -> FitReport:
        """Fit every model, weigh them, and draw from each in proportion to its weight.

        Args:
            warm_start: Search from the present parameters, as after `condition`, and not from scratch.
            parameter_draws: About how many draws of θ the models share. 0 plugs in the estimates. Unless it is
                given, a model that needs a pilot fit takes no draw of θ and only four of the latent, because so many
                runs leave little room for either and make each draw costly. For the same reason `emulate` takes fewer
                above 50 runs, down to 4 from 200.

        Returns:
            For each member, the report of its heaviest model.
        """
        total = data.require_count(parameter_draws, "parameter_draws", 0)
        bindings = [bind(model) for model in self.models]
        _warn_of_other_gradients(bindings)
        fits, spreads, log_weights = zip(*self._fit_each(bindings, warm_start), strict=True)
        weights = weighting.normalised(torch.stack(log_weights, -1))
        self._keep_weights(weights)
        self._cached = None

        # A model of no weight is drawn from too, once, so that it can be used on its own and is saved whole.
        outcomes = []
        totals = self._usual_draws() if parameter_draws is USUAL_DRAWS else torch.full_like(weights[:, 0], total)
        for i in progress.track(range(len(bindings)), "Drawing"):
            counts = weighting.draw_counts(weights[:, i], totals)
            if parameter_draws is USUAL_DRAWS and fits[i].problem.has_many_runs:
                counts.zero_()
            bindings[i].model.drawn.parameter_draws.fill_(total)
            outcomes.append(Outcome.of(fits[i], bindings[i].draw(counts, spreads[i])))
        heaviest = weights.argmax(-1, keepdim=True)
        outcome = Outcome(*(torch.stack(field, -1).gather(-1, heaviest)[:, 0] for field in zip(*outcomes, strict=True)))
        warn_of_failures(self.runs, outcome.status, self.usable)
        unfinished = torch.stack([_is_unfinished(fit) for fit in fits], -1)
        warn_of_unfinished(self.runs, unfinished.gather(-1, heaviest)[:, 0])
        return FitReport.of(self.runs, *outcome)

    def _fit_each(self, bindings: list[Binding], warm_start: bool) -> Iterator[tuple[Fit, Spread, Tensor]]:
        """Each model's fit, spread of θ and log weight."""
        gain = weighting.gain(Design.of(self.runs), self._policy)
        best = torch.full_like(gain, -torch.inf)
        each = zip(progress.track(bindings, "Fitting"), self._log_odds(), self._efforts(), strict=True)
        for binding, log_odds, effort in each:
            cutoff = self._cutoff(best - log_odds, gain)
            fit = binding.fit_as_candidate(effort_for(binding, effort), warm_start, cutoff)
            spread = spread_of(fit)
            is_pruned = fit.status == Status.PRUNED
            log_weight = torch.full_like(best, -torch.inf)
            if not is_pruned.all():
                encoding, policy = binding.encoded.encoding, self._policy
                excess = weighting.excess_of(fit, encoding, policy)
                evidence = weighting.useful_evidence(weighting.log_evidence(fit, spread, encoding), excess, policy)
                log_weight = (log_odds + gain * evidence).masked_fill(is_pruned, -torch.inf)
                best = torch.maximum(best, log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf))
            yield fit, spread, log_weight

    def _log_odds(self) -> list[Tensor]:
        """[B] for each model."""
        return [self.y.new_zeros(self.runs.members)] * len(self.models)

    def _cutoff(self, best: Tensor, gain: Tensor) -> Cutoff | None:
        """None, because a user's own models are all fitted to the end."""
        return None

    def _usual_draws(self) -> Tensor:
        """[B], of θ."""
        return self.y.new_full((self.runs.members,), USUAL_DRAWS)

    def _efforts(self) -> list[Effort]:
        return [EFFORT] * len(self.models)

    def _keep_weights(self, weights: Tensor) -> None:
        self.weights = self.runs.shaped(weights)

    def _make_posterior(self) -> Posterior:
        return posterior_of(self)

    def _make_tracked_posterior(self) -> Posterior:
        return posterior_of(self, Binding.tracked_component)

    def _predicting_modules(self) -> list[torch.nn.Module]:
        has_weight = self.weights.reshape(-1, len(self.models)).any(0).tolist()
        return list(compress(self.models, has_weight))

    def _every_runs(self) -> list[Runs]:
        return [model.runs for model in self._processes]

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        models = [bind(model).derive(change(model.runs), fitted=fitted) for model in self._processes]
        average = type(self)(models, **self._options)
        if fitted:
            average.weights.copy_(self.weights)
        return average

    def _of_members(self, members: Tensor) -> Self:
        average = type(self)([model._of_members(members) for model in self._processes], **self._options)  # noqa: SLF001
        for name, tensor in self.named_buffers(recurse=False):
            average.get_buffer(name).copy_(self.runs.flat(tensor)[members] if tensor.ndim else tensor)
        return average

    def _describe(self, saved: Archive) -> dict[str, Any]:
        saved.put(self.named_buffers(recurse=False))
        return {
            "options": {name: options.encode(value) for name, value in self._options.items()},
            "models": [saved.add(each, f"{i}.") for i, each in enumerate(self.models)],
        }

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: Archive) -> Self:
        models = [saved.restore(each, f"{i}.") for i, each in enumerate(description["models"])]
        average = cls(models, **{name: options.decode(name, each, {}) for name, each in description["options"].items()})
        tensors = saved.get()
        for name, buffer in average.named_buffers(recurse=False):
            buffer.copy_(tensors[name])
        return average

    def _summary_rows(self) -> list[summary.Row]:
        return summary_rows_of(self)


def effort_for(binding: Binding, effort: Effort) -> Effort:
    """With two more steps for each entry of θ."""
    return replace(effort, max_steps=effort.max_steps + 2 * binding.layout.size)


def _is_unfinished(fit: Fit) -> Tensor:
    """[B]. A last creep along a valley is of no account if the runs are few, or are already predicted closely."""
    size = fit.problem.observations.size
    typical_error = (-fit.peak / size).exp() / size.sqrt()  # of each encoded run, given those before it
    return (fit.status == Status.MAX_STEPS) & ~small_sample.has_few_runs(fit.problem) & (typical_error > _CLOSE)


def _warn_of_other_gradients(bindings: list[Binding]) -> None:
    counts = [binding.encoded.observations.size - binding.encoded.observations.counted.sum(-1) for binding in bindings]
    if odd := [i for i, count in enumerate(counts) if not torch.equal(count, counts[0])]:
        warn(
            f"Model {odd[0]} has other gradients than model 0, so their evidence is of different data, and the weights "
            "depend on the units of y. Give every model the same `grad`.",
            FitWarning,
        )


def shares_of(model: Emulator) -> list[tuple[Binding, Tensor]]:
    """Each structure of an average, with its weights [B]. A single model is an average of one."""
    if not isinstance(model, AverageModel):
        return [(bind(model), model.y.new_ones(model.runs.members))]
    return list(zip(map(bind, model.models), model.runs.flat(model.weights).unbind(-1), strict=True))


def components_of(model: Emulator, component_of: ComponentOf) -> list[Component]:
    """The weighted draws of each structure that any member gives weight to."""
    return [component_of(binding).weighted(share) for binding, share in shares_of(model) if share.any()]


@singledispatch
def posterior_of(model: Emulator, component_of: ComponentOf = Binding.component) -> Posterior:
    """The draws of an average or a single model."""
    components = components_of(model, component_of)
    if model.options.get("widen"):
        widening = legacy.widening(torch.stack([share for _, share in shares_of(model)], -1))
        components = [replace(component, inflation=VarianceInflation(widening)) for component in components]
    return assemble(components, model.runs)


def summary_rows_of(model: Emulator) -> list[summary.Row]:
    return [summary.row_of(binding)._replace(weight=share) for binding, share in shares_of(model)]
