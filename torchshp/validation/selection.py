"""The choice of kernel and trend by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchshp import workers
from torchshp.data import ArrayLike
from torchshp.models.emulator import Emulator
from torchshp.models.gp import GPModel
from torchshp.validation.cross import cross_validate

_CRITERIA = ("crps", "rmse", "log_score")


@dataclass(frozen=True, eq=False)
class Selection:
    """The cross-validated scores of K pairs of kernel and trend.

    Attributes:
        options: The K pairs, as keyword arguments of the model.
        scores: [K, ...], the criterion for each pair and member.
        table: A row for each pair, best first, with its mean rank among the pairs and its mean scores over the members.
        best: The pair of lowest mean rank. For a single member, that of lowest score.
        model: The model with that pair, fitted to all the runs.
    """

    options: list[dict[str, Any]]
    scores: Tensor
    table: pd.DataFrame
    best: dict[str, Any]
    model: Emulator

    @property
    def choice(self) -> Tensor:
        """[...], the position in `options` of each member's own best pair."""
        return self.scores.nan_to_num(torch.inf).argmin(0)


def select_model(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernels: Sequence[Any] = ("gaussian", "matern52", "matern32"),
    trends: Sequence[Any] = ("constant", "linear"),
    model: Callable[..., Emulator] = GPModel,
    criterion: str = "crps",
    folds: int | str | ArrayLike = 10,
    groups: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    seed: int = 0,
    executor: workers.Executor | None = None,
    batch_size: int | None = None,
) -> Selection:
    """Cross-validate every pair of kernel and trend on the same folds, and fit the best.

    `model` is `GPModel`, `SHPModel` or a `functools.partial` of one. `criterion` is "crps", "rmse" or "log_score".
    The other arguments are those of the model and of `cross_validate`. The winner's own score is a little optimistic.
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"Unknown criterion {criterion!r}. Use one of {', '.join(_CRITERIA)}.")
    if not all(isinstance(given, list | tuple) and given for given in (kernels, trends)):
        raise ValueError('kernels and trends must be lists of at least one entry, such as ["gaussian"] and ["linear"].')
    options = [{"kernel": kernel, "trend": trend} for kernel in kernels for trend in trends]
    models = [model(x, y, mask=mask, bounds=bounds, seed=seed, **pair) for pair in options]
    found = [
        vars(cross_validate(each, folds, groups=groups, seed=seed, executor=executor, batch_size=batch_size).scores())
        for each in models
    ]
    scores = torch.stack([own[criterion] for own in found])
    ranks = pd.DataFrame(scores.reshape(len(options), -1).cpu().numpy()).rank(na_option="bottom").mean(axis=1)
    means = pd.DataFrame([{name: float(value.mean()) for name, value in own.items()} for own in found])
    table = pd.DataFrame(options).assign(rank=ranks).join(means).sort_values(["rank", criterion])
    best = table.index[0]
    models[best].fit()
    return Selection(options, scores, table, options[best], models[best])
