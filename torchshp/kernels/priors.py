"""Normal priors on raw parameters. A fit joins them into one quadratic form."""

import math
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor


class ExchangeablePrior(gpytorch.priors.Prior):
    """A normal prior on `size` numbers: their mean has standard deviation `sd`, and each strays from it by `spread`."""

    loc: Tensor
    precision: Tensor

    def __init__(self, loc: Tensor, sd: float, spread: float) -> None:
        torch.nn.Module.__init__(self)
        self.register_buffer("loc", loc)
        self.register_buffer("precision", self._precision(sd, spread))
        self._batch_shape = torch.Size()
        self._event_shape = loc.shape
        self._validate_args = False

    def _precision(self, sd: float, spread: float) -> Tensor:
        size = len(self.loc)
        average = self.loc.new_full((size, size), 1 / size)
        contrast = torch.ones_like(self.loc).diag() - average
        return average / (size * sd**2) + contrast / spread**2

    def move(self, centre: float, sd: float, spread: float) -> None:
        """Become another prior of the same size."""
        self.loc.fill_(centre)
        self.precision.copy_(self._precision(sd, spread))

    def log_prob(self, x: Tensor) -> Tensor:
        offset = x - self.loc
        constant = torch.logdet(self.precision) - len(self.loc) * math.log(2 * math.pi)
        return (constant - ((offset @ self.precision) * offset).sum(-1)) / 2

    def __repr__(self) -> str:
        return f"ExchangeablePrior(size={len(self.loc)})"


@dataclass(frozen=True)
class Raw:
    """A prior's closure that can be pickled: the raw parameter `name`, flat beyond its batch dimensions."""

    name: str
    size: int
    trailing: int

    def __call__(self, module: torch.nn.Module) -> Tensor:
        value = getattr(module, self.name)
        return value.reshape(*value.shape[: value.ndim - self.trailing], self.size)


def register_normal(
    module: gpytorch.Module, name: str, trailing: int, loc: float | Tensor, sd: float, spread: float | None = None
) -> None:
    """Put a normal prior on a raw parameter whose last `trailing` dimensions belong to one member.

    Without `spread` its entries are independent, each with standard deviation `sd`.
    """
    value = getattr(module, name)
    size = math.prod(value.shape[value.ndim - trailing :])
    centre = value.new_zeros(size) + loc
    prior = ExchangeablePrior(centre, *((sd / math.sqrt(size), sd) if spread is None else (sd, spread)))
    module.register_prior(name.removeprefix("raw_") + "_prior", prior, Raw(name, size, trailing))


def register_lengthscale(kernel: gpytorch.Module, inputs: int, sd: float, spread: float) -> None:
    """The default prior of log lengthscales on the unit cube, whose typical distance grows as √d."""
    register_normal(kernel, "raw_lengthscale", 2, math.log(0.5 * math.sqrt(inputs)), sd, spread)
