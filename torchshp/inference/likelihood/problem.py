"""All that a fit needs, with every choice made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from torch import Tensor

from torchshp.alerts import message
from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.inference.solvers.base import Solver
from torchshp.numerics import memory
from torchshp.numerics.batch import Index, Rows

if TYPE_CHECKING:
    from torchshp.inference.likelihood.objectives import Objective
    from torchshp.inference.likelihood.variance import Variance


@dataclass
class Problem(Rows):
    """It has a row for each member, and `take` chooses or repeats members."""

    observations: Observations
    structure: Structure
    solver: Solver
    objective: Objective
    variance: Variance
    seed: int
    interpolates: bool = False  # What the nugget leaves of y at the runs is added back to predictions.
    has_many_runs: bool = False  # A step of the search is so expensive that a pilot fit leads the way.
    is_small_sample: Tensor | None = None  # [B], where it is not to be judged by the number of runs
    cutoff: Tensor | None = None  # [B]: a fit whose objective stays below this is not worth finishing.

    def take(self, index: Index) -> Self:
        is_whole = isinstance(index, slice) and index == slice(0, len(self.observations.x))
        return self if is_whole else super().take(index)

    def stationary(self) -> Problem:
        """The problem without the latent."""
        return replace(self, structure=self.structure.stationary(), variance=self.variance.stationary(), cutoff=None)

    def floats(self, draws: int = 1) -> int:
        """Roughly the memory that one θ needs while it is fitted or drawn from."""
        columns, n = self.observations.columns.shape[1:]
        of_latent = n * self.structure.latent.size * (self.observations.x.shape[2] + 4 * columns)
        of_draws = 12 * draws * columns * (n + columns)
        of_curvature = 6 * self.structure.layout.size * (n + self.structure.layout.size)
        return self.solver.floats(self.structure, self.observations, draws) + of_latent + of_draws + of_curvature

    def pieces(self, rows: int, copies: int = 1, draws: int = 1) -> list[slice]:
        """Slices of `rows` that fit the memory budget, if each row needs `copies` values of θ at once."""
        floats = copies * self.floats(draws)
        what = f"A model of {self.observations.active.shape[1]:,} runs and derivatives"
        memory.require(floats, self.observations.x.device, what, message("too_large"))
        return memory.pieces(rows, memory.capacity(floats))
