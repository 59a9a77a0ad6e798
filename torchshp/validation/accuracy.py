"""Whether the predictions of unseen runs are close enough to use, on the scale that suits the output."""

import numpy as np
import torch

from torchshp.findings.finding import Finding
from torchshp.space.outputs import spans_decades

_GOOD_Q2 = 0.8
_POOR_Q2 = 0.5
_TWO_RUNS_SHARE = 0.6
_THREE_RUNS_SHARE = 0.7


def judge(y: np.ndarray, mean: np.ndarray, q2: float, noise: float) -> list[Finding]:
    """`noise` is the variance of a run that no emulator could predict, or 0."""
    if not noise and spans_decades(torch.as_tensor(y)):
        return _relative(y, mean, q2)
    findings = [Finding("extreme_runs")] * _rests_on_few(y)
    if 0 < noise < (variance := float(y.var())):
        q2 = min(q2 / (1 - noise / variance), 1)
        findings.append(Finding("noise_share", {"noise": noise / variance, "explained": max(q2, 0)}))
    return findings + of_q2(q2, "low_q2")


def of_q2(q2: float, code_if_low: str) -> list[Finding]:
    return [] if q2 >= _GOOD_Q2 else [Finding("moderate_q2" if q2 >= _POOR_Q2 else code_if_low, {"q2": q2})]


def _relative(y: np.ndarray, mean: np.ndarray, plain_q2: float) -> list[Finding]:
    """A fit that is good in the output's own units is still of use where the output is large."""
    errors = np.log(np.where(mean > 0, mean, y.min()) / y)
    q2 = float(1 - np.square(errors).mean() / np.log(y).var())
    findings = [Finding("relative_accuracy", {"percent": float(100 * np.median(abs(mean / y - 1))), "q2": q2})]
    if count := int((mean <= 0).sum()):
        findings.append(Finding("negative_predictions", {"count": count}))
    if q2 >= _GOOD_Q2:
        return findings + [Finding("extreme_runs")] * _rests_on_few(np.log(y))
    findings += [Finding("extreme_runs")] * _rests_on_few(y)
    return findings + ([Finding("small_values")] if plain_q2 >= _GOOD_Q2 else of_q2(q2, "low_q2"))


def _rests_on_few(y: np.ndarray) -> bool:
    """Whether two runs, or three, hold far more of the variance than they would in a normal sample."""
    squares = np.sort(np.square(y - y.mean()))
    shares = {2: max(_TWO_RUNS_SHARE, 1 - len(y) / 100), 3: max(_THREE_RUNS_SHARE, 1 - len(y) / 150)}
    return any(squares[-count:].sum() > share * squares.sum() for count, share in shares.items())
