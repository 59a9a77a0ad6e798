"""The objectives of the MUCM report (2009) that take the trend by ordinary least squares, and θ from what is left."""

import torch
from torch import Tensor

from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.density import Regression
from torchshp.inference.likelihood.objectives import AutogradObjective
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.problem.observations import Observations
from torchshp.inference.solvers.base import Factor
from torchshp.numerics.elementary import TINY

_BINS = 10


class LeastSquaresObjective(AutogradObjective):
    def for_prediction(self, regression: Regression, factor: Factor, observations: Observations) -> Regression:
        coefficients, residual = observations.least_squares()
        residual = factor.whiten(residual)
        square = residual.square().sum(-1) + observations.ridge[:, -1:]
        to_residual = torch.nn.functional.pad(-coefficients, (0, 1), value=1.0)
        whitened = regression.whitened.clone()
        transform = regression.transform.clone()
        squares = regression.squares.clone()
        whitened[:, :, -1] = residual * square.rsqrt()[..., None]
        transform[:, :, -1] = to_residual * square.rsqrt()[..., None]
        squares[..., -1] = square
        return regression._replace(whitened=whitened, transform=transform, squares=squares)

    def refitted_terms(self, observations: Observations) -> int:
        return 0


class LeaveOneOutError(LeastSquaresObjective):
    """−(n/2) log Σ (leave-one-out error)² (section 1.2.2)."""

    def criterion(self, problem: Problem, theta: Tensor, latent: Tensor) -> Tensor:
        observations = problem.observations
        factor = density_at(problem, theta).factor
        solved = factor.whiten_transposed(factor.whiten(observations.least_squares()[1]))[:, 0]
        errors = solved / factor.precision_diagonal(solved.shape[-1])
        return -observations.size / 2 * (errors.square().sum(-1) + observations.ridge[:, -1]).log()


class VariogramFit(LeastSquaresObjective):
    """Minus Cressie's weighted squares between the residuals' robust variogram and the model's (chapter 6)."""

    def criterion(self, problem: Problem, theta: Tensor, latent: Tensor) -> Tensor:
        observations = problem.observations
        pairs = (observations.active[:, :, None] * observations.active[:, None]).triu(1)
        bins = _bins(observations.x, pairs)

        def total(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), _BINS + 1).scatter_add(1, bins, values.flatten(1))[:, :_BINS]

        counts = total(pairs)
        size = counts.clamp_min(1)
        residual = observations.least_squares()[1]
        robust = (total((residual.mT - residual).abs().sqrt()) / size) ** 4 / (0.457 + 0.494 / size) / 2

        values = problem.structure.layout.unpack(theta)
        correlation = total(problem.structure.matrix(values, observations)) / size
        variance = residual.square().sum(-1) / observations.df[:, None]
        model = variance * (1 - correlation / (1 + problem.structure.nugget(values)[:, None]))
        return -(counts * (robust / model.clamp_min(TINY**0.25) - 1).square()).sum(-1) / 2


def _bins(x: Tensor, pairs: Tensor) -> Tensor:
    """[B, n²]: each pair's bin, or `_BINS` for none.

    The bins are of equal width, up to half the greatest distance but at least twice the widest gap.
    """
    distance = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    gap = distance.masked_fill(pairs + pairs.mT == 0, torch.inf).amin(-1).nan_to_num(posinf=0.0).amax(-1)
    limit = torch.maximum((distance * pairs).amax((-2, -1)) / 2, 2 * gap)[:, None, None] * (1 + 1e-6)
    return (distance / limit * _BINS).long().masked_fill(pairs == 0, _BINS).clamp_max(_BINS).flatten(1)
