"""The baseline that Wang et al. call HOPS, after Estep and Neckels (2006)."""

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.numerics import memory
from torchshp.space import labels


def taylor_baseline(
    x: ArrayLike,
    y: ArrayLike,
    grad: ArrayLike,
    x_new: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
) -> Tensor:
    """The first-order Taylor expansion about the nearest run, [..., m], at the points `x_new`, [..., m, d].

    `grad` is [..., n, d]. Distance is measured with `bounds`, by default the runs' range, scaled to the unit cube.
    """
    names = labels.column_names(x)
    labels.check_order(labels.run_index(grad), labels.run_index(x), "grad")
    x, y, mask = data.as_runs(x, y, mask)
    n, inputs = x.shape[-2:]
    counts = mask[..., None]
    grad = data.arrange(labels.reorder(grad, names, "grad"), inputs, x.device, None, "grad")
    x_new = data.as_points(labels.reorder(x_new, names, "x_new"), inputs, x.device)
    if grad.shape[-2] != n or not mask.any(-1).all():
        raise ValueError(f"grad has shape {list(grad.shape)} for {n} runs. Give one row a run, and at least one run.")
    if bounds is None:
        width = x.masked_fill(~counts, -torch.inf).amax(-2, True) - x.masked_fill(~counts, torch.inf).amin(-2, True)
    else:
        width = data.as_bounds(bounds, inputs, x.device, names).diff(dim=-2)
    batch = data.broadcast(the_runs=y.shape[:-1], grad=grad.shape[:-2], x_new=x_new.shape[:-2], bounds=width.shape[:-2])
    x, y, grad, x_new = (t.expand(*batch, -1, -1) for t in (x, y[..., None], grad, x_new))
    data.require_finite(grad, "grad", "Give every derivative, or mask that run.", counts)
    width = torch.where(width > 0, width, 1)
    results = []
    for points in x_new.split(memory.capacity(2 * y.numel()), -2):
        distance = torch.cdist(points / width, x / width, compute_mode="donot_use_mm_for_euclid_dist")
        nearest = distance.masked_fill(~counts.mT, torch.inf).argmin(-1, keepdim=True)
        origin, value, slope = (t.take_along_dim(nearest, -2) for t in (x, y, grad))
        results.append(value[..., 0] + (slope * (points - origin)).sum(-1))
    return torch.cat(results, -1)
