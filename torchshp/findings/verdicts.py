"""The verdicts, in their order, and the one that some findings support."""

from collections.abc import Sequence
from typing import NamedTuple

from torchshp.findings.catalogue import Care
from torchshp.findings.finding import Finding


class Verdict(NamedTuple):
    label: str
    headline: str
    is_trusted: bool = False


VERDICTS = {
    "untested": Verdict("Untested", "Too few runs were predicted to tell whether to trust this emulator."),
    "inaccurate": Verdict(
        "Inaccurate", "Do not rely on this emulator yet: it predicts little of the output's variation."
    ),
    "overconfident": Verdict("Overconfident", "Do not trust this emulator's intervals: they are too narrow."),
    "doubtful": Verdict("Use with care", "Use this emulator with care."),
    "cautious": Verdict(
        "Trusted, cautious", "You can trust this emulator, though its intervals are wider than they need be.", True
    ),
    "sound": Verdict("Trusted", "You can trust this emulator in the region of these runs.", True),
}
"""A member gets the first that any of its findings supports."""

rank = list(VERDICTS).index


def verdict_of(findings: Sequence[Finding]) -> str:
    return min((finding.verdict for finding in findings), key=rank)


def headline_of(findings: Sequence[Finding]) -> str:
    verdict = verdict_of(findings)
    if any(finding.is_about_table and finding.verdict == verdict for finding in findings):
        return "Do not rely on this emulator before you check its table."
    return " ".join([VERDICTS[verdict].headline, *(care.sentence for care in _cares(findings))])


def label_of(findings: Sequence[Finding]) -> str:
    label = VERDICTS[verdict_of(findings)].label
    kinds = ", ".join(care.label for care in _cares(findings))
    return f"{label}: {kinds}" if kinds else label


def _cares(findings: Sequence[Finding]) -> list[Care]:
    """The kinds of care that the verdict calls for."""
    verdict = verdict_of(findings)
    return list(dict.fromkeys(each.entry.care for each in findings if each.entry.care and each.verdict == verdict))


def reasons_of(findings: Sequence[Finding], places: Sequence[str] | None = None) -> str:
    """`places` say where each run can be found."""
    codes = {finding.code for finding in findings}
    return " ".join(finding.describe(places) for finding in findings if finding.entry.implied_by not in codes)
