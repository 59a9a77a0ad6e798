"""Predictions at many points, each cut down to four quantiles, from which chances and expected gains have closed forms.

Each output is taken to be piecewise linear in a standard logistic variate z. That keeps the skew of a transform, and
gives tails whose logarithm still has a slope where the true probability would underflow.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchshp.models.surrogate import Surrogate
from torchshp.numerics.elementary import TINY

_NODES = (-4.0, -1.3, 1.3, 4.0)
_FARTHEST = 1e8


class Marginals(NamedTuple):
    quantiles: Tensor  # [m, k, 4], of k outputs at m points

    @classmethod
    def of(cls, model: Surrogate, x: Tensor) -> Self:
        quantiles = model.predict(x).quantile(x.new_tensor(_NODES).sigmoid())
        return cls(quantiles.reshape(len(_NODES), -1, len(x)).permute(2, 1, 0))

    def times(self, signs: Tensor) -> Self:
        """Of the first outputs, each times its sign."""
        return type(self)((self.quantiles[:, : len(signs)] * signs[:, None]).sort().values)

    @property
    def _slopes(self) -> Tensor:
        return (self.quantiles.diff() / self.quantiles.new_tensor(_NODES).diff()).clamp_min(TINY)

    def _z(self, values: Tensor) -> Tensor:
        """[..., m, k], for values [..., 1, k]."""
        steps = (values[..., None] - self.quantiles[..., :-1]) / self._slopes
        least = steps.new_tensor([-_FARTHEST, 0, 0])
        most = steps.new_tensor([_NODES[1] - _NODES[0], _NODES[2] - _NODES[1], _FARTHEST])
        return _NODES[0] + steps.clamp(least, most).sum(-1)

    def log_within(self, lower: Tensor, upper: Tensor) -> Tensor:
        """[m, k], the log probability of lying between limits [k]."""
        low, high = self._z(lower), self._z(upper)
        return logsigmoid(high) + logsigmoid(-low) + (-(low - high).expm1()).clamp_min(TINY).log()

    def excess(self, values: Tensor) -> Tensor:
        """[..., m, k], the mean of the positive part of each output less the values [..., 1, k]."""
        edges = torch.maximum(self._z(values)[..., None], values.new_tensor([*_NODES[:-1], torch.inf]))
        return (self.quantiles[..., 0] - values).clamp_min(0) - (self._slopes * softplus(-edges).diff()).sum(-1)
