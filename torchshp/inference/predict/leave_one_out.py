"""Leave-one-out predictions at fixed θ, from the factor of all the runs.

With P = Q − Σ_k (QU_k)(QU_k)ᵀ over the trend's rows, leaving out run i gives the scaled error (Qr)_i / P_ii, takes
(Qr)_i² / P_ii from S and one from ν (Dubrule, 1983). β and σ² are thereby estimated again.
"""

import torch
from torch import Tensor

from torchshp.inference.predict.kriging import Kriging
from torchshp.inference.predict.mixture import LEAST_DF, Mixture
from torchshp.inference.problem.observations import Observations
from torchshp.inference.solvers.base import Factor
from torchshp.numerics import linalg
from torchshp.numerics.elementary import EPSILON, TINY
from torchshp.space.encoding import Points


def moments(kriging: Kriging, runs: Points, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Locations, squared scales and marks of the runs in the fit, [K, S, n]. Other runs are predicted as usual."""
    problem = kriging.problem
    observations = problem.observations
    factor = kriging.interpolator.factor
    whitened = kriging.interpolator.whitened(kriging.basis) / kriging.sigma[..., None, None]
    solved = factor.whiten_transposed(whitened)
    trend = solved[:, :, : problem.objective.refitted_terms(observations)]
    pull = -solved[:, :, -1]
    n = y.shape[-1]
    rows: Tensor | int = pull.shape[-1] // n
    if observations.has_gradients:
        error, variance, removed = _with_gradients(factor, trend, pull, n)
    elif observations.topology.fidelity is not None and problem.solver.is_exact:
        twins, is_twin = _twins(observations)
        error, variance, removed = _with_twins(factor, trend, pull, twins, is_twin)
        rows = is_twin.sum(-1)[:, None]
    else:
        error, variance, removed = _values(factor, trend, pull, n)

    squares = whitened[:, :, -1].square().sum(-1, keepdim=True)
    variance = variance * problem.variance.without_run(removed, squares, observations.df[:, None, None], rows)
    volatility = kriging.volatility(runs.unit[:, None])[:, :, 0]
    location = y[:, None] - volatility * error
    square_scale = volatility.square() * variance
    inside = (observations.counted[:, None] > 0).expand_as(location)
    excess = problem.solver.excess_noise(problem.structure, kriging.values)
    if kriging.noise is not None and excess is not None:  # What is predicted is the run, and not its site.
        without = square_scale - kriging.sigma[..., None].square() * excess[:, None]
        square_scale = without.maximum(1e-12 * square_scale)
    if not observations.complete:
        others = (observations.counted == 0).any(0)
        usual = kriging.marginals(Points(*(rows[:, others][:, None] for rows in runs)))
        for result, values in zip((location, square_scale), usual, strict=True):
            result[..., others] = torch.where(inside[..., others], result[..., others], values[:, :, 0])
    if kriging.noise is not None and excess is not None:
        inside = inside & (excess == 0)[:, None]
    return location, square_scale, inside


def _values(factor: Factor, trend: Tensor, pull: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each run's scaled error, its variance, and what it takes from S."""
    whole = factor.precision_diagonal(n)[:, None]
    variance = 1 / torch.maximum(whole - trend.square().sum(2), EPSILON * whole)
    return pull * variance, variance, pull.square() * variance


def _with_gradients(factor: Factor, trend: Tensor, pull: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """The same where a run's gradient leaves with its value, so that P_ii is a block."""
    inverse = factor.inverse_root(pull.shape[-1])
    inverse, trend, pull = (t.unflatten(-1, (t.shape[-1] // n, n)) for t in (inverse, trend, pull))
    whole = torch.einsum("krai,krbi->kiab", inverse, inverse)[:, None]
    return _of_blocks(whole, trend, pull)


def _of_blocks(whole: Tensor, trend: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For the first row of each block, from Q's blocks [K, 1, n, a, a], and rows [K, S, ..., a, n]."""
    precision = whole * (1 + EPSILON * linalg.identity(whole)) - torch.einsum("kspai,kspbi->ksiab", trend, trend)
    variance = torch.linalg.inv_ex(precision)[0]
    error = (variance * pull.mT[..., None, :]).sum(-1)
    return error[..., 0], variance[..., 0, 0].abs(), (error * pull.mT).sum(-1)


def _twins(observations: Observations) -> tuple[Tensor, Tensor]:
    """[K, n, L]: each run and then those of other levels at its inputs, and marks of the entries that are such."""
    x, counts = observations.x.detach(), observations.counted > 0
    topology = observations.topology
    is_twin = counts[:, None] & counts[..., None]
    for column, values in enumerate(x.unbind(-1)):
        is_equal = values[:, None] == values[..., None]
        is_twin = is_twin & (~is_equal if column == topology.fidelity else is_equal)
    rank = is_twin.to(x.dtype) + 2 * linalg.identity(x.mT)
    rank, twins = rank.topk(min(dict(topology.categories)[topology.fidelity or 0], x.shape[1]))
    return twins, rank > 0


def _with_twins(
    factor: Factor, trend: Tensor, pull: Tensor, twins: Tensor, is_twin: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The same where a run's twins leave with it, since a new point has been run at no level."""
    count, n, size = twins.shape
    inverse = factor.inverse_root(n)
    whole = (inverse.mT @ inverse)[
        torch.arange(count, device=twins.device)[:, None, None, None], twins[..., None], twins[:, :, None]
    ]
    whole = torch.where(is_twin[..., None] & is_twin[:, :, None], whole, linalg.identity(whole))

    def in_blocks(rows: Tensor) -> Tensor:
        shape = count, *[1] * (rows.ndim - 2), size * n
        return (rows.take_along_dim(twins.mT.reshape(shape), -1) * is_twin.mT.reshape(shape)).unflatten(-1, (size, n))

    return _of_blocks(whole[:, None], in_blocks(trend), in_blocks(pull))


def mixture(held_out: list[Tensor], weight: Tensor, df: Tensor, y: Tensor) -> Mixture:
    """The mixture for each run of y, [b, n], from the draws' `moments`, weights and degrees of freedom.

    Dividing a draw's weight by its density at the run takes the run's pull on the draws back out. The ratios are
    truncated at √D times their mean (Ionides, 2008).
    """
    location, square_scale, inside = held_out
    weight = weight[..., None]
    df = (df[..., None] - 1).clamp_min(LEAST_DF)
    if weight.shape[1] == 1:
        return Mixture(weight, location, square_scale, df)
    surprise = -Mixture(weight, location, square_scale, df).own_log_densities(y) * inside
    surprise = surprise.masked_fill(weight == 0, -torch.inf)
    ratio = (surprise - surprise.amax(1, keepdim=True)).exp()
    cap = (weight * ratio).sum(1, keepdim=True) * weight.square().sum(1, keepdim=True).rsqrt()
    weight = weight * torch.minimum(ratio, cap)
    return Mixture(weight / weight.sum(1, keepdim=True).clamp_min(TINY), location, square_scale, df)
