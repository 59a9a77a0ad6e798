"""θ as one vector for each member: its entries, which of them are free, and their prior."""

import math
from functools import cached_property
from itertools import accumulate
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp.kernels.detached import with_values
from torchshp.kernels.limits import Limits, raw_limits
from torchshp.kernels.priors import ExchangeablePrior, Raw
from torchshp.kernels.values import Values
from torchshp.numerics import linalg

_WEAK_SD = 3.0  # Sets the scale of steps and draws for a parameter whose prior is the user's own.


class Layout:
    """The parameters of some GPyTorch modules, laid end to end. It reads the modules' form, and never changes them.

    θ is unbounded. A raw parameter that has limits is a function of its entry of θ, and any other is its entry.

    Args:
        modules: By name.
        batch_dimensions: How many leading dimensions of each parameter belong to the batch.
    """

    def __init__(self, modules: dict[str, gpytorch.Module], batch_dimensions: int) -> None:
        self._modules = modules
        self._batch_dimensions = batch_dimensions
        self._root = gpytorch.Module()
        for name, module in modules.items():
            self._root.add_module(name, module)
        self.parameters: dict[str, Tensor] = dict(self._root.named_parameters())
        self.constraints = {name: self._root.constraint_for_parameter_name(name) for name in self.parameters}
        self._shapes = {name: value.shape[batch_dimensions:] for name, value in self.parameters.items()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self.size = sum(self._sizes)
        places = zip(self._shapes, self._sizes, accumulate(self._sizes), strict=True)
        self.slices = {name: slice(end - size, end) for name, size, end in places}
        self.free = self.entries("", "")

    def without(self, module: str) -> "Layout":
        return Layout({name: each for name, each in self._modules.items() if name != module}, self._batch_dimensions)

    def entries(self, prefix: str, suffix: str) -> Tensor:
        """[P] marks of the free entries of the parameters with such a name."""
        marks = []
        for (name, value), size in zip(self.parameters.items(), self._sizes, strict=True):
            marks += [value.requires_grad and name.startswith(prefix) and name.endswith(suffix)] * size
        return torch.tensor(marks, device=value.device)

    def among_free(self, matrix: Tensor) -> Tensor:
        """Matrices [..., P, P] with the identity's rows and columns for the entries that are not free."""
        if all(value.requires_grad for value in self.parameters.values()):
            return matrix
        return torch.where(self.free & self.free[:, None], matrix, linalg.identity(matrix))

    def _zeros(self) -> Tensor:
        return next(iter(self.parameters.values())).new_zeros(self.size)

    @cached_property
    def _priors(self) -> list[tuple[str, Any, Any, Any, Any]]:
        return list(self._root.named_priors())

    @cached_property
    def _limits(self) -> Limits | None:
        are_enforced = all(constraint is None or constraint.enforced for constraint in self.constraints.values())
        if are_enforced and all(isinstance(prior, ExchangeablePrior) for _, _, prior, _, _ in self._priors):
            return None
        ends = []
        for name, shape in self._shapes.items():
            owner, _, own_name = name.rpartition(".")
            ends.append(torch.stack(raw_limits(self._root.get_submodule(owner), own_name, shape)).view(2, -1))
        lower, upper = torch.cat(ends, -1)
        limits = Limits(lower.masked_fill(~self.free, -math.inf), upper.masked_fill(~self.free, math.inf))
        return limits if limits.binding.any() else None

    def to_raw(self, theta: Tensor) -> Tensor:
        return theta if self._limits is None else self._limits.inside(theta)

    def from_raw(self, raw: Tensor) -> Tensor:
        return raw if self._limits is None else self._limits.unbounded(raw)

    def present(self) -> Tensor:
        """The modules' raw values, [B, P], with their graph."""
        pairs = zip(self.parameters.values(), self._sizes, strict=True)
        return torch.cat([value.reshape(-1, size) for value, size in pairs], -1)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """The raw parameters, by name."""
        parts = zip(self._shapes.items(), self.to_raw(theta).split(self._sizes, -1), strict=True)
        return {name: part.view(theta.shape[:-1] + shape) for (name, shape), part in parts}

    def constrained(self, values: Values, name: str) -> Tensor:
        return self.constraints[name].transform(values[name])

    @cached_property
    def _quadratic_priors(self) -> dict[str, tuple[slice, ExchangeablePrior]]:
        """The priors that are normal in θ, by name, with the entries that each is on."""
        names = {id(value): name for name, value in self.parameters.items()}
        found = {}
        for name, module, prior, closure, _ in self._priors:
            if isinstance(prior, ExchangeablePrior) and isinstance(closure, Raw):
                where = self.slices[names[id(getattr(module, closure.name))]]
                if self._limits is None or not self._limits.binding[where].any():
                    found[name] = where, prior
        return found

    @cached_property
    def normal_prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and precision of the normal priors, and marks of the entries that have one."""
        mean = self._zeros()
        precision = torch.diag(mean)
        for where, prior in self._quadratic_priors.values():
            mean[where] = prior.loc
            precision[where, where] = prior.precision
        return mean, precision, precision.diagonal() > 0

    def centre(self, theta: Tensor) -> Tensor:
        """`theta` with the prior's mean in the free entries that have a normal prior."""
        mean, _, is_normal = self.normal_prior
        return torch.where(is_normal & self.free, mean, theta)

    @cached_property
    def precision(self) -> Tensor:
        """[P, P]: the prior's precision, made positive definite where there is no normal prior."""
        _, precision, is_normal = self.normal_prior
        return precision + torch.diag((~is_normal).to(precision.dtype) / _WEAK_SD**2)

    @cached_property
    def metric(self) -> Tensor:
        """[P, P], in which a search measures its steps."""
        return self.among_free(self.precision)

    @cached_property
    def _has_other_priors(self) -> bool:
        return any(name not in self._quadratic_priors for name, *_ in self._priors)

    @cached_property
    def is_as_built(self) -> bool:
        """Whether it has the library's own priors and constraints: logarithms, and a logit for τ."""
        probe = self._zeros().new_tensor([-0.7, 0.4])
        for name, constraint in self.constraints.items():
            if constraint is not None:
                expected = constraint.upper_bound * probe.sigmoid() if name == "latent.raw_tau" else probe.exp()
                if constraint.lower_bound.numel() > 1 or not torch.equal(constraint.transform(probe), expected):
                    return False
        return self._limits is None and not self._has_other_priors

    def log_prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior [K], up to a constant, and its gradient."""
        mean, precision, _ = self.normal_prior
        gradient = ((mean - theta)[:, None] * precision).sum(-1)
        value = ((theta - mean) * gradient).sum(-1) / 2
        if not self._has_other_priors:
            return value, gradient
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            root = with_values(self._root, self.unpack(theta), theta.shape[:1])
            other = 0 * theta.sum(-1)  # A flat prior would otherwise leave no graph.
            for name, module, prior, closure, _ in root.named_priors():
                if name not in self._quadratic_priors:
                    other = other + prior.log_prob(closure(module)).reshape(len(theta), -1).sum(-1)
            return value + other.detach(), gradient + torch.autograd.grad(other.sum(), theta)[0]
