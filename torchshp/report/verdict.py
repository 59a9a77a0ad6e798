"""Predictions of unseen runs as plain data, so that `fit` can keep them for `report`, and the verdict on them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshp.alerts import UserError
from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.findings.verdicts import VERDICTS, headline_of, label_of, reasons_of, verdict_of
from torchshp.models.results.curves import CurvePrediction
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.report.record import Record
from torchshp.validation import Diagnostics, FieldValidation, Validation, checks, cross_validate, scores
from torchshp.validation.curves import scored

LEVEL = 0.95
_FOLDS = 10
_MOST_RUNS_REFITTED = 200
_FEWEST_RUNS_REFITTED = 8
_MOST_VALUES_REFITTED = 10_000  # runs × outputs


class HeldOut(NamedTuple):
    """How the runs were predicted, and the results by output and run. `probability` is the cdf at the truth."""

    method: str
    mean: list[list[float]]
    variance: list[list[float]]
    lower: list[list[float]]
    upper: list[list[float]]
    probability: list[list[float]]
    remarks: list[list[Any]]  # the findings that do not follow from the rest, as data
    refitted: bool


def hold_out(record: Record, result: Validation, method: str) -> HeldOut:
    prediction = result.prediction
    tensors = [prediction.mean, prediction.variance]
    if not isinstance(result, FieldValidation):  # All else of a field follows from those two.
        tensors += [*prediction.interval(LEVEL), scores.probability(prediction, result.y.nan_to_num())]
    arrays = np.stack([record.flat(tensor) for tensor in tensors])
    if not np.isfinite(arrays).all():
        raise UserError("Some held-out runs could not be predicted. Look for extreme values among the runs.")
    rows: list[Any] = [*arrays.tolist(), [], [], []]
    mean, variance, lower, upper, probability = rows[:5]
    if result.remarks is None:  # Runs that the model has not seen say nothing of how its own table was read.
        remarks = checks.of_table(record.traits, checks.Outputs.of(record.model))
    else:
        remarks = [result.remarks(k) for k in range(len(mean))]
    as_data = [[each.as_data() for each in own] for own in remarks]
    return HeldOut(method, mean, variance, lower, upper, probability, as_data, result.refitted)


def folds_for(runs: int, outputs: int, folds: int | None, quick: bool) -> int | None:
    """None if refits are unwanted, or if the runs are too few or too many for them to be worth their time."""
    is_worth_it = _FEWEST_RUNS_REFITTED <= runs <= min(_MOST_RUNS_REFITTED, _MOST_VALUES_REFITTED / outputs)
    return folds or (_FOLDS if is_worth_it and not quick else None)


def count_sites(record: Record) -> int:
    return int(record.traits.sites.mask.sum(-1).min())


def validate(record: Record, folds: int | None, seed: int) -> tuple[Validation, str]:
    """The result, with no refit if `folds` is None, and a sentence on how it was reached."""
    if folds is None:
        method = "Each run was predicted from the others with no refit, which is optimistic."
        return cross_validate(record.model, "loo", refit=False), method
    result = cross_validate(record.model, folds, seed=seed)
    return result, f"Each run was predicted by a fit that had not seen it, in {int(result.fold.max()) + 1} folds."


class _KeptPrediction(PointwisePrediction):
    """One output's row of a `HeldOut`. It knows its cdf only at the truth, and its interval only at `LEVEL`."""

    def __init__(self, held: HeldOut, output: int) -> None:
        rows = torch.tensor(
            [field[output] for field in (held.mean, held.variance, held.lower, held.upper, held.probability)],
            dtype=torch.float64,
        )
        self.mean, self.variance, self._lower, self._upper, self._probability = rows

    def interval(self, level: float = LEVEL) -> tuple[Tensor, Tensor]:
        if level != LEVEL:
            raise NotImplementedError(f"Only the interval of probability {LEVEL} is kept.")
        return self._lower, self._upper

    def cdf(self, y: ArrayLike) -> Tensor:
        return self._probability


@dataclass(frozen=True)
class Verdict:
    """On one output. `places` say where each run can be found."""

    output: str
    findings: tuple[Finding, ...]
    places: Sequence[str] | None

    @property
    def word(self) -> str:
        return verdict_of(self.findings)

    @property
    def label(self) -> str:
        return label_of(self.findings)

    @property
    def headline(self) -> str:
        return headline_of(self.findings)

    @property
    def reasons(self) -> str:
        return reasons_of(self.findings, self.places)

    @property
    def is_trusted(self) -> bool:
        return VERDICTS[self.word].is_trusted


def restore(record: Record, held: HeldOut, test: Validation | None = None) -> list[Validation]:
    """A validation of each output alone, on the model's own runs or on `test`."""
    runs = test or record.model
    noise = checks.noise_of(record.traits)
    results: list[Validation] = []
    for k, kept in enumerate(held.remarks):
        y, mask = (
            torch.tensor(record.flat(tensor)[k]) for tensor in (runs.y, test.mask if test else record.traits.wanted)
        )
        known: dict[str, Any] = {"refitted": held.refitted, "noise": None if noise is None else noise.flatten()[k]}
        known["remarks"] = [[Finding(*each) for each in kept]].__getitem__
        if points := record.traits.points:
            curves = CurvePrediction(y.new_tensor(held.mean[k]), y.new_tensor(held.variance[k]))
            counts = mask if test else scored(y, mask)
            results.append(FieldValidation(curves, y, counts, torch.zeros(len(y)), points, **known))
        elif isinstance(test, Diagnostics):
            joint = {f.name: getattr(test, f.name) for f in fields(test)[len(fields(Validation)) :]}
            joint["reference"] = test.reference.movedim(0, -1)
            known |= {key: torch.as_tensor(record.flat(tensor)[k]) for key, tensor in joint.items()}
            results.append(Diagnostics(_KeptPrediction(held, k), y, mask, **known))
        else:
            results.append(Validation(_KeptPrediction(held, k), y, mask, **known))
    return results
