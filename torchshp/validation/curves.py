"""Cross-validation of a field. The values of one run err together, so its runs are what count as evidence."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.models.results.curves import DF, CurvePrediction
from torchshp.numerics.elementary import TINY
from torchshp.validation.accuracy import of_q2
from torchshp.validation.result import FEWEST_RUNS, SIGNIFICANCE, CrossValidation
from torchshp.validation.scores import Scores


@dataclass(frozen=True, eq=False, repr=False)
class FieldValidation(CrossValidation):
    """A field's own runs, each predicted without its fold.

    `prediction`, `y` and `mask` are [..., n, k]. Scores are over all values that count, in the units of y, and Q² is
    measured from each point's own mean. Points that never vary are left out.
    """

    prediction: CurvePrediction
    points: tuple[Any, ...]

    @property
    def batch_shape(self) -> torch.Size:
        return self.y.shape[:-2]

    def _mean(self, values: Tensor, dim: int | tuple[int, int] = (-2, -1)) -> Tensor:
        return torch.where(self.mask, values.double(), 0).sum(dim) / self.mask.sum(dim)

    @cached_property
    def _t(self) -> Tensor:
        return ((self.y - self.prediction.mean) / self.prediction.scale).masked_fill(~self.mask, 0)

    @cached_property
    def _spread(self) -> Tensor:
        """[..., 1, k], each point's variance."""
        return self._mean((self.y - self._mean(self.y, -2)[..., None, :]).square(), -2)[..., None, :]

    @property
    def run_errors(self) -> Tensor:
        """[..., n]: each run's RMSE, with every point in its own standard deviations. NaN if the run does not count."""
        return self._mean((self.y - self.prediction.mean).square() / self._spread.clamp_min(TINY), -1).sqrt()

    def _inside(self, level: float) -> Tensor:
        return self._t.abs() <= stats.t.ppf((1 + data.require_probability(level, "level")) / 2, DF)

    def scores(self, *, level: float = 0.95) -> Scores:
        t = self._t
        scale = self.prediction.scale
        student = self.prediction.student
        squares = self._mean((self.y - self.prediction.mean).square())
        # The CRPS of a Student-t, from Jordan, Krüger and Lerch (2019)
        constant = 2 * math.sqrt(DF) * special.beta(0.5, DF - 0.5) / ((DF - 1) * special.beta(0.5, DF / 2) ** 2)
        crps = t * (2 * student.cdf(t) - 1) + 2 * student.density(t) * (DF + t.square()) / (DF - 1) - constant
        return Scores(
            rmse=squares.sqrt(),
            q2=1 - squares / self._mean(self._spread.expand_as(t)).clamp_min(TINY),
            crps=self._mean(scale * crps),
            log_score=self._mean(scale.log() - student.log_density(t)),
            coverage=self._mean(self._inside(level)),
            interval_width=self._mean(scale) * 2 * stats.t.ppf((1 + level) / 2, DF),
        )

    def calibration_curve(self, *, levels: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        given = data.as_tensor(np.arange(1, 20) / 20 if levels is None else levels, "levels", self.y.device).flatten()
        return given, torch.stack([self._mean(self._inside(level)) for level in given.tolist()], -1)

    def _findings(self, member: tuple[int, ...], remarks: list[Finding]) -> list[Finding]:
        counts = self.mask[member].any(-1)
        errors = self.run_errors[member]
        if (count := int(counts.sum())) < FEWEST_RUNS:
            return [Finding("field_too_few_runs", {"count": count, "fewest": FEWEST_RUNS})]
        q2 = 1 - float(errors[counts].square().mean())
        inside, central = (self._mean(self._inside(level), -1)[member][counts] for level in (0.95, 0.5))
        findings = [
            Finding("field_accuracy" if self.refitted else "field_accuracy_without_refit", {"count": count, "q2": q2}),
            Finding("field_coverage", {"share": float(inside.mean())}),
            Finding("field_worst_run", runs=[int(errors.nan_to_num(-1.0).argmax())]),
        ]
        margin = stats.t.isf(SIGNIFICANCE, count - 1) / count**0.5
        if inside.mean() < 0.9 and inside.mean() + margin * inside.std() < 0.95:
            findings.append(Finding("field_narrow_intervals"))
        elif central.mean() > 0.7 and central.mean() - margin * central.std() > 0.5:
            findings.append(Finding("wide_intervals", {"share": float(central.mean())}))
        return findings + remarks + of_q2(q2, "field_low_q2")


def scored(y: Tensor, mask: Tensor) -> Tensor:
    """[..., n, k]: the values of the runs that count, at the points that vary."""
    counts = mask[..., None] & ~y.isnan()
    varies = y.masked_fill(~counts, -torch.inf).amax(-2) > y.masked_fill(~counts, torch.inf).amin(-2)
    return counts & varies[..., None, :]
