"""One list of next runs for a model of one output or several."""

from typing import Any

import numpy as np

from torchshp import design
from torchshp.numerics import progress
from torchshp.report.record import Record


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
