"""Limits on raw parameters that no transform enforces: those of a constraint with `transform=None`, and a prior's."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchshp.kernels.detached import with_values
from torchshp.kernels.priors import ExchangeablePrior

_MARGIN = 1e-9  # Rounding must not put a value on the end of a support, where the density can be zero.


def raw_limits(module: torch.nn.Module, name: str, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The least and greatest value, each of that shape, that the module's raw parameter `name` may take."""
    like = getattr(module, name).detach()
    lower = like.new_full(shape, -math.inf)
    upper = like.new_full(shape, math.inf)
    constraint = getattr(module, name + "_constraint", None)
    for support in _supports(module, name):
        lower = lower.maximum(torch.as_tensor(getattr(support, "lower_bound", -math.inf)).to(like))
        upper = upper.minimum(torch.as_tensor(getattr(support, "upper_bound", math.inf)).to(like))
    if constraint is None:
        return lower, upper
    if not constraint.enforced:
        return lower.maximum(constraint.lower_bound), upper.minimum(constraint.upper_bound)
    return (
        torch.where(lower > constraint.lower_bound, constraint.inverse_transform(lower), -math.inf),
        torch.where(upper < constraint.upper_bound, constraint.inverse_transform(upper), math.inf),
    )


def _supports(module: Any, name: str) -> Iterator[object]:
    """The supports of the priors that are on the parameter's own value, and not on some function of it."""
    if all(isinstance(prior, ExchangeablePrior) for _, _, prior, _, _ in module.named_priors()):
        return
    constraint = getattr(module, name + "_constraint", None)
    # A value that no other parameter has shows which closures return this one.
    raw = getattr(module, name).detach() + 0.318309886
    value = raw if constraint is None else constraint.transform(raw)
    probe = with_values(module, {name: raw}, torch.Size())
    for _, owner, prior, closure, _ in probe.named_priors():
        if owner is not probe or vars(prior).get("_transform") is not None:
            continue
        seen = closure(probe)
        if seen.shape == value.shape and torch.equal(seen, value):
            with contextlib.suppress(NotImplementedError):  # Not every prior states one.
                yield prior.support


class Limits:
    """The smooth map from the whole line onto the inside of each entry's limits, which may be infinite."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self._has_lower = lower.isfinite()
        self._has_upper = upper.isfinite()
        self._has_both = self._has_lower & self._has_upper
        self.binding = self._has_lower | self._has_upper
        self._lower = (lower + _MARGIN * lower.abs()).masked_fill(~self._has_lower, 0)
        self._upper = (upper - _MARGIN * upper.abs()).masked_fill(~self._has_upper, 0)
        self._width = (self._upper - self._lower).masked_fill(~self._has_both, 1)

    def inside(self, unbounded: Tensor) -> Tensor:
        distance = unbounded.clamp_max(300).exp()
        value = torch.where(self._has_lower, self._lower + distance, self._upper - distance)
        value = torch.where(self._has_both, self._lower + self._width * unbounded.sigmoid(), value)
        return torch.where(self.binding, value, unbounded)

    def unbounded(self, inside: Tensor) -> Tensor:
        """The inverse of `inside`. A value beyond a limit is taken to lie just within it."""
        distance = torch.where(self._has_lower, inside - self._lower, self._upper - inside) / self._width
        value = torch.where(self._has_both, distance.logit(1e-12), distance.clamp_min(1e-12).log())
        return torch.where(self.binding, value, inside)

    def start(self, value: Tensor) -> Tensor:
        """`value` where it is inside the limits, and elsewhere a point that is well inside."""
        outside = (self._has_lower & (value <= self._lower)) | (self._has_upper & (value >= self._upper))
        return torch.where(outside, self.inside(torch.zeros_like(value)), value)
