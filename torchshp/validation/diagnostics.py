"""Bastos and O'Hagan's (2009) diagnostics, as in chapter 5 of the MUCM report: the errors taken together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import message, warn
from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import linalg
from torchshp.validation import checks, scores
from torchshp.validation.result import SIGNIFICANCE, Validation

_RESOLUTION = 1e-10
"""The share of a run's variance below which the earlier pivots are taken to determine it."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Validation):
    """A model's joint prediction of runs that it had not seen.

    Attributes:
        pivoted_errors: [..., m], the errors made uncorrelated and of unit variance, in pivot order; 0 past `rank`.
        pivot_order: [..., m], the runs by decreasing variance given those before.
        rank: [...], how many runs count and are not determined, to rounding, by the others.
        mahalanobis: [...], the sum of the squared pivoted errors. Its expectation is `rank`.
        reference: [S, ...], the distances of S joint samples from the prediction. For a `GPModel` at one θ with ν
            degrees of freedom, they follow rank (ν − 2)/ν times an F(rank, ν) distribution.
    """

    pivoted_errors: Tensor
    pivot_order: Tensor
    rank: Tensor
    mahalanobis: Tensor
    reference: Tensor

    @property
    def p_value(self) -> Tensor:
        """[...], the probability of a distance at least as large. Near 0 is overconfident, and near 1 too cautious."""
        return (1 + (self.reference >= self.mahalanobis).sum(0).double()) / (1 + len(self.reference))

    def _findings(self, member: tuple[int, ...], remarks: list[Finding]) -> list[Finding]:
        distance = self.mahalanobis[member]
        reference = self.reference.movedim(0, -1)[member]
        least, low, high, most = reference.quantile(distance.new_tensor([SIGNIFICANCE, 0.025, 0.975, 1 - SIGNIFICANCE]))
        findings = [Finding("mahalanobis", {"distance": float(distance), "low": float(low), "high": float(high)})]
        if distance > most:
            early = self.pivoted_errors[member][: (int(self.rank[member]) + 1) // 2].square().sum() > distance / 2
            findings.append(Finding("large_early_pivots" if early else "large_late_pivots"))
        elif distance < least:
            findings.append(Finding("small_joint_errors"))
        return super()._findings(member, remarks) + findings


@torch.no_grad()
def diagnose(
    model: Surrogate,
    x: ArrayLike,
    y: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    num_samples: int = 2000,
    seed: int = 0,
) -> Diagnostics:
    """Test a fitted model on runs x [..., m, d] and y [..., m] that it has not seen.

    The prediction is a mixture, so the distance's reference distribution is simulated, by `num_samples` samples.
    """
    traits = Traits(model)
    if traits.points:
        raise TypeError(
            f"diagnose takes a model of one number from each run; got {type(model).__name__}. Use `cross_validate`."
        )
    x, y, mask = traits.more_runs(x, y, mask)
    prediction = model.predict(traits.domain.filled(x), noisy=True)
    y, mask = scores.align(prediction, y, mask)
    mask = _unseen(model, x, y, mask)
    factor, order, counts = pivoted_cholesky(prediction.covariance(), mask)
    outputs = torch.cat([y[None], prediction.sample(data.require_count(num_samples, "num_samples", 100), seed=seed)])
    errors = (outputs - prediction.mean).movedim(0, -1).take_along_dim(order[..., None], -2) * counts[..., None]
    whitened = torch.linalg.solve_triangular(factor, errors, upper=False)
    distances = whitened.square().sum(-2).movedim(-1, 0)
    joint = whitened[..., 0].clone(), order, counts.sum(-1), distances[0], distances[1:]
    noise = checks.noise_of(traits)
    noise = None if noise is None else noise.expand(y.shape[:-1])
    return Diagnostics(prediction, y, mask, *joint, noise=noise, output_names=model.output_names)


def _unseen(model: Surrogate, x: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """`mask` without the model's own runs, which would make it look better than it is."""
    same = (y[..., None] == model.y[..., None, :]) & model.mask[..., None, :]
    for new, old in zip(x.unbind(-1), model.x.unbind(-1), strict=True):
        same &= new[..., None] == old[..., None, :]
    seen = same.any(-1) & mask
    if not (mask & ~seen).any(-1).all():
        raise ValueError(message("seen_runs", "These are the runs that the model was fitted to."))
    if seen.any():
        warn(f"{int(seen.sum())} of the runs are among the model's own, and are left out.")
    return mask & ~seen


def pivoted_cholesky(covariance: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lower factor in pivot order, that order, and which pivots count. The others have rows of the identity."""
    left = covariance.diagonal(dim1=-2, dim2=-1)
    floor = _RESOLUTION * left
    taken = torch.zeros_like(mask)
    columns = torch.zeros_like(covariance)
    pivots = []
    counted = []
    for k in range(mask.shape[-1]):
        usable = torch.where(mask & (left > floor), left, 0)
        variance, pivot = usable.masked_fill(taken, -1).max(-1, keepdim=True)
        explained = columns[..., :k, :].take_along_dim(pivot[..., None], -1).mT @ columns[..., :k, :]
        column = (covariance.take_along_dim(pivot[..., None], -2) - explained)[..., 0, :].scatter(-1, pivot, variance)
        columns[..., k, :] = torch.where(variance > 0, column * variance.rsqrt(), 0)
        left = left - columns[..., k, :].square()
        taken = taken.scatter(-1, pivot, True)
        pivots.append(pivot)
        counted.append(variance > 0)
    order = torch.cat(pivots, -1)
    counts = torch.cat(counted, -1)
    factor = columns.mT.take_along_dim(order[..., None], -2).tril()
    return torch.where(counts[..., None], factor, linalg.identity(factor)), order, counts
