"""What the library's own models know of their runs beyond the `Surrogate` protocol, and its default for any other."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.models.auto import trust
from torchshp.models.prepare import outliers
from torchshp.models.runs import Runs, changes, encoded
from torchshp.models.surrogate import Surrogate
from torchshp.space.domain import Domain


class Sites(NamedTuple):
    """The runs, with replicates that were merged as one."""

    x: Tensor
    y: Tensor
    mask: Tensor


class Traits:
    """Another model is taken to have no noise and no transform, and the inputs of its `space`.

    Attributes:
        domain: The kinds, scales and bounds of the inputs.
        noise: Its kind, and any variances that were given.
    """

    def __init__(self, model: Surrogate) -> None:
        runs = getattr(model, "runs", None)
        if not isinstance(runs, Runs):
            if not isinstance(model, Surrogate):
                raise TypeError(f"Expected a fitted model, such as torchshp.emulate(x, y); got {type(model).__name__}.")
            runs = Runs.of(model.x, model.y, model.mask, Domain.of(model.space))
        self._runs = runs
        self._model: Any = model
        self.domain = runs.domain
        self.noise = runs.noise

    @property
    def sites(self) -> Sites:
        merged = self._runs.merged
        return Sites(merged.x, merged.y, merged.mask)

    @property
    def grad(self) -> Tensor | None:
        return self._runs.grad

    @property
    def is_mapped(self) -> bool:
        """Whether any output has a transform or a limit."""
        return self._runs.is_mapped

    @property
    def working_y(self) -> Tensor:
        """[..., s]: the outputs of the sites on the scale on which they are modelled."""
        return self._runs.shaped(encoded.working(self._runs).y)

    @property
    def usable(self) -> Tensor:
        """[...], false for a member that could not be fitted."""
        return getattr(self._model, "usable", self._runs.mask.any(-1))

    @property
    def set_aside(self) -> Tensor:
        """[..., n], true for the outliers that the model left out."""
        return getattr(self._model, "outliers", torch.zeros_like(self._runs.mask))

    @property
    def error_size(self) -> tuple[float, float] | None:
        """The mean and standard deviation of the log of the factor by which the size of its error is uncertain."""
        policy = getattr(self._model, "policy", None)
        return policy and (policy.log_error_mean, policy.log_error_sd)

    def suspected_outliers(self) -> Tensor:
        """[..., n]. This takes a few fits."""
        return outliers.suspects(self._runs)

    def is_beyond_checking(self) -> Tensor:
        """[...]: whether held-out runs say little of new points, because those lie so much further from the others."""
        runs = self._runs
        return runs.shaped(trust.is_beyond_checking(encoded.ordered_x(runs), runs.flat(runs.merged.mask)))

    def more_runs(self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor, Tensor]:
        """Other runs of the simulator, checked, with their inputs and outputs matched by name."""
        return changes.more(self._runs, x, y, mask)[:3]
