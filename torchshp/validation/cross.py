"""Cross-validation, with the folds as one more dimension of the batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data, workers
from torchshp.data import ArrayLike
from torchshp.models.emulator import Emulator
from torchshp.numerics import memory
from torchshp.validation.folds import HeldOutPrediction, assign
from torchshp.validation.result import Validation


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Validation):
    """A model's own runs, each predicted without its fold.

    Attributes:
        fold: [..., n], the fold that held each run out.
    """

    fold: Tensor


def cross_validate(
    model: Emulator,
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
        folds: How many, at most; "loo", to leave out one run or group at a time; or each run's fold, [..., n].
        groups: [..., n] labels of any kind. A group is held out together. By default, runs with equal inputs are.
        refit: False, with "loo", keeps the model's θ and costs no fit. It is a little optimistic, as θ saw every run.
        seed: Of the dealing into folds.
        executor: A `concurrent.futures` executor or a Dask client, to fit the batches of folds.
        batch_size: The most folds in a batch. The default is all of them, which keeps only one worker busy.
        device: Where to fit. The default is the model's device, or with an executor each worker's GPU, if it has one.
    """
    if not refit:
        if not (isinstance(folds, str) and folds == "loo") or groups is not None:
            raise ValueError('refit=False leaves out single runs only. Pass folds="loo" and no groups, or refit.')
        fold = torch.arange(model.y.shape[-1], device=model.y.device).expand(model.y.shape)
        return CrossValidation(model.leave_one_out(), model.y, model.mask, fold)
    fold = assign(model, folds, groups, seed)
    home = model.x.device
    held_out = torch.stack([fold == each for each in range(int(fold.max()) + 1)])
    size = len(held_out) if batch_size is None else data.require_count(batch_size, "batch_size")
    try:
        if not ((model.mask & ~held_out).sum(-1) >= 2).reshape(len(held_out), -1).any(-1).all():
            raise ValueError("Fewer than 2 runs are left.")
        models = [model.subset(~held_out[piece]) for piece in memory.pieces(len(held_out), size)]
        for usable in torch.cat([each.usable for each in models]):
            if not usable.any():
                raise ValueError("Too few runs are left for the model's trend.")
    except ValueError as error:
        raise ValueError(f"A fold leaves too little to fit: use more folds, or more runs. {error}") from error
    tasks = [(each, device or home) if executor is None else (each.cpu(), device) for each in models]
    workers.run(_fit, tasks, executor, models.__setitem__, "Cross-validating")
    return CrossValidation(HeldOutPrediction([each.to(home) for each in models], held_out), model.y, model.mask, fold)


def _fit(model: Emulator, device: workers.Device) -> Emulator:
    origin = model.x.device
    model.to(workers.own_device(device)).fit()
    return model.to(origin)
