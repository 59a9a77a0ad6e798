"""The average that `emulate` returns. It claims no more than the design of its runs can prove."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import legacy
from torchshp.inference.fit.search import Effort
from torchshp.inference.fit.theta_draws import usual_count
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.predict.posterior import Component, Posterior
from torchshp.models.auto import weights as weighting
from torchshp.models.auto import width
from torchshp.models.auto.candidates import burden, candidates
from torchshp.models.auto.design import Design
from torchshp.models.auto.policy import Policy
from torchshp.models.auto.sources import advice_on_related
from torchshp.models.average import EFFORT, AverageModel, ComponentOf, components_of, posterior_of
from torchshp.models.bridge.assembly import assemble
from torchshp.models.bridge.binding import Binding, Cutoff
from torchshp.models.gp import GPModel
from torchshp.models.prepare import outliers as outlying
from torchshp.models.prepare.preparation import prepare
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.models.saving import options
from torchshp.models.saving.archive import registered
from torchshp.models.shp import SHPModel
from torchshp.space.learnt import LearntTransform

_RUNS_FOR_RIPPLES = 100  # From this many runs, the first candidate also starts short, to tell ripples from noise.
_FORM = ("kernel", "trend", "nugget", "warp", "additive", "latent_kernel")


@registered
class GuardedAverage(AverageModel):
    """An average whose weights and intervals allow for what the runs cannot show.

    Args:
        models: As for `AverageModel`.
        odds: Each model's prior odds, which count where the runs say little.
        policy: The constants that it is fitted and predicts with.
    """

    widening: Tensor  # [...], the factor on every spread
    discrepancy: Tensor  # [..., 1 + d], the share of the outputs' variance in each of its terms
    is_guarded: Tensor  # False while it holds the state of a plain average, which predicts as it always did
    set_aside: Tensor  # [..., n]

    @torch.inference_mode(False)
    def __init__(self, models: Sequence[Process], *, odds: Sequence[float], policy: Policy) -> None:
        super().__init__(models)
        self._options = {"odds": list(odds), "policy": policy}
        self.register_buffer("widening", torch.ones_like(self.weights[..., 0]))
        self.register_buffer("discrepancy", self.y.new_zeros(*self.batch_shape, 1 + self.runs.inputs))
        self.register_buffer("is_guarded", torch.tensor(True, device=self.x.device))
        self.register_buffer("set_aside", torch.zeros_like(self.mask), persistent=False)

    @property
    def policy(self) -> Policy:
        return self._options["policy"]

    @property
    def outliers(self) -> Tensor:
        return self.set_aside

    def _efforts(self) -> list[Effort]:
        return efforts_of(self.runs, len(self.models))

    @property
    def _policy(self) -> Policy:
        return self.policy

    def _log_odds(self) -> list[Tensor]:
        burdens = self.y.new_tensor([burden(model) for model in self._processes])
        given = self.y.new_tensor(self._options["odds"]).log()
        return list((given + weighting.log_prior(burdens, Design.of(self.runs), self.policy)).unbind(-1))

    def _cutoff(self, best: Tensor, gain: Tensor) -> Cutoff:
        return partial(weighting.least_useful_peak, best=best, gain=gain)

    def _usual_draws(self) -> Tensor:
        if self.runs.domain.topology.simplices:  # A rare level's place stays uncertain, however many the runs.
            return super()._usual_draws()
        return usual_count(Design.of(self.runs).size)

    def _keep_weights(self, weights: Tensor) -> None:
        super()._keep_weights(weights)
        design = Design.of(self.runs)
        self.widening = self.runs.shaped(width.inflation(weights, design, self.policy))
        self.discrepancy = self.runs.shaped(width.discrepancy_shares(design, self.policy))
        self.is_guarded.fill_(True)

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        shared = prepare(Runs.of(**change(self.runs)), GPModel, self.policy).shared()
        average = super()._derive(lambda _: shared, fitted=fitted)
        average.set_aside[..., : self.mask.shape[-1]] = self.set_aside
        if fitted:
            average.widening.copy_(self.widening)
            average.is_guarded.copy_(self.is_guarded)
            if self.discrepancy.any():  # New runs can fill the gaps, but only a fit may find new ones.
                shares = average.runs.shaped(width.discrepancy_shares(Design.of(average.runs), self.policy))
                average.discrepancy.copy_(torch.minimum(self.discrepancy, shares))
        return average

    def summary(self) -> str:
        return "\n\n".join([super().summary(), *outlying.remarks(self), *advice_on_related(self.runs)])

    def _scales(self) -> dict[str, Tensor]:
        """What was chosen from the runs. A `state_dict` holds it, because the parameters mean nothing without it."""
        runs = self.runs
        domain, scale = runs.domain, runs.output_scale
        learnt = self.y.new_zeros(runs.members, len(LearntTransform._fields)) if scale.learnt is None else scale.learnt
        return {
            "assumed_log": torch.zeros_like(domain.is_log) if domain.assumed_log is None else domain.assumed_log,
            "transform_code": runs.shaped(scale.code[:, None, None]),
            "learnt_transform": runs.shaped(learnt[:, None]),
        }

    def _recipe(self) -> dict[str, Any]:
        """The options and the candidate models, as plain data."""
        forms = [
            {"kind": model.kind}
            | {name: options.encode(model.options[name]) for name in _FORM if name in model.options}
            | {"frozen": [name for name, each in model.named_parameters() if not each.requires_grad]}
            for model in self._processes
        ]
        return {"options": {name: options.encode(each) for name, each in self._options.items()}, "models": forms}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._scales().items()})
        destination[prefix + "recipe"] = self.x.new_tensor(list(json.dumps(self._recipe()).encode()), dtype=torch.uint8)

    def _adopt_form(self, state: dict[str, Tensor]) -> None:
        """Take the scales, the candidate models and the policy that a state was fitted with."""
        own = self._scales()
        scales = {name: state.get(name, torch.zeros_like(own[name])).to(own[name]) for name in own}
        recipe = json.loads(bytes(state["recipe"].tolist())) if "recipe" in state else legacy.recipe_of(state)
        recipe = recipe or self._recipe()
        self._options = {name: options.decode(name, each, {}) for name, each in recipe["options"].items()}
        is_moved = any(scales[name].shape == own[name].shape and not scales[name].equal(own[name]) for name in own)
        if not is_moved and recipe["models"] == self._recipe()["models"]:
            return
        runs = self.runs
        if is_moved:
            domain = replace(runs.domain, assumed_log=scales["assumed_log"])
            learnt = scales["learnt_transform"] if scales["learnt_transform"].any() else None
            response = replace(runs.response, code=scales["transform_code"], learnt=learnt)
            runs = prepare(runs.replace(domain=domain, response=response, noise=runs.noise.without_sites()), GPModel)
        shared = runs.shared() | {name: self._processes[0].options[name] for name in ("neighbours", "seed")}
        self.models = torch.nn.ModuleList(_candidate(**shared, **form) for form in recipe["models"])
        self.weights = self.weights.new_zeros(*self.batch_shape, len(self.models))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if prefix + "weights" in state_dict:
            self._adopt_form({name.removeprefix(prefix): each for name, each in state_dict.items()})
        for name in ("recipe", *self._scales()):
            state_dict.pop(prefix + name, None)
        if prefix + "is_guarded" not in state_dict and prefix + "weights" in state_dict:
            widening = legacy.widening(state_dict[prefix + "weights"])
            plain = {"widening": widening, "discrepancy": 0 * self.discrepancy, "is_guarded": torch.tensor(False)}
            state_dict.update({prefix + name: value for name, value in plain.items()})
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def of_candidates(runs: Runs, policy: Policy, **options: Any) -> GuardedAverage:
    """The unfitted average of the usual candidate models. `options` go to each."""
    models = candidates(prepare(runs, GPModel, policy), policy, **options)
    return GuardedAverage(models, odds=[1.0] * len(models), policy=policy)


def _candidate(kind: str, frozen: Sequence[str] = (), **arguments: Any) -> Process:
    model = {each.kind: each for each in (GPModel, SHPModel)}[kind](**arguments)
    for name in frozen:
        model.get_parameter(name).requires_grad_(False)
    return model


def efforts_of(runs: Runs, count: int) -> list[Effort]:
    first = EFFORT if runs.most < _RUNS_FOR_RIPPLES else replace(EFFORT, starts=2, latent_starts=1)
    return [first, *[EFFORT] * (count - 1)]


@posterior_of.register
def _(model: GuardedAverage, component_of: ComponentOf = Binding.component) -> Posterior:
    terms = width.discrepancy(model.runs, model.runs.flat(model.discrepancy))
    return assemble(inflated_components(model, component_of), model.runs, terms)


def inflated_components(
    model: GuardedAverage, component_of: ComponentOf, factor: Tensor | float = 1.0
) -> list[Component]:
    """Its weighted draws, with their variance inflation, whose `factor`, [B], is on every spread."""
    widening = factor * model.runs.flat(model.widening)
    rates = width.rates_beyond(model.runs.inputs, model.policy)
    components = []
    for component in components_of(model, component_of):
        observations = component.problem.observations
        inflation = (
            VarianceInflation.beyond(observations, widening, *rates)
            if model.is_guarded
            else VarianceInflation(widening)
        )
        components.append(replace(component, inflation=inflation))
    return components
