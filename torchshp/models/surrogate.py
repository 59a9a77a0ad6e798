"""What validation, design, analysis, the plots and the adapters ask of a model. A class of your own will do."""

from abc import abstractmethod
from typing import Any, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.models.results.draws import Draws
from torchshp.space.space import Space


@runtime_checkable
class Surrogate(Protocol):
    """A fitted model of a simulator. A subclass sets `space`, `x` and `y`, and defines `draws`."""

    @property
    def space(self) -> Space:
        """The inputs."""
        raise _not_set(self, "space")

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """One for each entry of the batch's last dimension, or one for the whole batch, if they have names."""
        return None

    @property
    def batch_shape(self) -> torch.Size:
        """That of the independent members."""
        return self.y.shape[:-1]

    @property
    def x(self) -> Tensor:
        """The runs' inputs, [..., n, d], in float64, with the leading dimensions of the batch."""
        raise _not_set(self, "x")

    @property
    def y(self) -> Tensor:
        """Their outputs, [..., n]."""
        raise _not_set(self, "y")

    @property
    def mask(self) -> Tensor:
        """[..., n], true where a run counts."""
        return self.y.isfinite()

    def predict(self, x_new: ArrayLike, *, noisy: bool = False) -> Any:
        """The predictive distribution at points [..., m, d]: of the function, or with `noisy` of a new run."""
        return self.draws(noisy=noisy).predict(x_new)

    @abstractmethod
    def draws(self, count: int | None = None, *, noisy: bool = False, seed: int = 0) -> Draws:
        """The processes whose mixture that is: all of them, or `count` of equal weight. A single one stands alone."""


@runtime_checkable
class Refittable(Surrogate, Protocol):
    """A surrogate that can be fitted to other runs, as cross-validation and the adaptive loop need."""

    @property
    def is_fitted(self) -> bool:
        """Whether its parameters have left their starting values."""
        return False

    @abstractmethod
    def fit(self, *, warm_start: bool = False) -> Any:
        """Estimate the parameters, from scratch or from their present values."""

    @abstractmethod
    def subset(self, mask: ArrayLike | None = None) -> Self:
        """A new, unfitted model of the runs that `mask`, [..., n], marks. Leading dimensions broadcast."""

    @abstractmethod
    def condition(self, x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None) -> Self:
        """A new model with those runs added, and the parameters kept."""

    @abstractmethod
    def select(self, key: Any) -> Surrogate:
        """One output, by name or position, or the members that a tuple indexes."""


def _not_set(model: Any, name: str) -> AttributeError:
    return AttributeError(f"{type(model).__name__} has no `{name}`. Set it in the constructor.")


class _Default:
    """A property that gives way to an instance's own attribute, so that a subclass can write `self.x = x`."""

    def __init__(self, default: property) -> None:
        self._default = default

    def __get__(self, instance: Any, owner: type) -> Any:
        return self._default.__get__(instance, owner)


for _protocol in (Surrogate, Refittable):
    for _name, _member in list(vars(_protocol).items()):
        if isinstance(_member, property):
            setattr(_protocol, _name, _Default(_member))
