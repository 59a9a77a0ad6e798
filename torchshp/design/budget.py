"""What an adaptive design may spend: a number of runs, a cost, or both."""

import math
import numbers
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchshp import data
from torchshp.design import region
from torchshp.space.domain import Domain

FEWEST_RUNS = 4
"""With fewer successes in any member, the loop fills space and fits nothing."""
_ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class Budget:
    """The runs x, [..., n, d], are those made or planned so far. Members advance together, so the dearest decides."""

    runs: float
    cost: float
    domain: Domain

    @classmethod
    def of(cls, runs: int | None, cost: float | None, domain: Domain, x: Tensor) -> Self:
        if runs is None and cost is None:
            raise ValueError("Give a budget: the number of runs, or with a Fidelity their `cost`.")
        if runs is not None and data.require_count(runs, "budget", FEWEST_RUNS) < x.shape[-2]:
            raise ValueError(
                f"The budget is {runs}, and the design already has {x.shape[-2]} runs, made or planned. The "
                "budget counts them all: raise it, or start with a smaller `initial`."
            )
        if cost is not None and domain.fidelity is None:
            raise ValueError("Only the levels of a Fidelity have costs. Declare one, or give the number of runs.")
        spent = float(domain.cost(x).sum(-1).max())
        if cost is not None and not (isinstance(cost, numbers.Real) and spent <= cost * _ROUNDING < math.inf):
            raise ValueError(
                f"The cost is {cost!r}, and the runs that are made or planned already cost {spent:g}. It counts them "
                "all: raise it, or start with a smaller `initial`."
            )
        return cls(runs or math.inf, math.inf if cost is None else cost * _ROUNDING, domain)

    def _left(self, x: Tensor) -> Tensor:
        return self.cost - self.domain.cost(x).sum(-1, keepdim=True)

    def room(self, x: Tensor) -> float:
        """The most runs that can follow."""
        if self.cost == math.inf:
            return self.runs - x.shape[-2]
        cheapest = min(getattr(self.domain.kinds[self.domain.fidelity or 0], "cost", None) or [1])
        return min(self.runs - x.shape[-2], int(self._left(x).min() // cheapest))

    def within_reach(self, x: Tensor, candidates: Tensor) -> Tensor:
        """The candidates that can be paid for, or all of them if a member has none such."""
        is_paid_for = self.domain.cost(candidates) <= self._left(x)
        return (
            candidates if is_paid_for.all() or not is_paid_for.any(-1).all() else region.keep(candidates, is_paid_for)
        )

    def affordable(self, x: Tensor, runs: Tensor) -> Tensor:
        """As many of the first of the next `runs` as can be paid for."""
        return runs[..., : int((self.domain.cost(runs).cumsum(-1) <= self._left(x)).sum(-1).min()), :]
