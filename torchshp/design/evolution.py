"""Differential evolution over the runs that can be made. It needs no gradient, so it takes every kind of input."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp.design import region
from torchshp.design.region import Feasible
from torchshp.numerics.elementary import Random
from torchshp.space.domain import Domain

Merit = Callable[[Tensor], Tensor]
"""From runs [m, d] to [m, W] merits, one for each of W searches. Greater is better."""


@dataclass(frozen=True)
class Evolution:
    """The searches share their trials, and each keeps its best `size`."""

    domain: Domain
    feasible: Feasible | None
    random: Random
    size: int
    trials: int
    generations: int

    def __call__(self, merit: Merit, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The runs [size, W, d] and their merits [size, W], best first. A run that cannot be made has −∞."""
        x, values = self._judged(merit, self.domain.to_unit(starts).nan_to_num(0.5).clamp(0, 1))
        for generation in range(self.generations + 1):
            values, kept = values.topk(min(self.size, len(values)), 0)
            x = x.take_along_dim(kept[..., None], 0)
            if generation < self.generations:
                more = self._judged(merit, self._offspring(self.domain.to_unit(x)))
                x, values = torch.cat([x, more[0]]), torch.cat([values, more[1]])
        return x, values

    def _judged(self, merit: Merit, unit: Tensor) -> tuple[Tensor, Tensor]:
        x = region.runs_at(self.domain, unit)
        can_run = region.can_run(self.domain, self.feasible, x)
        values = merit(x).nan_to_num(-torch.inf, neginf=-torch.inf).masked_fill(~can_run[:, None], -torch.inf)
        return x[:, None].expand(-1, values.shape[1], -1), values

    def _offspring(self, unit: Tensor) -> Tensor:
        """Good parents move along the differences of others, which follow a narrow ridge, and some inputs mutate."""
        uniform, (count, searches, inputs) = self.random.uniform, unit.shape
        ranks = (uniform(3, self.trials) ** unit.new_tensor([[2], [1], [1]]) * count).long()
        parent, first, second = unit[ranks, (uniform(self.trials) * searches).long()]
        step = (0.3 + uniform(self.trials, 1)) * (first - second) * (uniform(self.trials, 1) < 0.7)
        reach = torch.where(self.domain.marks(list(self.domain.stepped)), 0.5, 0.3)
        mutation = self.random.normal(self.trials, inputs) * reach * 10 ** (-3 * uniform(self.trials, 1).square())
        is_mutated = uniform(self.trials, inputs) * inputs < torch.where(step.any(-1, keepdim=True), 0.5, 2)
        return (parent + step + mutation * is_mutated).clamp(0, 1)
