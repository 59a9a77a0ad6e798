"""How a fit went, for each member."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchshp.models.runs import Runs
from torchshp.numerics.quasi_newton import Status

_STATUS_NAMES = np.array([status.name.lower() for status in Status])


class FitWarning(UserWarning):
    """A fit's result should be looked at before it is used."""


@dataclass(frozen=True)
class FitReport:
    """One entry for each member, in the shape of the batch.

    Attributes:
        converged: Whether the search reached an optimum.
        status: "converged"; "max_steps"; "stalled", where no step lowered the objective; or "failed", where the
            objective was not finite at any start.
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


def warn_of_failures(runs: Runs, status: Tensor) -> None:
    failed = torch.nonzero(status == Status.FAILED)[:, 0].tolist()
    if failed:
        warnings.warn(
            f"The fit failed{runs.name_member(failed[0])} ({len(failed)} of {runs.members} in all): the likelihood is "
            "not finite at any start, and predictions there may be NaN. Check the kernel, the trend and any parameter "
            "set by hand. `report.status` marks the members; the others are not affected.",
            FitWarning,
            stacklevel=5,
        )


def warn_of_collapse(report: FitReport, draws: int) -> None:
    low = report.ess < max(5.0, 0.05 * draws)
    if low.any():
        warnings.warn(
            f"The effective sample size is as low as {float(report.ess.min()):.1f} of {draws} draws, and is tiny in "
            f"{int(low.sum())} of {low.numel()} members, so their results rest on a few draws. Use more draws, or the "
            "default estimator, whose latent lives on the knots.",
            FitWarning,
            stacklevel=5,
        )
