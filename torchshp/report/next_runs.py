"""One list of next runs for a model of one output or several."""

from typing import Any

import numpy as np

from torchshp import design
from torchshp.numerics import progress
from torchshp.report.record import Record

_TIE = 1e-3  # Fractions are often rounded in a table.


def shares(members: list[int], count: int) -> dict[int, int]:
    """How many of the runs each output chooses."""
    parts = np.array_split(range(count), min(count, len(members)))
    return {member: len(part) for member, part in zip(members, parts, strict=False)}


def choose(record: Record, counts: dict[int, int], pending: np.ndarray | None = None, **options: Any) -> np.ndarray:
    """[runs, d]. Each output knows what those before it chose, and keeps away from runs that failed."""
    taken = [*record.notes.get("failed", []), *([] if pending is None else pending)]
    taken.extend(np.unique(record.flat(record.model.x)[~record.flat(record.model.mask)], axis=0))
    taken = [point for point in taken if np.isfinite(point).all()]
    for member, count in progress.track(list(counts.items()), "Choosing"):
        model = record.only(member).model
        taken.extend(design.suggest(model, count=count, pending=np.array(taken) if taken else None, **options).numpy())
    return np.array(taken[-sum(counts.values()) :])


def ties(record: Record) -> list[str]:
    """Fractions of a whole: inputs whose sum is the same in every run."""
    domain = record.traits.domain
    x = np.unique(record.model.x[record.model.mask].numpy(), axis=0)
    free = [j for j in range(domain.size) if j not in domain.stepped and np.ptp(x[:, j]) > 0 and x[:, j].min() >= 0]
    free = [j for j in free if j not in [each.column for each in domain.conditions]]
    if domain.constraints or not 1 < len(free) < len(x) - 2:
        return []
    spread = x[:, free].std(0)
    weights = np.abs(np.linalg.svd((x[:, free] - x[:, free].mean(0)) / spread, full_matrices=False)[2][-1])
    parts = [j for j, weight in zip(free, weights, strict=True) if weight > 0.02 * weights.max()]
    total = x[:, parts].sum(-1)
    if len(parts) < 2 or total.std() > _TIE * total.mean() or total.std() > 0.02 * x[:, parts].std(0).min():
        return []
    names = [name if (name := record.inputs[j]).isidentifier() else f"`{name}`" for j in parts]
    return [f"{' + '.join(names)} == {float(f'{total.mean():.4g}'):g}"]
