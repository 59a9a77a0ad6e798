"""Choosing the scales of the inputs, by quick fits of a plain GP on each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort
from torchshp.models.bridge.binding import bind
from torchshp.models.runs import Runs, changes
from torchshp.numerics.batch import indices
from torchshp.numerics.elementary import Random
from torchshp.space import replicates
from torchshp.space.encoding import span
from torchshp.space.outputs import Response

Plain = Callable[..., Any]
"""`GPModel`, which is passed in because its own constructor prepares its runs."""

_EFFORT = Effort(starts=1, tolerance=0.6, max_steps=40)
_MOST_RUNS = 120
_FEWEST_RUNS = 6
_STREAM = 9
_DECADES = 20.0  # An input is tried on the log scale if its runs span this ratio,
_LOW_MEDIAN = 0.25  # and half of them lie in this share of their range.
_MOST_TRIED_SINGLY = 8
_CREDIT = 1.0  # in log density, for each input on the scale on which its runs are evenly spread


def trial(runs: Runs, members: Tensor) -> dict[str, Any]:
    """Constructor arguments for the values alone of some members, and of no more runs than a choice needs."""
    given = changes.of_members(runs, members)
    x, y, mask = given["x"], given["y"], given["mask"]
    if x.shape[1] > _MOST_RUNS:
        variates = Random(0, _STREAM, x.device).uniform(x.shape[1])[(mask.cumsum(-1) - 1).clamp_min(0)]
        kept = variates.masked_fill(~mask, 2).argsort(-1)[:, :_MOST_RUNS]
        x, y, mask = x.take_along_dim(kept[..., None], 1), y.gather(1, kept), mask.gather(1, kept)
    return {"x": x, "y": y, "mask": mask, "bounds": given["bounds"]}


def has_enough(runs: Runs) -> Tensor:
    """[B]: whether there are enough different runs to judge by."""
    mask = runs.flat(runs.mask)
    first, is_site = replicates.first_runs(replicates.sites_of(runs.flat(runs.x), mask))
    return (is_site & mask.gather(1, first)).sum(-1) >= _FEWEST_RUNS


def log_inputs(runs: Runs, plain: Plain) -> Tensor:
    """[B, d]. The outputs are the same on every scale of the inputs, so their likelihood can choose."""
    x, mask = runs.flat(runs.x), runs.flat(runs.mask)
    least, greatest = span(x, mask).unbind(1)
    median = x.masked_fill(~mask[..., None], torch.nan).nanmedian(1).values
    is_tried = (least > 0) & (runs.flat(runs.domain.box)[:, 0] > 0) & (greatest >= _DECADES * least)
    is_tried &= (median > least) & (median - least < _LOW_MEDIAN * (greatest - least))
    is_tried &= ~runs.domain.marks(list(runs.domain.kinds))
    chosen = torch.zeros_like(is_tried)
    if not is_tried.any() or not len(members := indices(is_tried.any(-1) & has_enough(runs))):
        return chosen
    options = [_options(is_tried[member]) for member in members]
    sizes = [len(each) for each in options]
    rows = members.repeat_interleave(members.new_tensor(sizes))
    given = trial(runs, rows)
    given["bounds"] = replace(given["bounds"], assumed_log=torch.cat(options)[:, None])
    model = plain(**given, transform=Response("auto", code=runs.output_scale.code[rows, None, None]))
    peaks = bind(model).fit(_EFFORT, warm_start=False).peak.nan_to_num(-torch.inf)
    for member, option, peak in zip(members, options, peaks.split(sizes), strict=True):
        merit = peak + _CREDIT * option.sum(-1)
        chosen[member] = option[-1] if merit.argmax() == len(merit) - 1 else option[merit >= merit[0]].all(0)
    return chosen


def _options(is_tried: Tensor) -> Tensor:
    """[·, d]: all those inputs on the log scale, then all but one in turn, and then none."""
    singly = is_tried.diag()[is_tried & (1 < int(is_tried.sum()) <= _MOST_TRIED_SINGLY)]
    return torch.cat([is_tried[None], is_tried & ~singly, torch.zeros_like(is_tried)[None]])
