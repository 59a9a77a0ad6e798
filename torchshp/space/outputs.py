"""The scale on which an output is modelled, and the limits at which it sticks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.numerics import jit
from torchshp.numerics.batch import Rows
from torchshp.space.learnt import LearntTransform

TRANSFORMS = ("identity", "log", "logit")
IDENTITY, LOG, LOGIT, LEARNT = range(4)
LARGEST_EXPONENT = 300.0  # The square of its exponential is still finite.
_SINGLE_PRECISION = 2e-7
_DECADES = 30.0
_NEEDS = {LOG: "above 0", LOGIT: "strictly between 0 and 1"}


@dataclass
class OutputScale(Rows):
    """The output y is g(z), held between two limits, where z is what the kriging sees. Values are [B, ...]."""

    code: Tensor  # [B], a position in TRANSFORMS, or LEARNT
    lower: Tensor  # [B], in the units of y, or −∞
    upper: Tensor  # [B]
    learnt: Tensor | None = None  # [B, 7], the fields of a `LearntTransform`, if any member has one

    def _against(self, like: Tensor) -> tuple[Tensor, ...]:
        return tuple(t.view(-1, *[1] * (like.ndim - 1)) for t in (self.code, self.lower, self.upper))

    def _or_learnt(self, method: Callable[[LearntTransform, Tensor], Tensor], given: Tensor, fixed: Tensor) -> Tensor:
        if self.learnt is None:
            return fixed
        transform = LearntTransform(*self.learnt.view(len(self.learnt), *[1] * (given.ndim - 1), -1).unbind(-1))
        return torch.where(self._against(given)[0] == LEARNT, method(transform, given), fixed)

    def names(self) -> list[str]:
        """Of each member's transform."""
        learnt = self.code[:, None] if self.learnt is None else self.learnt
        codes = zip(self.code.tolist(), learnt.cpu(), strict=True)
        return [LearntTransform(*own).name() if code == LEARNT else TRANSFORMS[code] for code, own in codes]

    def to_working(self, y: Tensor) -> Tensor:
        """z, which is infinite where y is at or beyond an end of what g can give."""
        code = self._against(y)[0]
        positive = y.masked_fill((code != LOG) & (code != LOGIT), 1).clamp_min(0)
        rest = (1 - y).masked_fill(code != LOGIT, 1).clamp_min(0)
        fixed = torch.where(code == IDENTITY, y, positive.log() - rest.log())
        return self._or_learnt(LearntTransform.to_working, y, fixed)

    def unlimited(self, z: Tensor) -> Tensor:
        """g(z)."""
        code = self._against(z)[0]
        y = z
        if jit.is_traced() or ((self.code == LOG) | (self.code == LOGIT)).any():
            held = z.clamp(-2 * LARGEST_EXPONENT, LARGEST_EXPONENT)
            y = torch.where(code == LOGIT, z.sigmoid(), torch.where(code == LOG, held.exp(), z))
        return self._or_learnt(LearntTransform.to_output, z, y)

    def to_output(self, z: Tensor) -> Tensor:
        return self.unlimited(z).clamp(*self._against(z)[1:])

    def slope(self, y: Tensor) -> Tensor:
        """g′, where g is y."""
        code = self._against(y)[0]
        fixed = torch.where(code == IDENTITY, 1, y * torch.where(code == LOGIT, 1 - y, 1))
        return self._or_learnt(LearntTransform.slope, y, fixed)

    def side(self, y: Tensor) -> Tensor:
        """−1 where y is at the lower limit, 1 where it is at the upper, and otherwise 0."""
        at_lower, at_upper = (
            ((y - limit).abs() <= _SINGLE_PRECISION * limit.abs()) & limit.isfinite() for limit in self._against(y)[1:]
        )
        return at_upper.to(y.dtype) - at_lower.to(y.dtype)


@dataclass(frozen=True)
class Response:
    """The outputs' names, and the scale that was asked of them. It goes where `transform` does."""

    transform: str = "identity"  # or "auto"
    limits: Tensor | None = None  # [..., 1, 2]
    code: Tensor | None = None  # [..., 1, 1]: what "auto" chose
    names: tuple[str, ...] | None = None
    learnt: Tensor | None = None  # [..., 1, 7]: the transform that it learnt

    @classmethod
    def of(cls, transform: Any, limits: Any, device: torch.device, names: tuple[str, ...] | None) -> "Response":
        if isinstance(transform, Response):
            return transform
        if not isinstance(transform, str) or transform not in ("auto", *TRANSFORMS):
            raise ValueError(f'Unknown transform {transform!r}. Use "auto", "identity", "log" or "logit".')
        return cls(transform, None if limits is None else _as_limits(limits, device), names=names)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With `function` applied to each tensor, whose last two dimensions it must leave alone."""
        changed: dict[str, Any] = {name: function(each) for name, each in vars(self).items() if torch.is_tensor(each)}
        return replace(self, **changed)

    def reopened(self) -> Self:
        """With the choice of "auto" still to be made."""
        return replace(self, code=None, learnt=None)

    def scale(self, y: Tensor) -> OutputScale:
        """For the outputs [B, n]."""
        asked = TRANSFORMS.index(self.transform) if self.transform in TRANSFORMS else IDENTITY
        code = torch.full_like(y[:, 0], asked, dtype=torch.long) if self.code is None else self.code.reshape(-1)
        limits = y.new_tensor([-torch.inf, torch.inf]) if self.limits is None else self.limits.reshape(-1, 2)
        learnt = None if self.learnt is None else self.learnt.reshape(len(y), -1)
        lower, upper = limits.expand(len(y), 2).unbind(-1)
        return OutputScale(code, lower, upper, learnt)


def _as_limits(limits: Any, device: torch.device) -> Tensor:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(
            f"limits must be a pair (lower, upper) with None for no limit, as in (0, None); got {limits!r}."
        )
    lower, upper = (
        data.as_tensor(sign * torch.inf if end is None else end, "A limit", device).detach()
        for sign, end in zip((-1, 1), limits, strict=True)
    )
    shape = data.broadcast(the_lower_limit=lower.shape, the_upper_limit=upper.shape)
    if not (lower < upper).all():
        raise ValueError(f"The lower limit must be a number below the upper; got {limits!r}.")
    return torch.stack([lower.expand(shape), upper.expand(shape)], -1)[..., None, :]


def spans_decades(y: Tensor) -> Tensor:
    """[...]: whether outputs [..., n] are all positive, and most lie far apart as ratios. NaN marks a missing one."""
    low, high = y.nanquantile(y.new_tensor([0.1, 0.9]), -1)
    return ~(y <= 0).any(-1) & (high > _DECADES * low)


def require_possible(scale: OutputScale, y: Tensor, mask: Tensor) -> None:
    """Refuse outputs [..., n] that lie beyond a limit, or that their transform cannot take."""
    flat = y.reshape(len(scale.code), -1)
    is_beyond = ((flat < scale.lower[:, None]) | (flat > scale.upper[:, None])) & (scale.side(flat) == 0)
    if (wrong := is_beyond.view(y.shape) & mask).any():
        raise ValueError(
            f"y{wrong.nonzero()[0].tolist()} is {y[wrong][0].item():g}, which is beyond the limits. Correct the "
            "limits, or clip y to them if that is only rounding."
        )
    if (wrong := ~scale.to_working(flat).isfinite().view(y.shape) & mask).any():
        code = LOGIT if scale.code[wrong.view(flat.shape).any(-1)][0] == LOGIT else LOG
        raise ValueError(
            f"y{wrong.nonzero()[0].tolist()} is {y[wrong][0].item():g}, and the {TRANSFORMS[code]} transform needs "
            f"outputs {_NEEDS[code]}. For an output that reaches its limit, give the limits and no transform."
        )
