"""Cross-validating, with a word first on what the wait is for."""

from torchshp.cli.messages import say
from torchshp.report import verdict
from torchshp.report.record import Record
from torchshp.validation import Validation


def validate(record: Record, folds: int | None, seed: int) -> tuple[Validation, str]:
    if folds is None:
        say("Predicting each run from the others ...")
    else:
        most = min(folds, verdict.count_sites(record))
        say(f"Cross-validating in up to {most} folds (--quick does without the refits) ...")
    return verdict.validate(record, folds, seed)
