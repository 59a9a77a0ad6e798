"""What the report says of the runs that failed."""

import numpy as np

from torchshp.design import region
from torchshp.design.failures import SAFE
from torchshp.design.suggestion import generate
from torchshp.findings.phrases import counted
from torchshp.report.record import Record


def remark(record: Record, seed: int) -> str:
    success = record.traits.success
    if not (count := int(success.failures.max())):
        return ""
    domain = region.shared(record.traits.domain.at_highest_level())
    x = generate(1, domain, None, seed)
    chance = record.flat(success(x)).min(0)
    is_risky = record.flat(success.relative(x)).min(0) < SAFE
    opening = (
        f"{counted(count, 'run')} failed, and a new one within the bounds has a {chance.mean():.0%} chance of success."
    )
    if not is_risky.any():
        return f"{opening} The failures show no pattern."
    unit = domain.to_unit(x).numpy()
    shift = np.where(domain.is_category.numpy(), 0, unit[is_risky].mean(0) - unit.mean(0))
    j = int(abs(shift).argmax())
    place = f", mostly where {record.inputs[j]} is {'high' if shift[j] > 0 else 'low'}" * bool(abs(shift[j]) > 0.1)
    share = f"{is_risky.mean():.0%}" if is_risky.mean() >= 0.01 else "under 1%"
    return f"{opening} Failure is likelier in {share} of the region{place}."
