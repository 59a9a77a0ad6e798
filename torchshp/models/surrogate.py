"""What validation, design, analysis, the plots and the adapters ask of a model. A class of your own will do."""

from typing import Any, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.space.space import Space


@runtime_checkable
class Surrogate(Protocol):
    """A fitted model of a simulator."""

    @property
    def space(self) -> Space:
        """The inputs."""

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """One for each entry of the batch's last dimension, or one for the whole batch, if they have names."""

    @property
    def batch_shape(self) -> torch.Size:
        """That of the independent members."""

    @property
    def x(self) -> Tensor:
        """The runs' inputs, [..., n, d], in float64."""

    @property
    def y(self) -> Tensor:
        """Their outputs, [..., n]."""

    @property
    def mask(self) -> Tensor:
        """[..., n], true where a run counts."""

    def predict(self, x_new: ArrayLike, *, noisy: bool = False) -> Any:
        """The predictive distribution at points [..., m, d]: of the function, or with `noisy` of a new run."""

    def draws(self, count: int | None = None, *, noisy: bool = False, seed: int = 0) -> Any:
        """The `Draws` whose mixture that is: all of them, or `count` of equal weight."""


@runtime_checkable
class Refittable(Surrogate, Protocol):
    """A surrogate that can be fitted to other runs, as cross-validation and the adaptive loop need."""

    @property
    def is_fitted(self) -> bool:
        """Whether its parameters have left their starting values."""

    def fit(self, *, warm_start: bool = False) -> Any:
        """Estimate the parameters, from scratch or from their present values."""

    def subset(self, mask: ArrayLike | None = None) -> Self:
        """A new, unfitted model of the runs that `mask`, [..., n], marks. Leading dimensions broadcast."""

    def condition(self, x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None) -> Self:
        """A new model with those runs added, and the parameters kept."""

    def select(self, key: Any) -> Surrogate:
        """One output, by name or position, or the members that a tuple indexes."""
