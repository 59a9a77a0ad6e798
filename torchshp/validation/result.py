"""Predictions of runs that the model had not seen, and what they say of it in plain words."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.findings.finding import Finding
from torchshp.findings.verdicts import VERDICTS, headline_of, reasons_of, verdict_of
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.numerics.elementary import TINY
from torchshp.validation import accuracy, agreement, borrowing, scores
from torchshp.validation.scores import Scores

SIGNIFICANCE = 0.01
FEWEST_RUNS = 8
_ROUNDING = 1e-13  # of the largest output
_NEGLIGIBLE = 0.05  # of the outputs' standard deviation
_SERIOUS = 0.5  # of the same. Real simulators have heavy tails, so one smaller miss is no ground for doubt.
_MEMBERS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `cross_validate` and `diagnose` both give.

    Attributes:
        prediction: Of each run, [..., m], by a model that had not seen it.
        y: [..., m], the true outputs.
        mask: [..., m], true where a run counts.
        refitted: False if the model's parameters were fitted to the runs that it predicts.
        remarks: From a member's flat position to what else bears on its verdict.
        noise: [...], the variance of a run that no emulator could predict, if the runs show it.
        output_names: The model's, or None.
    """

    prediction: PointwisePrediction
    y: Tensor
    mask: Tensor
    refitted: bool = field(default=True, kw_only=True)
    remarks: Callable[[int], list[Finding]] | None = field(default=None, kw_only=True)
    noise: Tensor | None = field(default=None, kw_only=True)
    output_names: tuple[str, ...] | None = field(default=None, kw_only=True)

    @property
    def batch_shape(self) -> torch.Size:
        return self.y.shape[:-1]

    @property
    def standardised_errors(self) -> Tensor:
        """(y − mean) / std, [..., m], and 0 where a run does not count."""
        return ((self.y - self.prediction.mean) / self.prediction.std.clamp_min(TINY)).masked_fill(~self.mask, 0)

    def scores(self, *, level: float = 0.95) -> Scores:
        """RMSE, Q², CRPS, log score, and the coverage and width of intervals of that probability."""
        return scores.score(self.prediction, self.y, level=level, mask=self.mask)

    def calibration_curve(self, *, levels: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """The levels [L] and the coverage at each, [..., L]."""
        return scores.calibration_curve(self.prediction, self.y, levels=levels, mask=self.mask)

    @property
    def findings(self) -> Any:
        """The reasons for the verdict, as a tuple of `Finding`. For a batch, an array [...] of such tuples."""
        each = np.empty(self.batch_shape, dtype=object)
        for member in np.ndindex(*self.batch_shape):
            each[member] = self._of_member(member)
        return each[()]

    @property
    def verdict(self) -> np.ndarray:
        """[...]: "sound", "cautious", "doubtful", "overconfident", "inaccurate" or "untested"."""
        shape = self.batch_shape
        return np.array([verdict_of(self._of_member(member)) for member in np.ndindex(*shape)]).reshape(shape)

    @property
    def trusted(self) -> Any:
        """Whether the verdict is "sound" or "cautious": a bool, or for a batch an array [...] of them."""
        trusted = np.isin(self.verdict, [word for word, verdict in VERDICTS.items() if verdict.is_trusted])
        return trusted if self.batch_shape else bool(trusted)

    def summary(self) -> str:
        """Whether to trust the emulator and why, in a paragraph for each of the first members."""
        members = list(np.ndindex(*self.batch_shape))
        paragraphs = []
        if len(members) > 1:
            counts = zip(*np.unique(self.verdict, return_counts=True), strict=True)
            paragraphs.append(f"Of {len(members)} members: {', '.join(f'{n} {word}' for word, n in counts)}.")
        for member in members[:_MEMBERS_SHOWN]:
            findings = self._of_member(member)
            label = [f"Member {list(member)}."] if len(members) > 1 else []
            paragraphs.append(" ".join([*label, headline_of(findings), reasons_of(findings)]))
        return "\n\n".join(textwrap.fill(paragraph, 100) for paragraph in paragraphs)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self.y.shape)})"

    @cached_property
    def _evidence(self) -> tuple[Tensor, ...]:
        """RMSE, Q², and for each run the probability of an error at least as large, and the standardised error."""
        y, mask = scores.align(self.prediction, self.y, self.mask)
        surprise = 1 - (2 * scores.probability(self.prediction, y) - 1).abs()
        is_exact = (y - self.prediction.mean).abs() <= _ROUNDING * y.abs().amax(-1, keepdim=True)
        fit = (function(self.prediction, y, mask=mask) for function in (scores.rmse, scores.q2))
        return *fit, surprise.masked_fill(~mask | is_exact, 1), self.standardised_errors

    def _of_member(self, member: tuple[int, ...]) -> tuple[Finding, ...]:
        """Those about the table come first, since the rest means little if it was misunderstood."""
        position = int(np.ravel_multi_index(member, self.batch_shape)) if member else 0
        remarks = [] if self.remarks is None else self.remarks(position)
        others = self._findings(member, [each for each in remarks if not each.is_about_table])
        return (*(each for each in remarks if each.is_about_table), *others)

    def _findings(self, member: tuple[int, ...], remarks: list[Finding]) -> list[Finding]:
        rmse, q2, tail, errors = (values[member].cpu().numpy() for values in self._evidence)
        counts = self.mask[member].cpu().numpy()
        if np.isnan(rmse):
            return [Finding("fit_failed")]
        count = int(counts.sum())
        worst = int(tail.argmin())
        inside, central = (int((tail[counts] >= 1 - level).sum()) for level in (0.95, 0.5))
        scored = {"count": count, "rmse": float(rmse), "q2": float(q2)}
        if count < FEWEST_RUNS:
            helped = [each for each in remarks if each.code in borrowing.CODES]
            return [Finding("too_few_runs", scored | {"fewest": FEWEST_RUNS}), *helped]
        findings = [
            Finding("accuracy" if self.refitted else "accuracy_without_refit", scored),
            Finding("coverage", {"inside": inside, "share": inside / count}),
        ]
        is_vouched_for = not any(each.code in agreement.CODES for each in remarks)
        if inside < 0.9 * count and stats.binom.cdf(inside, count, 0.95) < SIGNIFICANCE:
            findings.append(Finding("narrow_intervals"))
        elif is_vouched_for and central > 0.7 * count and stats.binom.sf(central - 1, count, 0.5) < SIGNIFICANCE:
            findings.append(Finding("wide_intervals", {"share": central / count}))
        findings += remarks
        y, mean = (values[member].detach().cpu().numpy() for values in (self.y, self.prediction.mean))
        noise = 0.0 if self.noise is None else float(self.noise[member])
        findings += accuracy.judge(y[counts], mean[counts], float(q2), noise)
        miss, spread = abs(y[worst] - mean[worst]), y[counts].std()
        if tail[worst] * count < SIGNIFICANCE / 10 and miss > _NEGLIGIBLE * spread:
            code = "large_error" if miss > _SERIOUS * spread else "surprising_run"
            findings.append(Finding(code, {"size": float(abs(errors[worst]))}, [worst]))
        return findings


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Validation):
    """A model's own runs, each predicted without its fold.

    Attributes:
        fold: [..., n], the fold that held each run out.
    """

    fold: Tensor
