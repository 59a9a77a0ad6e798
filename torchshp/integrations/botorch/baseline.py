"""Joint samples whose first points are the same in every call, as the baseline of qLogNEI and qLogNEHVI is.

BoTorch keeps a baseline's Cholesky factor only for a Gaussian posterior, and hands any other model all the points
anew. So the baseline is recognised here, and each draw's factor is extended by the rows of the new points.
"""

from typing import Self

import torch
from torch import Tensor

from torchshp.integrations.botorch.mixture import Mixture
from torchshp.integrations.botorch.variates import Variates
from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY


def untracked_rows(X: Tensor) -> int:
    """How many leading points of X, [..., q, d], no gradient can be asked for: all, or those that `cat` put first."""
    if not (X.requires_grad and torch.is_grad_enabled()):
        return X.shape[-2]
    node = X.grad_fn
    if node is None or node.name() != "CatBackward0" or node.next_functions[0][0] is not None:
        return 0
    # The derivative of `cat` hands each part its own rows, so given their numbers it shows where each part lies.
    rows = torch.arange(X.shape[-2], dtype=X.dtype, device=X.device)[:, None].expand_as(X)
    parts = zip(node(rows), node.next_functions, strict=True)  # type: ignore[operator]
    return min((int(part.min()) for part, (parent, _) in parts if parent is not None and part.numel()), default=0)


class Baseline:
    """The points x, [..., a, d], with each draw's factor there."""

    def __init__(self, mixture: Mixture, x: Tensor) -> None:
        self.x = x.clone()
        self._mixture = mixture
        self._joint = mixture.joint(self.x)
        self._mean, covariance, _ = mixture.joint()(self.x)
        root = mixture.root(covariance)
        self._root = with_variances(root, covariance)
        self._inverse = linalg.invert_lower(root)
        self._last: tuple[Variates, Tensor] | None = None

    def __len__(self) -> int:
        return self.x.shape[-2]

    @classmethod
    def within(cls, mixture: Mixture, x: Tensor, untracked: int) -> Self | None:
        """That of the leading points which all the sets in x, [..., q, d], share, unless it would not pay."""
        if mixture.is_tracked or untracked == 0 or x.shape[-2] == 1:
            return None
        x = x.detach()
        first = x[(0,) * max(x.ndim - 2 - len(mixture.batch_shape), 0)]
        if torch.broadcast_shapes(first.shape[:-2], mixture.batch_shape) != mixture.batch_shape:
            return None
        is_shared = (x == first).all(-1).reshape(-1, x.shape[-2]).all(0)
        size = min(int(is_shared.cumprod(0).sum()), untracked)
        known = mixture.memo.get("baseline")
        if size == x.shape[-2]:  # With one set and no gradient, nothing marks the baseline's end.
            size = len(known) if known and len(known) < size and known.x.equal(first[..., : len(known), :]) else 0
        if size == 0:
            return None
        if known and known.x.equal(first[..., :size, :]):
            return known
        with torch.inference_mode(False), torch.no_grad():
            baseline = mixture.memo["baseline"] = cls(mixture, first[..., :size, :])
        return baseline

    def samples(self, variates: Variates) -> Tensor:
        """[S, ..., M, a], in the user's units."""
        last = self._last
        if last is None or last[0] is not variates:
            with torch.inference_mode(False):
                values = variates.values(self._mean, self._root)
                last = self._last = variates, self._mixture.draws.to_output(values.movedim(-2, 0))
        return last[1]

    def extended(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each draw's mean [..., M, D, m] at further points, and their rows [..., M, D, m, a + m] of its factor."""
        mean, covariance, between = self._joint(x)
        assert between is not None
        shared = torch.einsum("...ma,...ba->...mb", between, self._inverse)
        left = covariance - (shared[..., None, :] * shared[..., None, :, :]).sum(-1)
        return mean, with_variances(torch.cat([shared, self._mixture.root(left)], -1), covariance)


def with_variances(rows: Tensor, covariance: Tensor) -> Tensor:
    """Rows of a factor, scaled back: where a prediction is all but exact, jitter is a large part of its variance."""
    with torch.no_grad():
        ratio = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(TINY) / rows.square().sum(-1)
    return rows * ratio.sqrt()[..., None]
