"""What a check on a model's own runs cannot show, however well they are predicted."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchshp.models.auto import trust
from torchshp.models.prepare import outliers as outlying
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import ordered_x
from torchshp.space import geometry, replicates
from torchshp.validation.folds import of_geometry
from torchshp.validation.result import Finding

Check = Callable[[Runs, Tensor], list[list[Finding]]]
"""From the runs, and marks of those that were set aside, to each member's findings."""

_FEWEST_WITHOUT_REFIT = 50
_FEWEST_FOR_EACH_INPUT = 10


def of_runs(runs: Runs, outliers: Tensor) -> list[list[Finding]]:
    """For each member, the doubts that its design and its wild runs raise."""
    flat = runs.flat
    continuous = [column for column in range(runs.inputs) if column not in runs.domain.stepped]
    columns = (
        runs.domain.transform(runs.x)[..., continuous],
        runs.mask,
        runs.shaped(trust.is_beyond_checking(ordered_x(runs), runs.flat(runs.merged.mask))),
        outliers,
        outlying.suspects(runs),
    )
    doubts = []
    for x, mask, is_unseen, set_aside, suspects in zip(*map(flat, columns), strict=True):
        findings = []
        if is_unseen or _has_no_inner_level(x[mask].cpu().numpy()):
            text = (
                "Much of the inputs' range is far from every run, and held-out runs say nothing of it: add runs there."
            )
            findings.append(Finding(text, "doubtful"))
        if set_aside.any():
            findings.append(Finding(f"It leaves out {outlying.name_runs(set_aside)}, as wild."))
        elif suspects.any():
            findings.append(Finding(outlying.advice(suspects), "doubtful"))
        doubts.append(findings)
    return doubts


def _has_no_inner_level(x: np.ndarray) -> bool:
    """As in a two-level factorial design, which shows no curvature."""
    return x.size > 0 and all(geometry.levels(column).max() < 2 for column in geometry.unit_cube(x).T)


def of_neighbours(runs: Runs, outliers: Tensor) -> list[list[Finding]]:
    """For each member, the doubt about leaving out one run at a time, where others give it away."""
    text = (
        "Most runs share levels with others or lie close to them, so new points will be harder than this: "
        "cross-validate with refits in a number of folds."
    )
    counts = runs.flat(runs.mask).sum(-1).tolist()
    pairs = zip(of_geometry(runs, 10, 0), counts, strict=True)
    return [[Finding(text, "doubtful")] * (max(own.on_levels, own.clustered) > count / 2) for own, count in pairs]


def of_no_refit(runs: Runs, outliers: Tensor) -> list[list[Finding]]:
    """For each member, the doubt about parameters that were fitted to the very runs that are predicted."""
    text = "With so few runs that flatters it: cross-validate with refits in a number of folds."
    enough = max(_FEWEST_WITHOUT_REFIT, _FEWEST_FOR_EACH_INPUT * runs.inputs)
    return [[Finding(text, "doubtful")] * (count < enough) for count in runs.flat(runs.mask).sum(-1).tolist()]


def noise_of(runs: Runs) -> Tensor | None:
    """[...]: the mean variance of a run's noise, as it was given or as replicates show it. No fit has a say in it."""
    if not runs.noise.is_present:
        return None
    if runs.noise.variances is not None:
        return runs.noise.variances.masked_fill(~runs.mask, 0).sum(-1) / runs.mask.sum(-1)
    x, y, mask = map(runs.flat, (runs.x, runs.y, runs.mask))
    found = replicates.summarise(replicates.sites_of(x, mask), y, mask)
    counts = found.size * (found.size > 1)
    variance = (counts * found.squares / (found.size - 1).clamp_min(1)).sum(-1) / counts.sum(-1).clamp_min(1)
    return runs.shaped(variance * (2 * counts.sum(-1) > mask.sum(-1)))
