"""A weighted average of models of the same runs."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchshp.inference.posterior import Part
from torchshp.models.emulator import Emulator
from torchshp.models.process import Process
from torchshp.models.report import FitReport
from torchshp.models.runs import Runs
from torchshp.models.summary import Row


class AverageModel(Emulator):
    """The mixture of several models' predictions, with weights for each member."""

    kind = "AverageModel"
    weights: Tensor

    def __init__(self, models: Sequence[Process]) -> None:
        super().__init__()
        self.models = torch.nn.ModuleList(models)
        self.register_buffer("weights", self.y.new_full((*self.batch_shape, len(models)), 1 / len(models)))

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self.models[0].runs

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, *, warm_start: bool = False) -> FitReport:
        reports = [model.fit(warm_start=warm_start, parameter_draws=8) for model in self.models]
        score = torch.stack(
            [model.leave_one_out().log_prob(self.y.nan_to_num()) * self.mask for model in self.models], -1
        )
        self.weights, self._cached = (score.sum(-2) / 4).softmax(-1), None
        return reports[0]

    def _parts(self) -> list[Part]:
        shares = self.runs.flat(self.weights).unbind(-1)
        return [
            part.weighted(share) for model, share in zip(self.models, shares, strict=True) for part in model._parts()
        ]

    def _derive(self, runs: dict[str, Any], *, fitted: bool) -> Self:
        model = type(self)([model._derive(runs, fitted=fitted) for model in self.models])
        if fitted:
            model.weights.copy_(self.weights)
        return model

    def _summarise(self) -> list[Row]:
        shares = self.runs.flat(self.weights).unbind(-1)
        return [
            row._replace(weight=share)
            for model, share in zip(self.models, shares, strict=True)
            for row in model._summarise()
        ]

    def _describe(self, tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        tensors[prefix + "weights"] = self.weights
        return {
            "kind": self.kind,
            "models": [model._describe(tensors, f"{prefix}{i}.") for i, model in enumerate(self.models)],
        }
