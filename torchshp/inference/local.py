"""Prediction under Vecchia's approximation: Z at a new point is kriged from its nearest runs alone."""

import torch
from torch import Tensor

from torchshp.inference import neighbours, vecchia
from torchshp.inference.density import Regression
from torchshp.inference.predictor import Predictor, Terms
from torchshp.kernels.base import Values
from torchshp.numerics import linalg, memory

WIDER = 5
"""A prediction takes this many times the neighbours of a run. It is made once, and gains much from them."""


class LocalPredictor(Predictor):
    @staticmethod
    def _to_krige(fit: Regression) -> Tensor:
        return fit.transform @ fit.scaled

    def basis_solved(self) -> Tensor:
        return self.factor.whiten_transposed(self.factor.whiten(self.basis))

    def residual_square(self) -> Tensor:
        return self.factor.whiten(self.basis[:, :, -1]).square().sum(-1)

    def _count(self) -> int:
        return (
            0
            if self.data.neighbours is None
            else min(WIDER * (self.data.neighbours.shape[-1] - 1), self.data.x.shape[1])
        )

    def floats_per_point(self, differentiable: bool) -> int:
        (draws, columns, n), count = self.basis.shape[1:], self._count()
        square = 5 if self.structure.kernel.has_fast_route else 5 * self.data.x.shape[-1]
        return 2 * n + count * (square * count + 2 * draws * columns) + 4 * self.knot_weights.shape[-1]

    def _krige(self, values: Values, unit: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        data, metric = self.data, 1 if self.data.metric is None else self.data.metric
        with torch.no_grad():
            sets = neighbours.nearest(unit * metric, data.x * metric, data.active, self._count())
            lower = linalg.cholesky(
                vecchia.local_matrices(self.structure.gram, self.theta, data.x, sets, self.factor.nugget), 1e-17
            )[0]
        spread = self.structure.layout.unpack(self.theta[:, None])
        between = (
            self.structure.smooth(spread, vecchia.pick_rows(data.x, sets), unit[:, :, None]) * (sets >= 0)[..., None]
        )
        whitened = torch.linalg.solve_triangular(lower, between, upper=False)
        weights = torch.linalg.solve_triangular(lower.mT, whitened, upper=True)
        kriged = (vecchia.pick_rows(self.basis.flatten(1, 2).mT, sets) * weights).sum(2).mT
        return kriged, whitened.square().sum((-2, -1)), (sets.clamp_min(0).mT, weights[..., 0].mT)

    def _explained(self, first: Terms, second: Terms) -> Tensor:
        """With kriging weights Λ: Λk′ + kΛ′ᵀ − ΛRΛ′ᵀ, over the runs that any of the points uses."""
        count, sets, m, _ = first.unit.shape
        if first is second and m == 1:
            return first.error[..., None]  # The diagonal is known, and the caller puts it in.
        blocks = [self._explained_set(k, (first, second), e) for k in range(count) for e in range(sets)]
        return torch.stack(blocks).unflatten(0, (count, sets))

    def _explained_set(self, system: int, terms: tuple[Terms, Terms], index: int) -> Tensor:
        values, x = self.structure.layout.unpack(self.theta[system, None]), self.data.x[system]

        def correlate(left: Tensor, right: Tensor) -> Tensor:
            fast = not (left.requires_grad or right.requires_grad)
            return self.structure.correlation(values, left[None], right[None], fast=fast)[0]

        def dense(own: Terms) -> tuple[Tensor, Tensor, Tensor]:
            (used, position), weights = (
                own.link[0][system, :, index].unique(return_inverse=True),
                own.link[1][system, :, index],
            )
            return (
                used,
                weights.new_zeros(len(used), weights.shape[1]).scatter_add(0, position, weights),
                own.unit[system, index],
            )

        (used, weights, points), (other_used, other_weights, other_points) = map(dense, terms)
        total = correlate(points, x[other_used]) @ other_weights
        for rows in memory.pieces(len(used), memory.capacity(4 * len(other_used))):
            among = correlate(x[used[rows]], x[other_used]) + self.factor.nugget[system] * (
                used[rows, None] == other_used
            )
            total = total + weights[rows].mT @ (correlate(x[used[rows]], other_points) - among @ other_weights)
        return total
