"""A weighted average of models of the same runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.inference import laplace, weighting
from torchshp.inference.estimator import Estimator
from torchshp.inference.posterior import Part
from torchshp.inference.search import Effort
from torchshp.models.emulator import Emulator
from torchshp.models.process import Process
from torchshp.models.report import FitReport, warn_of_failures
from torchshp.models.runs import Runs
from torchshp.models.summary import Row
from torchshp.numerics import progress

# The structures stand in for one another's starts, and draws of θ make its last digits irrelevant.
_EFFORT = Effort(starts=1, latent_starts=1, tolerance=0.03, max_steps=80, newton_steps=laplace.QUICK_NEWTON_STEPS)


class AverageModel(Emulator):
    """The mixture of several models, weighted for each member by their evidence and their held-out score.

    Args:
        models: `GPModel`s and `SHPModel`s of the same runs. They are held, not copied, and `fit` fits them all. Until
            then they have equal weights.
        widen: Scale the intervals by how much of the weight one model takes, as `emulate` does.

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
        if any(replace(model._options["estimator"], interpolate=False) != Estimator() for model in models):
            raise ValueError("The weights rest on each model's evidence, which needs the default `estimator`.")
        if odd := [i for i, model in enumerate(models) if not model.runs.same_as(models[0].runs)]:
            raise ValueError(f"Model {odd[0]} has other runs than model 0. Make them all from the same x, y and mask.")
        self.models, self._widen = torch.nn.ModuleList(models), bool(widen)
        usable = torch.stack([model.usable | ~self.usable for model in models], -1).to(self.y.dtype)
        self.register_buffer("weights", usable / usable.sum(-1, keepdim=True))

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self._processes[0].runs

    @property
    def usable(self) -> Tensor:
        return torch.stack([model.usable for model in self._processes]).any(0)

    @property
    def _processes(self) -> list[Process]:
        return [model for model in self.models if isinstance(model, Process)]

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, *, warm_start: bool = False, parameter_draws: int = 16) -> FitReport:
        """Fit every model, weigh them, and draw from each in proportion to its weight.

        Args:
            warm_start: Search from the present parameters, as after `condition`, and not from scratch.
            parameter_draws: About how many draws of θ the models share. 0 plugs in the estimates.

        Returns:
            For each member, the report of its heaviest model.
        """
        total, models = data.require_count(parameter_draws, "parameter_draws", 0), self._processes
        searches, roots, scores = [], [], []
        for model in progress.track(models, "Fitting"):
            searches.append(found := model._search(_EFFORT, warm_start))
            root, log_volume = model._covariance_root(found)
            part = model._at_mode()
            roots.append(root)
            scores.append(weighting.score(part, weighting.log_evidence(part, -found.value, log_volume)))
        weights = weighting.weights(torch.stack(scores, -1))
        self.weights, self._cached, outcomes = self.runs.shaped(weights), None, []
        for i in progress.track(range(len(models)), "Drawing"):
            models[i].drawn.parameter_draws.fill_(total)
            pairs = (weights[:, i] * total / 2 - 1e-6).ceil().long()
            if models[i]._has_many_runs:  # So many runs leave θ little room, and each draw is dear.
                pairs.zero_()
            outcomes.append(models[i]._outcome(searches[i], models[i]._draw(2 * pairs, roots[i])))
        heaviest = weights.argmax(-1, keepdim=True)
        outcome = [torch.stack(field, -1).gather(-1, heaviest)[:, 0] for field in zip(*outcomes, strict=True)]
        warn_of_failures(self.runs, outcome[0], self.usable)
        return FitReport.of(self.runs, *outcome)

    def _shares(self) -> list[tuple[Process, Tensor]]:
        return list(zip(self._processes, self.runs.flat(self.weights).unbind(-1), strict=True))

    def _parts(self) -> list[Part]:
        widening = weighting.widening(self.runs.flat(self.weights)) if self._widen else None
        parts = [part.weighted(share) for model, share in self._shares() for part in model._parts()]
        return [replace(part, widening=widening) for part in parts]

    def _own_runs(self) -> list[Runs]:
        return [model.runs for model in self._processes]

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        model = type(self)([model._derive(change, fitted=fitted) for model in self._processes], widen=self._widen)
        if fitted:
            model.weights.copy_(self.weights)
        return model

    def _summarise(self) -> list[Row]:
        return [row._replace(weight=share) for model, share in self._shares() for row in model._summarise()]

    def _describe(self, tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        tensors[prefix + "weights"] = self.weights
        models = [model._describe(tensors, f"{prefix}{i}.") for i, model in enumerate(self._processes)]
        return {"kind": self.kind, "widen": self._widen, "models": models}
