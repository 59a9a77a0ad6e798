"""The default emulator."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.models.auto.policy import Policy
from torchshp.models.average import AverageModel
from torchshp.models.gp import GPModel
from torchshp.models.guarded import GuardedAverage
from torchshp.models.prepare import outliers as outlying
from torchshp.models.prepare.preparation import prepare
from torchshp.models.process import Process
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import encode
from torchshp.models.shp import SHPModel
from torchshp.trends import Trend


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
    seed: int = 0,
) -> AverageModel:
    """Fit a few structures, with their parameters' uncertainty, and return their weighted average.

    Which structures those are may change between releases. A saved model keeps its own.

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
        transform: The scale on which y is modelled: "identity", "log" or "logit". "auto" takes a transform for each
            member whose held-out runs it predicts clearly better.
        limits: A pair (lower, upper) of values at which y sticks, with None for no limit. Runs there are censored.
        outliers: Set aside runs whose outputs are wildly unlike those nearby, and mark them in the model's `outliers`.
        seed: Of every random choice.
    """
    if not isinstance(outliers, bool | np.bool_):
        raise ValueError(f"outliers must be True or False; got {outliers!r}. To leave out runs yourself, use `mask`.")
    model = unfitted(Runs.of(x, y, mask, bounds, grad, noise, transform, limits), neighbours, outliers, seed)
    model.fit()
    return model


def unfitted(given: Runs, neighbours: int | str | None = "auto", outliers: bool = False, seed: int = 0) -> AverageModel:
    """The model that `emulate` fits."""
    given = given.replace(domain=replace(given.domain, tries_log=True))
    runs = _prepared(given, given.mask)
    set_aside = outlying.find(runs) if outliers else torch.zeros_like(runs.mask)
    if set_aside.any():
        runs = _prepared(given, ~set_aside)
    shared = runs.arguments() | {"neighbours": neighbours, "seed": seed}
    models, odds = zip(*_structures(runs, shared), strict=True)
    model = GuardedAverage(models, odds=odds, policy=Policy())
    model.set_aside.copy_(set_aside)
    return model


def _prepared(runs: Runs, mask: Tensor) -> Runs:
    return prepare(Runs.of(**changes.subset(runs, mask)), GPModel)


def _structures(runs: Runs, shared: dict[str, Any]) -> list[tuple[Process, float]]:
    """Each with its prior odds, which count where the runs say little."""
    # An SHP cannot take both gradients and noise.
    volatile = GPModel if runs.grad is not None and runs.has_variances else SHPModel
    # With noise it needs a factor for each draw, and its volatility can pose as the mean. So only one is tried.
    seldom = GPModel if runs.has_variances else SHPModel
    topology = runs.domain.topology
    encoded = encode(runs, Trend("constant", topology))
    has_runs_to_spare = encoded.observations.df[encoded.usable].min() >= runs.inputs + len(topology.circles) + 3
    several = runs.inputs > 1
    # With one input a learnt projection is only another warp, so a model that never takes wiggles for noise stands in.
    last = (
        GPModel(**shared, kernel="gaussian", additive=True, warp="hidden") if several else seldom(**shared, nugget=1e-9)
    )
    if runs.noise.varies:  # Noise hides a front, so a rough model of its own has more to offer.
        rough = GPModel(**shared, kernel="matern32", warp=True, additive=several), 3.0
    else:  # A kink or front across the inputs, which few runs suggest far more often than there is one.
        rough = GPModel(**shared, warp="hidden"), 0.25
    return [
        # Smooth, and then rougher, with a lengthscale that varies along each input.
        (seldom(**shared, kernel="gaussian", warp=True, additive=several), 3.0),
        (volatile(**shared, warp=True, additive=several), 3.0),
        # Nearly linear, perhaps with glitches. The trend needs a few runs to spare.
        (seldom(**shared, trend="linear" if has_runs_to_spare else "constant"), 1.0),
        rough,
        # A smooth ridge.
        (last, 3.0),
    ]
