"""Cross-validation, with the folds as one more dimension of the batch."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchshp import data, legacy, workers
from torchshp.alerts import message
from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.models.results.curves import CurvePrediction
from torchshp.models.surrogate import Refittable
from torchshp.models.traits import Traits
from torchshp.numerics import memory
from torchshp.validation import agreement, borrowing, checks
from torchshp.validation.curves import FieldValidation, scored
from torchshp.validation.folds import HeldOutPrediction, plan
from torchshp.validation.result import CrossValidation


def cross_validate(
    model: Refittable,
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
        model: Any `Refittable`. It need not be fitted if `refit`, and is not changed. If its `is_fitted` is true, the
            verdict also asks whether the folds are like it.
        folds: How many, at most; "loo", to leave out one run or group at a time; or each run's fold, [..., n]. Given a
            number and no groups, it holds out together the runs that share a level of an input or lie close together.
        groups: [..., n] labels of any kind. A group is held out together. Runs with equal inputs are, by default.
        refit: False, with "loo", keeps the model's θ and costs no fit. It is optimistic, as θ saw every run.
        seed: Of the dealing into folds.
        executor: A `concurrent.futures` executor or a Dask client, to fit the batches of folds.
        batch_size: The most folds in a batch. The default is all of them, which keeps only one worker busy.
        device: Where to fit. The default is the model's device, or with an executor each worker's GPU, if it has one.
    """
    if not isinstance(model, Refittable):
        raise TypeError(f"cross_validate takes a model such as emulate's, or a Refittable; got {type(model).__name__}.")
    if (executor is not None or device is not None) and not isinstance(model, torch.nn.Module):
        raise TypeError("A device or an executor needs a model that is a torch.nn.Module. Leave them out.")
    if not data.require_flag(refit, "refit"):
        if not (isinstance(folds, str) and folds == "loo") or groups is not None:
            raise ValueError('refit=False leaves out single runs only. Pass folds="loo" and no groups, or refit.')
        prediction = Traits(model).method("leave_one_out", "refit=False")()
        fold = torch.arange(model.mask.shape[-1], device=model.x.device).expand(model.mask.shape)
        remarks = _Remarks(model, [checks.of_no_refit, checks.of_neighbours, checks.of_runs])
        return _result(model, prediction, fold, remarks, refitted=False)
    fold, removed, methods = plan(model, folds, groups, seed)
    size = len(removed) if batch_size is None else data.require_count(batch_size, "batch_size")
    is_singly = isinstance(folds, str) and groups is None
    known = [[method] for method in methods]
    if Traits(model).points:
        prediction = _held_out_curves(model, fold, removed, size, executor, device)
    else:
        fitted = _fitted_folds(model, removed, size, executor, device)
        held_out = torch.stack([fold == each for each in range(len(removed))])
        prediction = HeldOutPrediction(fitted, held_out)
        found = zip(
            known,
            agreement.of_folds(model, fitted),
            borrowing.of_folds(model, fitted, held_out, prediction),
            strict=True,
        )
        known = [list(chain(*each)) for each in found]
    remarks = _Remarks(model, [checks.of_neighbours] * is_singly + [checks.of_runs], known)
    return _result(model, prediction, fold, remarks, refitted=True)


def _result(
    model: Refittable, prediction: Any, fold: Tensor, remarks: "_Remarks", *, refitted: bool
) -> CrossValidation:
    traits = Traits(model)
    shared: dict[str, Any] = {"remarks": remarks, "refitted": refitted, "output_names": model.output_names}
    if traits.points:
        mask = scored(model.y, traits.wanted)
        return FieldValidation(prediction, model.y, mask, fold, traits.points, **shared)
    return CrossValidation(prediction, model.y, traits.wanted, fold, noise=checks.noise_of(traits), **shared)


def _fitted_folds(
    model: Any, removed: Tensor, size: int, executor: workers.Executor | None, device: workers.Device
) -> list[Any]:
    home = model.x.device
    models = _without(model, removed, size)
    if executor is None and device is None:
        workers.run(_fit, [(each,) for each in models], None, models.__setitem__, "Cross-validating")
    else:
        tasks = [(each if executor is None else each.cpu(), device) for each in models]
        workers.run(_fit_on, tasks, executor, models.__setitem__, "Cross-validating")
        models = [each.to(home) for each in models]
    return models


def _held_out_curves(
    model: Any,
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


def _predict_curves(model: Any, kept: Tensor, held_out: Tensor, device: workers.Device) -> Tensor:
    """[2, ..., n, k]: the means and variances of the runs that some folds hold out, and zeros for the others."""
    try:
        folds = model.subset(kept).to(workers.own_device(device))
    except ValueError as error:
        raise ValueError(message("small_fold", str(error))) from error
    folds.fit()
    prediction = folds.predict(Traits(folds).domain.filled(folds.x))
    marks = held_out.to(folds.x.device)[..., None]
    return torch.stack([(moment * marks).sum(0).cpu() for moment in (prediction.mean, prediction.variance)])


def _without(model: Refittable, removed: Tensor, size: int) -> list[Any]:
    """Unfitted models of the folds, in batches of at most `size`."""
    try:
        if not ((model.mask & ~removed).sum(-1) >= 2).reshape(len(removed), -1).any(-1).all():
            raise ValueError("Fewer than 2 runs are left.")
        models = [model.subset(~removed[piece]) for piece in memory.pieces(len(removed), size)]
        for usable in torch.cat([Traits(each).usable for each in models]):
            if not usable.any():
                raise ValueError("Too few runs are left for the model's trend.")
    except ValueError as error:
        raise ValueError(message("small_fold", str(error))) from error
    return models


class _Remarks:
    """Each member's findings beyond its scores. They take a few fits, so they wait until a verdict is asked for."""

    def __init__(self, model: Refittable, chosen: Sequence[checks.Check], known: Sequence[list[Finding]] = ()) -> None:
        self._traits = Traits(model).detached()
        self._outputs: checks.Outputs | None = checks.Outputs.of(model)
        self._checks = chosen
        self._known = known

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.upgrade_remarks(state))

    @cached_property
    def _findings(self) -> list[list[Finding]]:
        by_check = [checks.of_table(self._traits, self._outputs)] if self._outputs else []
        by_check += [list(self._known)] if self._known else []
        by_check += [check(self._traits) for check in self._checks]
        return [list(chain.from_iterable(own)) for own in zip(*by_check, strict=True)]

    def __call__(self, member: int) -> list[Finding]:
        return self._findings[member]


def _fit(model: Refittable) -> Refittable:
    model.fit()
    return model


def _fit_on(model: Any, device: workers.Device) -> Any:
    origin = model.x.device
    model.to(workers.own_device(device)).fit()
    return model.to(origin)
