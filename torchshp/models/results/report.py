"""How a fit went, for each member."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshp.alerts import message, warn
from torchshp.inference.fit.draws import WeightedDraws
from torchshp.inference.fit.fitting import Fit
from torchshp.models.runs import Runs
from torchshp.numerics.quasi_newton import Status

_STATUS_NAMES = np.array([status.name.lower() for status in Status])


class FitWarning(UserWarning):
    """A fit's result should be looked at before it is used."""


class Outcome(NamedTuple):
    """What `FitReport.of` takes, each [B]."""

    status: Tensor
    steps: Tensor
    ess: Tensor
    hmc: Tensor
    nugget: Tensor

    @classmethod
    def of(cls, fit: Fit, draws: WeightedDraws) -> "Outcome":
        def total(values: Tensor) -> Tensor:
            return torch.zeros_like(fit.peak).index_add_(0, draws.member, values.to(fit.peak.dtype))

        nugget = total(draws.nugget.log() * draws.weight.sum(-1)).exp()
        return cls(fit.status, fit.steps, total(draws.ess), total(draws.hmc) > 0, nugget)


@dataclass(frozen=True)
class FitReport:
    """One entry for each member, in the shape of the batch.

    Attributes:
        converged: Whether the search reached an optimum.
        status: "converged"; "max_steps"; "stalled", where no step lowered the objective; or "failed", where the
            objective was not finite at any start or there were too few runs.
        steps: Evaluations that the winning start took.
        ess: The importance sampler's effective sample size, as a number of draws.
        hmc: Whether that was low, so that the latent was drawn by Hamiltonian Monte Carlo.
        nugget: All that stands on the diagonal of the correlation matrix, with any jitter needed to factorise it.
    """

    converged: Tensor
    status: np.ndarray
    steps: Tensor
    ess: Tensor
    hmc: Tensor
    nugget: Tensor

    @classmethod
    def of(cls, runs: Runs, status: Tensor, steps: Tensor, ess: Tensor, hmc: Tensor, nugget: Tensor) -> "FitReport":
        """From flat tensors."""
        names = _STATUS_NAMES[status.cpu().numpy()].reshape(runs.batch_shape)
        return cls(runs.shaped(status == Status.CONVERGED), names, *map(runs.shaped, (steps, ess, hmc, nugget)))

    def __str__(self) -> str:
        counts = ", ".join(
            f"{count} {name}" for name, count in zip(*np.unique(self.status, return_counts=True), strict=True)
        )
        return (
            f"{counts}; at most {int(self.steps.max())} steps; median effective sample size "
            f"{float(self.ess.median()):.0f}; HMC for {int(self.hmc.sum())} of {self.hmc.numel()}"
        )


def warn_of_too_few(runs: Runs, usable: Tensor) -> None:
    lacking = torch.nonzero(~usable)[:, 0].tolist()
    if lacking:
        count = int(runs.flat(runs.mask)[lacking[0]].sum())
        fault = (
            f"There are too few runs{runs.name_member(lacking[0])}, which has {count} ({len(lacking)} of "
            f"{runs.members} members in all). Such a member fails and predicts NaN."
        )
        warn(message("unusable_member", fault), FitWarning)


def warn_of_failures(runs: Runs, status: Tensor, usable: Tensor) -> None:
    failed = torch.nonzero((status == Status.FAILED) & runs.flat(usable))[:, 0].tolist()
    if failed:
        fault = (
            f"The fit failed{runs.name_member(failed[0])} ({len(failed)} of {runs.members} in all): the likelihood is "
            "not finite at any start, and predictions there may be NaN."
        )
        warn(message("failed_member", fault), FitWarning)


def warn_of_unfinished(runs: Runs, marks: Tensor) -> None:
    unfinished = torch.nonzero(marks)[:, 0].tolist()
    if unfinished:
        fault = (
            f"The search for the heaviest model stopped at its cap of steps{runs.name_member(unfinished[0])} "
            f"({len(unfinished)} of {runs.members} in all), so predictions may be poorer than they could be."
        )
        warn(message("unfinished_search", fault), FitWarning)


def warn_of_collapse(report: FitReport, draws: int) -> None:
    low = (report.ess < max(5.0, 0.05 * draws)) & torch.as_tensor(report.status != "failed", device=report.ess.device)
    if low.any():
        warn(
            f"The effective sample size is as low as {float(report.ess.min()):.1f} of {draws} draws, and is tiny in "
            f"{int(low.sum())} of {low.numel()} members, so their results rest on a few draws. Use more draws, or the "
            "default estimator, whose latent lives on the knots.",
            FitWarning,
        )
