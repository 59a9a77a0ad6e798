"""The average that `emulate` returns. It claims no more than the design of its runs can prove."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import legacy
from torchshp.inference.fit.search import Effort
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.auto import trust
from torchshp.models.auto import weights as weighting
from torchshp.models.auto.folds import FoldsOfMembers
from torchshp.models.auto.policy import Policy
from torchshp.models.average import EFFORT, AverageModel, components_of, effort_for, posterior_of
from torchshp.models.bridge.assembly import assemble
from torchshp.models.bridge.binding import Binding, Standing, bind
from torchshp.models.gp import GPModel
from torchshp.models.prepare import outliers as outlying
from torchshp.models.prepare.preparation import prepare
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import ordered_x, working
from torchshp.models.saving import options
from torchshp.models.saving.archive import registered
from torchshp.models.shp import SHPModel
from torchshp.numerics import progress
from torchshp.numerics.batch import indices

_RUNS_FOR_RIPPLES = 100  # From this many runs, a second start with short lengthscales may tell ripples from noise.
_RUNS_THAT_HALVE_DRAWS = (50, 120)
_LARGEST_REFIT = 1500  # runs × inputs
_TRUST_WITHOUT_FOLDS = 0.3
_SURPLUS_OF_A_LATENT = 7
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

    def _effort(self) -> Effort:
        return EFFORT if self.runs.most < _RUNS_FOR_RIPPLES else replace(EFFORT, starts=2, latent_starts=1)

    def _judge_design(self) -> tuple[Tensor, Tensor, Tensor]:
        """The discrepancy's shares, each input's levels, and the trust."""
        runs = self.runs
        if "design" not in runs.cache:
            shares = _discrepancy_shares(runs)
            observations = bind(self.models[0]).encoded.observations
            rows_per_run = observations.size / observations.counted.sum(-1)  # Gradients say as much as more levels.
            levels = trust.levels(ordered_x(runs), runs.flat(runs.merged.mask)) * rows_per_run[:, None]
            contrasts = sum(count - 1 for _, count in observations.topology.categories)
            runs.cache["design"] = shares, levels, trust.trust(levels, shares[:, 0], contrasts)
        return runs.cache["design"]

    def _standing(self, rival: Tensor) -> Standing:
        is_small_sample = self._judge_design()[2] < 1
        return Standing(rival.masked_fill(is_small_sample, -torch.inf), is_small_sample)

    def _surplus(self, binding: Binding) -> int:
        """Under noise, a volatility that poses as the mean wins evidence that its predictions do not bear out."""
        is_doubted = isinstance(binding.model, SHPModel) and binding.runs.has_variances
        return super()._surplus(binding) + _SURPLUS_OF_A_LATENT * is_doubted

    def _usual_draws(self) -> Tensor:
        if self.runs.domain.topology.simplices:  # A rare level's place stays in doubt, however many the runs.
            return super()._usual_draws()
        runs = self.runs.flat(self.runs.merged.mask).sum(-1) * (self._judge_design()[2] == 1)
        return super()._usual_draws() / 2 ** sum(runs >= count for count in _RUNS_THAT_HALVE_DRAWS)

    def _weigh(self, bindings: list[Binding], scores: Tensor) -> Tensor:
        shares, levels, trusted = self._judge_design()
        fold_crps = torch.ones_like(scores)
        doubted = indices((trusted < 1) & self.runs.flat(self.usable))
        if self.runs.most * self.runs.inputs > _LARGEST_REFIT:
            trusted = trusted.clamp_min(_TRUST_WITHOUT_FOLDS)
        elif len(doubted):
            folds = FoldsOfMembers(self.runs.merged, doubted, bindings[0].options["seed"])
            each = [
                folds.crps(binding, effort_for(binding, EFFORT)) for binding in progress.track(bindings, "Checking")
            ]
            fold_crps[doubted] = torch.stack(each, -1)

        odds = scores.new_tensor(self._options["odds"])
        weights = weighting.weights(trust.log_weights(trusted, scores, fold_crps, odds))
        widening = trust.widening(trusted, weighting.widening(weights), weights, levels)
        if self.runs.domain.topology.simplices:  # Rivals that place the levels alike are less of a check on each other.
            widening = widening.clamp_min(1)
        self.widening = self.runs.shaped(widening)
        self.discrepancy = self.runs.shaped(shares.clone())
        self.is_guarded.fill_(True)
        return weights

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        shared = prepare(Runs.of(**change(self.runs)), GPModel).arguments()  # The structures all have the same runs.
        average = super()._derive(lambda _: shared, fitted=fitted)
        average.set_aside[..., : self.mask.shape[-1]] = self.set_aside
        if fitted:
            average.widening.copy_(self.widening)
            average.is_guarded.copy_(self.is_guarded)
            # New runs can fill the gaps, but only a fit may find new ones.
            if self.discrepancy.any():
                shares = average.runs.shaped(_discrepancy_shares(average.runs))
                average.discrepancy.copy_(torch.minimum(self.discrepancy, shares))
        return average

    def summary(self) -> str:
        return "\n\n".join([super().summary(), *outlying.remarks(self)])

    def _scales(self) -> dict[str, Tensor]:
        """What was chosen from the runs. A `state_dict` holds it, because the parameters mean nothing without it."""
        runs = self.runs
        assumed_log = (
            torch.zeros_like(runs.domain.is_log) if runs.domain.assumed_log is None else runs.domain.assumed_log
        )
        return {"assumed_log": assumed_log, "transform_code": runs.shaped(runs.output_scale.code[:, None, None])}

    def _recipe(self) -> dict[str, Any]:
        """The options and the candidate models, as plain data."""
        candidates = [
            {"kind": model.kind}
            | {name: options.encode(model.options[name]) for name in _FORM if name in model.options}
            for model in self._processes
        ]
        return {"options": {name: options.encode(each) for name, each in self._options.items()}, "models": candidates}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._scales().items()})
        destination[prefix + "recipe"] = self.x.new_tensor(list(json.dumps(self._recipe()).encode()), dtype=torch.uint8)

    def _adopt_form(self, state: dict[str, Tensor]) -> None:
        """Take the scales, the candidate models and the policy that a state was fitted with."""
        own = self._scales()
        scales = {name: state.get(name, torch.zeros_like(own[name])).to(own[name]) for name in own}
        recipe = json.loads(bytes(state["recipe"].tolist())) if "recipe" in state else legacy.recipe_of(state)
        self._options = {name: options.decode(name, each, {}) for name, each in recipe["options"].items()}
        is_moved = any(scales[name].shape == own[name].shape and not scales[name].equal(own[name]) for name in own)
        if not is_moved and recipe["models"] == self._recipe()["models"]:
            return
        runs = self.runs
        if is_moved:
            domain = replace(runs.domain, assumed_log=scales["assumed_log"])
            response = replace(runs.response, code=scales["transform_code"])
            runs = prepare(runs.replace(domain=domain, response=response, noise=runs.noise.without_sites()), GPModel)
        shared = runs.arguments() | {name: self._processes[0].options[name] for name in ("neighbours", "seed")}
        kinds = {kind.kind: kind for kind in (GPModel, SHPModel)}
        self.models = torch.nn.ModuleList(kinds[form.pop("kind")](**shared, **form) for form in recipe["models"])
        self.weights = self.weights.new_zeros(*self.batch_shape, len(self.models))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if prefix + "weights" in state_dict:
            self._adopt_form({name.removeprefix(prefix): each for name, each in state_dict.items()})
        for name in ("recipe", *self._scales()):
            state_dict.pop(prefix + name, None)
        if prefix + "is_guarded" not in state_dict and prefix + "weights" in state_dict:
            widening = weighting.widening(state_dict[prefix + "weights"])
            plain = {"widening": widening, "discrepancy": 0 * self.discrepancy, "is_guarded": torch.tensor(False)}
            state_dict.update({prefix + name: value for name, value in plain.items()})
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _discrepancy_shares(runs: Runs) -> Tensor:
    return trust.discrepancy_shares(ordered_x(runs), runs.flat(runs.merged.mask))


@posterior_of.register
def _(model: GuardedAverage) -> Posterior:
    flat = model.runs.flat
    widening = flat(model.widening).clone()
    components = []
    for component in components_of(model):
        observations = component.problem.observations
        inflation = (
            VarianceInflation.beyond(observations, widening, model.policy.growth, model.policy.rise)
            if model.is_guarded
            else VarianceInflation(widening)
        )
        components.append(replace(component, inflation=inflation))
    runs = model.runs
    terms = trust.discrepancy(ordered_x(runs), working(runs).y, flat(runs.merged.mask), flat(model.discrepancy))
    return assemble(components, runs, [replace(term, axes=runs.domain.map(flat).axes) for term in terms])
