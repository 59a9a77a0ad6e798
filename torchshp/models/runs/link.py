"""The link from a model's own copies of its runs to the tensors that autograd is tracking."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.runs.prepared import Runs
from torchshp.space import reading
from torchshp.space.encoding import span


@dataclass(frozen=True)
class Link:
    """The x and y that a model was given, or None for one that needs no gradient."""

    x: Tensor | None
    y: Tensor | None
    versions: tuple[int, ...]
    sets_bounds: bool  # The model's bounds are the range of this x, and move with it.

    @classmethod
    def of(cls, x: ArrayLike, y: ArrayLike, *, sets_bounds: bool) -> "Link | None":
        x, y = _if_tracked(x), _if_tracked(y)
        return None if x is None and y is None else cls(x, y, _versions(x, y), sets_bounds)

    @property
    def is_intact(self) -> bool:
        """Whether the tensors still hold the model's runs, and a backward pass could still go through them."""
        is_spent = any(each is not None and _is_freed(each.grad_fn) for each in (self.x, self.y))
        return _versions(self.x, self.y) == self.versions and not is_spent

    def attach(self, runs: Runs) -> Runs:
        """The model's own runs, with the derivatives of the originals where a run counts."""
        # A run that does not count may hold NaN, which would spread through the derivatives.
        mask = runs.mask
        greatest = span(runs.y[..., None], mask)[..., 1, :].nan_to_num(0.5, 0.5, 0.5)
        x = runs.domain.filled(runs.x)
        y = torch.where(mask, runs.y, greatest)
        if self.x is not None:
            x = _with_derivative(x, self.x[:, None] if self.x.ndim == 1 else self.x, mask[..., None])
        if self.y is not None:
            y = _with_derivative(y, self.y[:, 0] if self.y.ndim > y.ndim else self.y, mask)
        domain = reading.over_runs(runs.domain, x, mask) if self.sets_bounds else runs.domain
        return runs.replace(x=x, y=y, domain=domain)


def _if_tracked(value: ArrayLike) -> Tensor | None:
    items = value if isinstance(value, list | tuple) else [value]
    if not any(isinstance(item, Tensor) and item.requires_grad for item in items):
        return None
    return value if isinstance(value, Tensor) else data.as_tensor(value, "The runs")


def _versions(*tensors: Tensor | None) -> tuple[int, ...]:
    return tuple(each._version for each in tensors if each is not None)  # noqa: SLF001 (it counts changes in place)


def _with_derivative(copy: Tensor, original: Tensor, counts: Tensor) -> Tensor:
    original = original.to(copy)
    return copy + torch.where(counts, original - original.detach(), 0)


def _is_freed(root: Any) -> bool:
    """Whether a backward pass has released a graph, to judge by the nearest tensor that one of its nodes saved."""
    nodes = deque([root])
    seen = set()
    while nodes:
        node = nodes.popleft()
        if node is None or node in seen:
            continue
        seen.add(node)
        try:
            saved = [getattr(node, name) for name in dir(node) if name.startswith(("_saved_", "saved_tensors"))]
        except RuntimeError:
            return True
        if any(isinstance(each, Tensor) for each in saved):
            return False
        nodes.extend(parent for parent, _ in node.next_functions)
    return False
