"""What held-out predictions of a model's own runs cannot show, however good they are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchshp.findings.finding import Finding
from torchshp.findings.phrases import listed
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.screening.derived import findings_on_inputs
from torchshp.screening.marks import find_marks, finding_of_mark
from torchshp.space import geometry, replicates
from torchshp.validation.folds import of_geometry

Check = Callable[[Traits], list[list[Finding]]]
"""From what is known of the runs to each member's findings."""

MOST_MARKS_OF_A_FIELD = 3
_FEWEST_WITHOUT_REFIT = 50
_FEWEST_FOR_EACH_INPUT = 10


class Outputs(NamedTuple):
    """The values [B, n, k] and, for each member, the k names. A model of one number has k = 1."""

    y: Tensor
    names: list[Sequence[object]]

    @classmethod
    def of(cls, model: Surrogate) -> "Outputs":
        count = model.batch_shape.numel()
        names = model.output_names or ("y",)
        points = Traits(model).points
        each = [points or (names[member % len(names)],) for member in range(count)]
        return cls(model.y.detach().reshape(count, model.mask.shape[-1], -1), list(each))


def _rows(values: Tensor) -> Tensor:
    return values.reshape(-1, values.shape[-1])


def of_table(traits: Traits, outputs: Outputs) -> list[list[Finding]]:
    """Inputs that may be outputs, and values that may mark failed runs.

    The command has seen more of a table than its numbers, so what it found holds for a model that it fitted.
    """
    if (kept := traits.notes.get("table_findings")) is not None:
        return [[Finding(*each) for each in own] for own in kept]
    given = _rows(traits.given.mask | traits.set_aside).cpu().numpy()
    marks = map(_marks, outputs.y.cpu().numpy(), given, outputs.names)
    return [derived + own for derived, own in zip(_derived(traits, given), marks, strict=True)]


def _derived(traits: Traits, given: np.ndarray) -> list[list[Finding]]:
    """Members with one design are checked once. Bounds declare the inputs, as they do on the command line."""
    findings: list[list[Finding]] = [[] for _ in given]
    if not traits.domain.is_of_runs:
        return findings
    x = traits.given.x.detach().cpu().numpy().reshape(*given.shape, -1)
    designs: dict[bytes, list[int]] = {}
    for member, own in enumerate(x):
        designs.setdefault(own.tobytes(), []).append(member)
    for members in designs.values():
        frame = pd.DataFrame(x[members[0], given[members].any(0)], columns=list(traits.domain.labels))
        found = [each for each in findings_on_inputs(frame) if each.is_about_table]
        for member in members:
            findings[member] = found
    return findings


def _marks(y: np.ndarray, given: np.ndarray, names: Sequence[object]) -> list[Finding]:
    findings = []
    for name, values in zip(names, y.T, strict=True):
        for mark in find_marks(values[given & ~np.isnan(values)]):
            runs = np.flatnonzero(given & (values == mark))
            findings.append(finding_of_mark(str(name), f"{mark:.15g}", runs, f"at index {listed(runs, 30)}"))
    return findings if len(names) == 1 else findings[:MOST_MARKS_OF_A_FIELD]


def of_runs(traits: Traits) -> list[list[Finding]]:
    """Gaps in the design, and outliers."""
    x, _, masks = traits.given
    continuous = [column for column in range(traits.domain.size) if column not in traits.domain.stepped]
    designs = traits.domain.transform(x)[..., continuous].detach().reshape(*_rows(masks).shape, len(continuous))
    marks = map(_rows, (masks, traits.set_aside, traits.suspected_outliers()))
    each = []
    for x, is_unseen, mask, set_aside, suspects in zip(
        designs, traits.is_beyond_checking().flatten(), *marks, strict=True
    ):
        findings = []
        if is_unseen or _has_no_inner_level(x[mask].cpu().numpy()):
            findings.append(Finding("unexplored"))
        if set_aside.any():
            findings.append(Finding("outliers_set_aside", runs=set_aside.nonzero()[:, 0].tolist()))
        elif suspects.any():
            code = "field_outliers" if traits.points else "outliers"
            findings.append(Finding(code, runs=suspects.nonzero()[:, 0].tolist()))
        each.append(findings)
    return each


def _has_no_inner_level(x: np.ndarray) -> bool:
    """As in a two-level factorial design, which shows no curvature."""
    return x.size > 0 and all(geometry.levels(column).max() < 2 for column in geometry.unit_cube(x).T)


def of_neighbours(traits: Traits) -> list[list[Finding]]:
    """Whether other runs give away one that is left out alone."""
    pairs = zip(of_geometry(traits, 10, 0), _rows(traits.given.mask).sum(-1).tolist(), strict=True)
    return [[Finding("close_neighbours")] * (max(own.on_levels, own.clustered) > count / 2) for own, count in pairs]


def of_no_refit(traits: Traits) -> list[list[Finding]]:
    """Whether it matters that the hyperparameters were fitted to the very runs that are predicted."""
    enough = max(_FEWEST_WITHOUT_REFIT, _FEWEST_FOR_EACH_INPUT * traits.domain.size)
    return [[Finding("no_refit")] * (count < enough) for count in _rows(traits.given.mask).sum(-1).tolist()]


def noise_of(traits: Traits) -> Tensor | None:
    """[...]: the mean variance of a run's noise, as it was given or as replicates show it. No fit has a say in it."""
    x, y, mask = traits.given
    if not traits.noise.is_present:
        return None
    if traits.noise.variances is not None:
        return traits.noise.variances.masked_fill(~mask, 0).sum(-1) / mask.sum(-1)
    found = replicates.summarise(replicates.sites_of(x.reshape(-1, *x.shape[-2:]), _rows(mask)), _rows(y), _rows(mask))
    counts = found.size * (found.size > 1)
    variance = (counts * found.squares / (found.size - 1).clamp_min(1)).sum(-1) / counts.sum(-1).clamp_min(1)
    return (variance * (2 * counts.sum(-1) > _rows(mask).sum(-1))).view(mask.shape[:-1])
