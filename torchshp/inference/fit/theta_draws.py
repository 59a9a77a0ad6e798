"""Nagy's (2008) Bayesian inference: θ drawn from the normal approximation at the posterior's mode."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference.fit.estimates import objective_at
from torchshp.inference.fit.search import Start
from torchshp.inference.likelihood.problem import Problem
from torchshp.numerics.batch import indices, rank_in_group
from torchshp.numerics.elementary import Random

_STREAM = 3
_BATCH = 64  # Normal numbers come in batches of this many, so that the first draws do not depend on how many follow.
_PULLS = 6
USUAL_COUNT = 16
_RUNS_TIMES_DRAWS = 800
_FEWEST_DRAWS = 4


class ThetaDraws(NamedTuple):
    """Equally weighted values of θ, one or more for each member."""

    member: Tensor  # [K], sorted
    theta: Tensor  # [K, P]
    mode: Tensor  # [K, J]: about the latent's mode at each
    calibration: Tensor | None = None  # [K]: an approximate solver's factor on spreads, if it is already known

    def take(self, rows: slice) -> "ThetaDraws":
        calibration = None if self.calibration is None else self.calibration[rows]
        return ThetaDraws(self.member[rows], self.theta[rows], self.mode[rows], calibration)

    @classmethod
    def plug_in(cls, theta: Tensor, mode: Tensor) -> "ThetaDraws":
        """Each member's estimate, as its only draw."""
        return cls(torch.arange(len(theta), device=theta.device), theta, mode)


def usual_count(runs: Tensor) -> Tensor:
    """How many draws so many runs are worth. Many runs leave θ little room, and make each draw costly."""
    return (_RUNS_TIMES_DRAWS / runs).clamp(_FEWEST_DRAWS, USUAL_COUNT)


def draw_theta(problem: Problem, centres: Sequence[Start], root: Tensor, counts: Tensor) -> ThetaDraws:
    """`counts`, [B], draws in antithetic pairs about each of the centres in turn, with the covariance root².

    A count of 0 gives the first centre.
    """
    theta = torch.stack([centre.theta for centre in centres])
    mode = torch.stack([centre.mode for centre in centres])
    peak = torch.stack([objective_at(problem, centre.theta, centre.mode) for centre in centres])
    member = torch.repeat_interleave(counts.clamp_min(1))
    rank = rank_in_group(member)
    lanes = rank.masked_fill(counts[member] == 0, -1)
    parts = []
    for rows in problem.pieces(len(member)):
        own = member[rows]
        at = rank[rows] // 2 % len(centres), own
        parts.append(_draw(problem.take(own), theta[at], mode[at], peak[at], root[own], lanes[rows]))
    return ThetaDraws(member, *map(torch.cat, zip(*parts, strict=True)))


def _draw(
    problem: Problem, centre: Tensor, mode: Tensor, peak: Tensor, root: Tensor, lanes: Tensor
) -> tuple[Tensor, Tensor]:
    """One θ for each row, with its latent mode. A lane is a draw's place among its member's, and −1 is the centre.

    A single draw from where the posterior is negligible can ruin a prediction. So one whose log posterior falls from
    `peak` much further than the quadratic says is pulled back towards the centre.
    """
    random = Random(problem.seed, _STREAM, centre.device)
    batches = max(int(lanes.max()) // _BATCH + 1, 1)
    normal = torch.cat([random.antithetic(_BATCH, root.shape[-1]) for _ in range(batches)])
    normal = normal[lanes] * (lanes >= 0)[:, None]
    step = torch.zeros_like(centre)
    step[:, problem.structure.layout.free] = (root * normal[:, None]).sum(-1)
    expected = normal.square().sum(-1) / 2
    rows = indices(lanes >= 0)
    modes = mode.clone()
    for _ in range(_PULLS):
        if len(rows) == 0:
            break
        value, modes[rows] = problem.objective.value(problem.take(rows), centre[rows] + step[rows], mode[rows])
        fall = (peak[rows] - value).nan_to_num(torch.inf)
        far = indices(fall > 1.5 * expected[rows] + 2)
        rows = rows[far]
        step[rows] *= (expected[rows] / fall[far]).sqrt().clamp(0.3, 0.8)[:, None]
    step[rows] = 0
    modes[rows] = mode[rows]
    return centre + step, modes
