"""Whether to trust an emulator: scores, cross-validation, diagnostics, and the choice of kernel and trend."""

from torchshp.findings.finding import Finding
from torchshp.validation.cross import cross_validate
from torchshp.validation.curves import FieldValidation
from torchshp.validation.diagnostics import Diagnostics, diagnose
from torchshp.validation.result import CrossValidation, Validation
from torchshp.validation.scores import (
    Scores,
    calibration_curve,
    coverage,
    crps,
    interval_width,
    log_score,
    q2,
    rmse,
    score,
)
from torchshp.validation.selection import Selection, select_model

__all__ = [
    "CrossValidation",
    "Diagnostics",
    "FieldValidation",
    "Finding",
    "Scores",
    "Selection",
    "Validation",
    "calibration_curve",
    "coverage",
    "cross_validate",
    "crps",
    "diagnose",
    "interval_width",
    "log_score",
    "q2",
    "rmse",
    "score",
    "select_model",
]
