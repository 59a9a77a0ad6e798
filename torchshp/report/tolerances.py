"""The report's pictures of what uncertain inputs do to the outputs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchshp import analysis, plots
from torchshp.design.goal import limits_in
from torchshp.report.drawing import Picture, new_axes, panel
from torchshp.report.record import Record


class Tolerances(NamedTuple):
    """The inputs' distributions, and the limits on the outputs. Either may be absent."""

    distributions: Any = None
    limits: Sequence[str] = ()

    def pictures(self, record: Record, shown: list[int], seed: int) -> list[Picture]:
        """A part of a noisy simulator is one run."""
        if self.distributions is None and not self.limits:
            return []
        options = {"distributions": self.distributions, "noisy": True, "seed": seed}
        ends = {record.members([name])[0]: pair for name, pair in limits_in(self.limits).items()}
        panels = []
        for member in shown:
            found = analysis.propagate(record.only(member).model, num_points=2048, num_draws=64, **options)
            ax = plots.propagation(found, limits=ends.get(member, ()), output_name="", ax=new_axes())
            spread = f"mean {float(found.mean.value):.4g}, sd {float(found.std.value):.2g}"
            panels.append(panel(f"{record.outputs[member]}: {spread}", ax))
        law = "are uniform between their bounds" if self.distributions is None else "follow their distributions"
        caption = f"The inputs {law}. The band is the emulator's 95% interval for each bar."
        pictures = [Picture("The spread of each output", caption + " Dashed lines are limits." * bool(ends), panels)]
        if self.limits:
            result = analysis.specification_yield(
                record.model, record.limits_on_model(self.limits), num_runs=0, **options
            )
            ax = plots.specification_yield(dataclasses.replace(result, limits=tuple(self.limits)), ax=new_axes(5))
            caption = "The chance that all the limits hold, with its 95% interval. A part that fails can break several."
            pictures.insert(0, Picture("The yield", caption, [panel("", ax)]))
        return pictures
