"""Where a simulator fails, learnt from the runs of a model that have inputs and no output."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.classification import Classifier
from torchshp.models.runs import Runs
from torchshp.numerics import memory
from torchshp.numerics.batch import Folding, broadcast_shapes
from torchshp.numerics.elementary import TINY, Random

NOTES = "command_line"
"""The key of the command's notes in a model's metadata."""

_MOST_RUNS = 4000  # A random sample stands for more.
_SAFEST = 0.9  # The chance at the safest places is this quantile of that at the runs which succeeded.
_STREAM = 43


def noted_failures(model: Any) -> list[list[float]]:
    """The inputs of the runs that the command left out of the model, because they gave no output at all."""
    notes = getattr(model, "metadata", {}).get(NOTES)
    return notes.get("failed", []) if isinstance(notes, dict) else []


class Success:
    """A run that is masked and has an output was left out for another reason, and so counts as a success."""

    def __init__(self, model: Any, runs: Runs) -> None:
        self._model = model
        self._runs = runs
        self._is_field = model.y.ndim > runs.mask.ndim
        has_output = model.y.isfinite().any(-1) if self._is_field else model.y.isfinite()
        noted = noted_failures(model)
        lost = runs.x.new_tensor(noted).view(-1, runs.inputs).expand(*runs.batch_shape, -1, -1)
        self._x = torch.cat([runs.x, lost], -2)
        self._succeeded = torch.nn.functional.pad(has_output | runs.mask, (0, len(noted)))
        is_inside = (runs.domain.transform(self._x).isfinite()).all(-1)
        self._is_known = is_inside & runs.domain.is_last_level(self._x)
        self.failures = (self._is_known & ~self._succeeded).sum(-1)  # [...]

    def _covariate(self, x: Tensor) -> Tensor:
        """[B, m], the predicted output on its working scale, in standard deviations of the runs from their mean."""
        runs = self._runs
        if self._is_field:
            return torch.zeros_like(x[..., 0])
        scale = runs.output_scale
        z = scale.to_working(runs.flat(runs.y)).masked_fill(~runs.flat(runs.mask), torch.nan)
        centre = z.nanmean(-1, keepdim=True)
        spread = (z - centre).square().nanmean(-1, keepdim=True).sqrt().clamp_min(TINY)
        median = runs.flat(self._model.predict(runs.shaped(x)).quantile(0.5))
        return ((scale.to_working(median) - centre) / spread).nan_to_num(0.0).clamp(-4, 4)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _classifiers(self) -> dict[int, Classifier]:
        runs = self._runs
        order = Random(0, _STREAM, self._x.device).uniform(self._x.shape[-2]).argsort()[:_MOST_RUNS]
        x = torch.where(self._is_known[..., None], self._x, runs.domain.box[..., :1, :])
        x, is_known, succeeded = (runs.flat(each)[:, order] for each in (x, self._is_known, self._succeeded))
        columns = runs.domain.spread(x), self._covariate(x), succeeded
        members = self.failures.flatten().nonzero()[:, 0].tolist()
        return {k: Classifier(*(each[k, is_known[k]] for each in columns)) for k in members}

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Tensor:
        """[..., m], the probability of success at the points [..., m, d]. It is 1 where no run has failed."""
        runs = self._runs
        folding = Folding(runs.batch_shape, broadcast_shapes(runs.batch_shape, x.shape[:-2]))
        points = folding.fold(x, 2)
        flat = points.flatten(1, 2)
        chance = torch.ones_like(flat[..., 0])
        if self.failures.any():
            unit, covariate = runs.domain.spread(flat), self._covariate(flat)
            for piece in memory.pieces(flat.shape[1], memory.capacity(1024 * unit.shape[-1])):
                for k, classifier in self._classifiers.items():
                    chance[k, piece] = classifier(unit[k, piece], covariate[k, piece])
        return folding.unfold(chance.unflatten(1, points.shape[1:3]))

    @cached_property
    def _safest(self) -> Tensor:
        is_made = self._succeeded & self._is_known
        chance = self(torch.where(is_made[..., None], self._x, self._runs.domain.box[..., :1, :]))
        return chance.masked_fill(~is_made, torch.nan).nanquantile(_SAFEST, -1, keepdim=True).nan_to_num(1.0)

    def relative(self, x: Tensor) -> Tensor:
        """The same as a share of that at the safest places, so that failures at random rule out no place."""
        return self(x) / self._safest if self.failures.any() else self(x)
