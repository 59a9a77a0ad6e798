"""Other runs that are made from a model's own. Each is given as the arguments of a model's constructor."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.runs.noise import Noise
from torchshp.models.runs.prepared import Runs
from torchshp.space import labels, lacking, reading

Arguments = dict[str, Any]


class More(NamedTuple):
    """Further runs of the same simulator, checked."""

    x: Tensor
    y: Tensor
    mask: Tensor
    labels: Any  # of the rows, if x was a data frame


def more(runs: Runs, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> More:
    """Inputs and outputs are matched by name."""
    index = labels.run_index(labels.select(x, runs.domain.names_in(x), "x"))
    points = lacking.filled(runs.domain.arrange(x, "x"), runs.domain)
    y, mask = (labels.by_output(*pair, runs.response.names, index, points) for pair in ((y, "y"), (mask, "mask")))
    return More(*data.as_runs(points, y, mask, index), index)


def of_members(runs: Runs, members: Tensor) -> Arguments:
    """Some members, by their flat positions, in the shape of `members`."""

    def chosen(tensor: Tensor) -> Tensor:
        return runs.flat(tensor)[members]

    given = {name: each.map(chosen) for name, each in runs.arguments().items() if not isinstance(each, Tensor | None)}
    given |= {name: chosen(each) for name, each in runs.named_buffers()}
    if len(names := runs.response.names or ()) > 1:
        place = (members % len(names)).reshape(-1, members.shape[-1] if members.ndim else 1)
        kept = tuple(names[j] for j in place[0].tolist()) if (place == place[0]).all() else ()
        given["transform"] = replace(given["transform"], names=(kept[:1] if len(set(kept)) == 1 else kept) or None)
    return runs.arguments() | given


def take(runs: Runs, members: Tensor, mask: Tensor) -> Runs:
    """A flat batch of some members, on the same scales, with another mask [K, n]."""
    given: Arguments = of_members(runs, members) | {"mask": mask}
    return Runs.of(**given)


def subset(runs: Runs, mask: ArrayLike | None) -> Arguments:
    """Some of the runs. Their scaling owes nothing to the others."""
    chosen = runs.mask if mask is None else data.as_mask(mask, runs.mask.shape[-1], runs.x.device)
    data.broadcast(the_model=runs.batch_shape, mask=chosen.shape[:-1])
    chosen = runs.mask & chosen
    domain = replace(runs.domain, assumed_log=None)
    if domain.is_of_runs:
        domain = reading.over_runs(domain, runs.x, chosen)
    scales = {"bounds": domain, "transform": runs.response.reopened(), "noise": runs.noise.without_sites()}
    return runs.arguments() | scales | {"mask": chosen}


def _noise_of(runs: Runs, new: More, variances: ArrayLike | None) -> Noise:
    variances = labels.by_output(variances, "noise", runs.response.names, new.labels, new.x)
    return runs.noise.of_other_runs(variances, new.mask, new.labels)


def extended(
    runs: Runs, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, grad: ArrayLike | None, noise: ArrayLike | None
) -> Arguments:
    """These runs and more, on the same scales."""
    runs.domain.closed().arrange(x, "x")
    new = more(runs, x, y, mask)
    batch = data.broadcast(the_model=runs.batch_shape, the_new_runs=new.y.shape[:-1])

    def join(old: Tensor, added: Tensor, trailing: int) -> Tensor:
        return torch.cat([t.expand(*batch, *t.shape[-trailing:]) for t in (old, added)], -trailing)

    joined: Arguments = {"x": join(runs.x, new.x, 2), "y": join(runs.y, new.y, 1), "mask": join(runs.mask, new.mask, 1)}
    if runs.grad is not None or grad is not None:
        old = torch.full_like(runs.x, torch.nan) if runs.grad is None else runs.grad
        added = torch.full_like(new.x, torch.nan) if grad is None else grad
        joined["grad"] = join(old, data.as_gradients(added, new.x, new.mask, runs.domain.names, new.labels), 2)
    joined["noise"] = _noise_of(runs, new, noise)
    if runs.noise.variances is not None:
        joined["noise"] = join(runs.noise.variances, joined["noise"].variances, 1)
    return runs.arguments() | joined


def replaced(
    runs: Runs, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, grad: ArrayLike | None, noise: ArrayLike | None
) -> Arguments:
    """Other runs on the same scales. With as many as now, the mask and the noise may stay."""
    if runs.domain.closed().arrange(x, "x").shape[-2] == runs.x.shape[-2]:
        mask = runs.mask if mask is None else mask
        noise = runs.noise.variances if noise is None else noise
    if (runs.grad is None) != (grad is None):
        raise ValueError("Give the new runs' `grad` if the model was given its own, and not otherwise.")
    new = more(runs, x, y, mask)
    if data.broadcast(the_model=runs.batch_shape, the_new_runs=new.y.shape[:-1]) != runs.batch_shape:
        raise ValueError(
            f"The new runs make a batch of {list(new.y.shape[:-1])}, and the parameters are for one of "
            f"{list(runs.batch_shape)}. Make a new model for another batch."
        )
    new = new._replace(y=new.y.expand(*runs.batch_shape, -1), mask=new.mask.expand(*runs.batch_shape, -1))
    given = {"x": new.x, "y": new.y, "mask": new.mask, "grad": grad, "noise": _noise_of(runs, new, noise)}
    return runs.arguments() | given


def outgrow_transform(runs: Runs, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> bool:
    """Whether more runs have an output that a transform which was chosen, and not asked for, cannot take."""
    if runs.response.code is None or not runs.response.code.any():
        return False
    new = more(runs, x, y, mask)
    shape = data.broadcast(the_model=runs.batch_shape, the_new_runs=new.y.shape[:-1])
    y, mask = (each.expand(*shape, -1).reshape(shape.numel(), -1) for each in (new.y, new.mask))
    return bool((~runs.output_scale.take(runs.members_of(shape)).to_working(y).isfinite() & mask).any())
