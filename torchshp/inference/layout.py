"""θ as one vector for each member: its entries, which of them are free, and their prior."""

import math
from functools import cached_property

import gpytorch
import torch
from torch import Tensor

from torchshp.kernels.base import Values
from torchshp.kernels.detached import with_values
from torchshp.kernels.limits import Limits, raw_limits
from torchshp.kernels.priors import ExchangeablePrior, Raw
from torchshp.numerics.elementary import TINY

_WEAK_SD = 3.0  # Sets the scale of steps and draws for a parameter whose prior is the user's own.


class Layout:
    """The parameters of some GPyTorch modules, whose first dimensions are `batch_shape`, laid end to end."""

    def __init__(self, modules: dict[str, gpytorch.Module], batch_shape: torch.Size) -> None:
        self._root, self._members = _Priors(modules), batch_shape.numel()
        self._parameters = dict(self._root.named_parameters())
        self._shapes = {name: value.shape[len(batch_shape) :] for name, value in self._parameters.items()}
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        self._constraints = {name: self._root.constraint_for_parameter_name(name) for name in self._shapes}
        self.size = sum(self._sizes)
        ends = [sum(self._sizes[: i + 1]) for i in range(len(self._sizes))]
        self.slices = {
            name: slice(end - size, end) for name, size, end in zip(self._shapes, self._sizes, ends, strict=True)
        }

    @cached_property
    def _limits(self) -> Limits | None:
        """θ is unbounded. A raw parameter that has limits is a function of its entry, and any other is its entry."""
        lower, upper = [], []
        for name, shape in self._shapes.items():
            owner, _, own_name = name.rpartition(".")
            least, greatest = raw_limits(self._root.get_submodule(owner), own_name, shape)
            lower.append(least.flatten())
            upper.append(greatest.flatten())
        ends = torch.cat(lower).masked_fill(~self.free, -math.inf), torch.cat(upper).masked_fill(~self.free, math.inf)
        limits = Limits(*ends)
        return limits if limits.binding.any() else None

    def to_raw(self, theta: Tensor) -> Tensor:
        return theta if self._limits is None else self._limits.inside(theta)

    def from_raw(self, raw: Tensor) -> Tensor:
        return raw if self._limits is None else self._limits.unbounded(raw)

    def raw(self) -> Tensor:
        """The modules' present values, [B, P], with their graph."""
        return torch.cat([value.reshape(self._members, -1) for value in self._parameters.values()], -1)

    def pack(self) -> Tensor:
        """θ at the modules' present values."""
        return self.from_raw(self.raw())

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        parts = self.to_raw(theta).split(self._sizes, -1)
        return {
            name: part.view((*theta.shape[:-1], *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    @torch.no_grad()
    def assign(self, theta: Tensor) -> None:
        """Write [B, P] values into the modules."""
        raw = self.to_raw(theta)
        for name, value in self._parameters.items():
            value.copy_(raw[:, self.slices[name]].reshape(value.shape))

    def constrained(self, values: Values, name: str) -> Tensor:
        return self._constraints[name].transform(values[name])

    @torch.no_grad()
    def set_constrained(self, name: str, value: Tensor) -> None:
        constraint, word = self._constraints[name], name.rpartition("raw_")[2]
        if not ((value >= constraint.lower_bound) & (value < constraint.upper_bound)).all():
            limits = f"{float(constraint.lower_bound):g} and below {float(constraint.upper_bound):g}"
            raise ValueError(f"{word} must be at least {limits}; got {value.flatten().tolist()}.")
        self._parameters[name].copy_(constraint.inverse_transform(value).clamp_min(math.log(TINY)))

    def shared_with(self, other: "Layout") -> tuple[Tensor, Tensor]:
        """Positions here, and in `other`, of the parameters that have the same name and shape in both."""
        names = [name for name, shape in self._shapes.items() if other._shapes.get(name) == shape]
        own, theirs = (
            torch.tensor(
                [i for name in names for i in range(layout.size)[layout.slices[name]]], device=self.free.device
            )
            for layout in (self, other)
        )
        return own, theirs

    def entries(self, prefix: str, suffix: str) -> Tensor:
        """[P] marks of the free entries of the parameters with such a name."""
        marks = self._blank().bool()
        for name, value in self._parameters.items():
            marks[self.slices[name]] = value.requires_grad and name.startswith(prefix) and name.endswith(suffix)
        return marks

    def _blank(self) -> Tensor:
        return next(iter(self._parameters.values())).new_zeros(self.size)

    @cached_property
    def free(self) -> Tensor:
        return self.entries("", "")

    @cached_property
    def _quadratic_priors(self) -> dict[str, tuple[slice, ExchangeablePrior]]:
        """The priors that are normal in θ, by name, with the entries that each is on."""
        names = {id(value): name for name, value in self._parameters.items()}
        found = {}
        for name, module, prior, closure, _ in self._root.named_priors():
            if isinstance(prior, ExchangeablePrior) and isinstance(closure, Raw):
                where = self.slices[names[id(getattr(module, closure.name))]]
                if self._limits is None or not self._limits.binding[where].any():
                    found[name] = where, prior
        return found

    @cached_property
    def _normal(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and precision of the normal priors, and marks of the entries that have one."""
        mean = self._blank()
        precision = torch.diag(mean)
        for where, prior in self._quadratic_priors.values():
            mean[where], precision[where, where] = prior.loc, prior.precision
        return mean, precision, precision.diagonal() > 0

    def centre(self) -> Tensor:
        """[B, P]: the prior's mean for free entries that have a normal prior, and present values elsewhere."""
        mean, _, normal = self._normal
        return torch.where(normal & self.free, mean, self.pack().detach())

    @cached_property
    def precision(self) -> Tensor:
        """[P, P]: the prior's precision, made positive definite where there is no normal prior."""
        _, precision, normal = self._normal
        return precision + torch.diag((~normal).to(precision.dtype) / _WEAK_SD**2)

    @cached_property
    def _has_other_priors(self) -> bool:
        return any(name not in self._quadratic_priors for name, *_ in self._root.named_priors())

    def log_prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior [K], up to a constant, and its gradient."""
        mean, precision, _ = self._normal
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


class _Priors(gpytorch.Module):
    """Holds the modules."""

    def __init__(self, modules: dict[str, gpytorch.Module]) -> None:
        super().__init__()
        for name, module in modules.items():
            self.add_module(name, module)
