"""The default emulator."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchshp.data import ArrayLike, require_flag
from torchshp.models.auto.policy import DEFAULT, Policy
from torchshp.models.auto.sources import CheaperLevels, RelatedOutputs
from torchshp.models.average import AverageModel
from torchshp.models.gp import GPModel
from torchshp.models.guarded import GuardedAverage, of_candidates
from torchshp.models.pooled import PooledAverage
from torchshp.models.prepare import outliers as outlying
from torchshp.models.prepare.preparation import prepare
from torchshp.models.runs import Runs, changes


def emulate(
    x: ArrayLike,
    y: ArrayLike,
    *,
    grad: ArrayLike | None = None,
    noise: ArrayLike | str | None = None,
    neighbours: int | str | None = "auto",
    mask: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    transform: str = "auto",
    limits: tuple[Any, Any] | None = None,
    outliers: bool = False,
    related: bool = False,
    seed: int = 0,
) -> AverageModel:
    """Fit a few candidate models, with their parameters' uncertainty, and return their weighted average.

    Which models those are may change between releases. A saved model keeps its own.

    Args:
        x: Inputs, [..., n, d].
        y: Outputs, [..., n]. Leading dimensions broadcast, and each entry is an independent member.
        grad: [..., n, d], derivatives of y at the runs, with NaN for any that are missing.
        noise: Measurement noise: variances in the units of y squared, which broadcast to [..., n]; "estimate" for one
            unknown variance; or "varying" for one that depends on the inputs, as in a stochastic simulator.
        neighbours: How many runs each conditions on in Vecchia's approximation. None is exact, and "auto" chooses.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: A `Space`, or [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
            Without a `Space`, columns of text are categories, and an input over decades is tried on the log scale.
            With a `Fidelity` in the `Space`, the runs of the cheaper levels inform the last.
        transform: The scale on which y is modelled: "identity", "log" or "logit". "auto" learns a transform for
            each member, which may be one of those or lie between them.
        limits: A pair (lower, upper) of values at which y sticks, with None for no limit. Runs there are censored.
        outliers: Set aside runs whose outputs are far from those nearby, and mark them in the model's `outliers`.
        related: Let the outputs, which are the last dimension of the batch, borrow from one another.
        seed: Of every random choice.
    """
    if not isinstance(outliers, bool | np.bool_):
        raise ValueError(f"outliers must be True or False; got {outliers!r}. To leave out runs yourself, use `mask`.")
    runs = Runs.of(x, y, mask, bounds, grad, noise, transform, limits)
    model = unfitted(runs, neighbours, outliers, seed, related=require_flag(related, "related"))
    model.fit()
    return model


def unfitted(
    given: Runs,
    neighbours: int | str | None = "auto",
    outliers: bool = False,
    seed: int = 0,
    policy: Policy = DEFAULT,
    related: bool = False,
) -> AverageModel:
    """The model that `emulate` fits."""
    given = given.replace(domain=replace(given.domain, tries_log=True))
    runs = Runs.of(**changes.subset(given, None))
    set_aside = torch.zeros_like(runs.mask)
    if outliers:
        prepared = prepare(runs, GPModel, policy)
        set_aside = outlying.find(prepared)
        runs = Runs.of(**changes.subset(given, ~set_aside)) if set_aside.any() else prepared
    choices: dict[str, Any] = {"neighbours": neighbours, "seed": seed}
    model: GuardedAverage | PooledAverage
    if related or runs.domain.fidelity is not None:
        runs = Runs.of(**changes.subset(runs, None))
        model = PooledAverage.of(runs, (RelatedOutputs if related else CheaperLevels).of(runs), policy, **choices)
    else:
        model = of_candidates(runs, policy, **choices)
    model.set_aside.copy_(set_aside)
    return model
