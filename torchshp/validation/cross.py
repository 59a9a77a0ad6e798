"""Cross-validation, with the folds as one more dimension of the batch."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchshp import data, workers
from torchshp.data import ArrayLike
from torchshp.models.emulator import Emulator
from torchshp.models.field import FieldModel
from torchshp.models.results.curves import CurvePrediction
from torchshp.models.runs import Runs
from torchshp.numerics import memory
from torchshp.validation import doubts
from torchshp.validation.curves import FieldValidation, scored
from torchshp.validation.folds import HeldOutPrediction, plan
from torchshp.validation.result import CrossValidation, Finding


def cross_validate(
    model: Emulator | FieldModel,
    folds: int | str | ArrayLike = 10,
    *,
    groups: ArrayLike | None = None,
    refit: bool = True,
    seed: int = 0,
    executor: workers.Executor | None = None,
    batch_size: int | None = None,
    device: workers.Device = None,
) -> CrossValidation:
    """Predict each run from a model of the same form that was fitted, and scaled, without it.

    Args:
        model: It need not be fitted if `refit`, and is not changed.
        folds: How many, at most; "loo", to leave out one run or group at a time; or each run's fold, [..., n]. Given a
            number and no groups, it holds out together the runs that share a level of an input or lie close together.
        groups: [..., n] labels of any kind. A group is held out together. Runs with equal inputs are, by default.
        refit: False, with "loo", keeps the model's θ and costs no fit. It is optimistic, as θ saw every run.
        seed: Of the dealing into folds.
        executor: A `concurrent.futures` executor or a Dask client, to fit the batches of folds.
        batch_size: The most folds in a batch. The default is all of them, which keeps only one worker busy.
        device: Where to fit. The default is the model's device, or with an executor each worker's GPU, if it has one.
    """
    if not data.require_flag(refit, "refit"):
        if not (isinstance(folds, str) and folds == "loo") or groups is not None:
            raise ValueError('refit=False leaves out single runs only. Pass folds="loo" and no groups, or refit.')
        fold = torch.arange(model.mask.shape[-1], device=model.x.device).expand(model.mask.shape)
        remarks = _Remarks(model, [doubts.of_no_refit, doubts.of_neighbours, doubts.of_runs])
        return _result(model, model.leave_one_out(), fold, remarks, refitted=False)
    fold, removed, methods = plan(model, folds, groups, seed)
    size = len(removed) if batch_size is None else data.require_count(batch_size, "batch_size")
    home = model.x.device
    is_singly = isinstance(folds, str) and groups is None
    remarks = _Remarks(model, [doubts.of_neighbours] * is_singly + [doubts.of_runs], methods)
    if isinstance(model, FieldModel):
        prediction = _held_out_curves(model, fold, removed, size, executor, device)
        return _result(model, prediction, fold, remarks, refitted=True)
    models = _without(model, removed, size)
    tasks = [(each, device or home) if executor is None else (each.cpu(), device) for each in models]
    workers.run(_fit, tasks, executor, models.__setitem__, "Cross-validating")
    held_out = torch.stack([fold == each for each in range(len(removed))])
    return _result(model, HeldOutPrediction([each.to(home) for each in models], held_out), fold, remarks, refitted=True)


def _result(
    model: Emulator | FieldModel, prediction: Any, fold: Tensor, remarks: "_Remarks", *, refitted: bool
) -> CrossValidation:
    if not isinstance(model, FieldModel):
        noise = doubts.noise_of(model.runs)
        return CrossValidation(prediction, model.y, model.mask, fold, remarks=remarks, refitted=refitted, noise=noise)
    mask = scored(model.y, model.mask)
    return FieldValidation(prediction, model.y, mask, fold, model.points, remarks=remarks, refitted=refitted)


def _held_out_curves(
    model: FieldModel,
    fold: Tensor,
    removed: Tensor,
    size: int,
    executor: workers.Executor | None,
    device: workers.Device,
) -> CurvePrediction:
    """A fold's model is dropped once it has predicted, since each holds as much as the runs do."""
    pieces = memory.pieces(len(removed), min(size, memory.capacity(6 * model.y.numel())))
    moments = model.y.new_zeros(2, *model.y.shape)

    def keep(task: int, found: Tensor) -> None:
        moments.add_(found.to(moments.device))

    own = model if executor is None else model.subset().cpu()
    held_out = [torch.stack([fold == each for each in range(piece.start, piece.stop)]) for piece in pieces]
    place = device or (model.x.device if executor is None else None)
    tasks = [(own, ~removed[piece].cpu(), marks.cpu(), place) for piece, marks in zip(pieces, held_out, strict=True)]
    workers.run(_predict_curves, tasks, executor, keep, "Cross-validating")
    return CurvePrediction(*moments)


def _predict_curves(model: FieldModel, kept: Tensor, held_out: Tensor, device: workers.Device) -> Tensor:
    """[2, ..., n, k]: the means and variances of the runs that some folds hold out, and zeros for the others."""
    try:
        folds = model.subset(kept).to(workers.own_device(device))
    except ValueError as error:
        raise ValueError(f"A fold leaves too little to fit: use more folds, or more runs. {error}") from error
    folds.fit()
    prediction = folds.predict(folds.runs.domain.filled(folds.x))
    marks = held_out.to(folds.x.device)[..., None]
    return torch.stack([(moment * marks).sum(0).cpu() for moment in (prediction.mean, prediction.variance)])


def _without(model: Emulator, removed: Tensor, size: int) -> list[Emulator]:
    """Unfitted models of the folds, in batches of at most `size`."""
    try:
        if not ((model.mask & ~removed).sum(-1) >= 2).reshape(len(removed), -1).any(-1).all():
            raise ValueError("Fewer than 2 runs are left.")
        models = [model.subset(~removed[piece]) for piece in memory.pieces(len(removed), size)]
        for usable in torch.cat([each.usable for each in models]):
            if not usable.any():
                raise ValueError("Too few runs are left for the model's trend.")
    except ValueError as error:
        raise ValueError(f"A fold leaves too little to fit: use more folds, or more runs. {error}") from error
    return models


class _Remarks:
    """Each member's findings beyond its scores. They take a few fits, so they wait until a verdict is asked for."""

    def __init__(
        self, model: Emulator | FieldModel, checks: Sequence[doubts.Check], methods: list[str] | None = None
    ) -> None:
        self._given: tuple[Runs, Tensor] = model.runs, getattr(model, "outliers", torch.zeros_like(model.mask))
        self._checks = checks
        self._methods = methods

    @cached_property
    def _findings(self) -> list[list[Finding]]:
        stated = [] if self._methods is None else [[[Finding(method)] for method in self._methods]]
        by_check = stated + [check(*self._given) for check in self._checks]
        return [list(chain.from_iterable(own)) for own in zip(*by_check, strict=True)]

    def __call__(self, member: int) -> list[Finding]:
        return self._findings[member]


def _fit(model: Emulator, device: workers.Device) -> Emulator:
    origin = model.x.device
    model.to(workers.own_device(device)).fit()
    return model.to(origin)
