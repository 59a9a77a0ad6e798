"""A model's parameters as a table of text."""

from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.models.bridge.assembly import varying_noise
from torchshp.models.bridge.binding import Binding
from torchshp.models.runs import Runs
from torchshp.space import categories, replicates

_MEMBERS_SHOWN = 4
_WARPS = {False: [], True: ["warped"], "hidden": ["hidden"], "both": ["warped", "hidden"]}


class Row(NamedTuple):
    """One candidate model. Tensors have a row for each member."""

    name: str
    weight: Tensor
    tau: Tensor
    nugget: Tensor
    nugget_std: Tensor
    lengthscale: Tensor


@torch.no_grad()
def row_of(binding: Binding) -> Row:
    nugget = binding.value("nugget.raw_nugget")[:, 0]
    tau = binding.value("latent.raw_tau")[:, 0] if "latent.raw_tau" in binding.layout.slices else 0 * nugget
    try:
        lengthscale = binding.lengthscale("kernel")
    except (ValueError, RuntimeError):  # The user's kernel has no single lengthscale for each input.
        lengthscale = nugget.new_full((len(nugget), binding.runs.inputs), torch.nan)
    return Row(_name(binding), torch.ones_like(tau), tau, nugget, binding.sigma() * nugget.sqrt(), lengthscale)


def _name(binding: Binding) -> str:
    kernel, trend = binding.options["kernel"], binding.options["trend"]
    words = [binding.model.kind.removesuffix("Model")]
    words.append(type(kernel).__name__ if isinstance(kernel, gpytorch.kernels.Kernel) else str(kernel))
    words += [word for word in ("isotropic", "additive") if binding.options[word]]
    words += _WARPS[binding.options["warp"]]
    if trend != "constant":
        words.append(f"{trend if isinstance(trend, str) else 'own'} trend")
    vecchia = "" if binding.neighbours is None else f", Vecchia ({binding.neighbours} neighbours)"
    return " ".join(words) + vecchia


def table(runs: Runs, rows: list[Row]) -> str:
    names = runs.domain.names or [f"x{j + 1}" for j in range(runs.inputs)]
    counts = runs.flat(runs.mask).sum(-1).tolist()
    blocks = []
    for member in range(min(runs.members, _MEMBERS_SHOWN)):
        cells = [["model", "weight", "tau", "nugget", "nugget sd", *(f"length {name}" for name in names)]]
        for row in rows:
            numbers = [row.tau[member], row.nugget[member], row.nugget_std[member], *row.lengthscale[member]]
            cells.append([row.name, f"{float(row.weight[member]):.3f}", *(f"{float(value):.3g}" for value in numbers)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells]
        blocks.append("\n".join([f"{counts[member]} runs{runs.name_member(member)}", *lines, *_scales(runs, member)]))
    if runs.members > _MEMBERS_SHOWN:
        blocks.append(f"... and {runs.members - _MEMBERS_SHOWN} more members")
    return "\n\n".join(blocks)


def _scales(runs: Runs, member: int) -> list[str]:
    """Sentences on how one member's inputs and output were taken."""
    domain = runs.domain.map(lambda tensor: runs.flat(tensor)[member])
    x, y, mask = (runs.flat(tensor)[member] for tensor in (runs.x, runs.y, runs.mask))
    is_declared = len(runs.domain.kinds) == runs.inputs and not runs.domain.is_of_runs
    sentences = []
    for column, kind in categories.among(runs.domain.kinds).items():
        name = domain.labels[column]
        if not is_declared:
            sentences.append(f"Assumed: {name} is a category, with the levels {', '.join(map(str, kind.levels))}.")
        if unrun := [str(level) for i, level in enumerate(kind.levels) if not (x[mask, column] == i).any()]:
            sentences.append(f"No run has {name} at {', '.join(unrun)}, so predictions there are wide.")
    for column in domain.is_log[0].nonzero()[:, 0].tolist():
        start = "" if column in runs.domain.kinds else "Assumed: "
        sentences.append(
            f"{start}{domain.labels[column]} is on the log scale, and its length is in natural logarithms."
        )
    scale = runs.output_scale.take(slice(member, member + 1))
    if scale.code:
        start = "Chosen by held-out score and likelihood: the" if runs.response.transform == "auto" else "The"
        sentences.append(f"{start} output is modelled on the {scale.names()[0]} scale, and so is the nugget sd.")
    if not runs.noise.is_present and _replicates_disagree(x[mask], y[mask]):
        sentences.append(message("replicates_disagree"))
    if runs.merged is not runs:
        sentences.append(_of_sites(runs, member))
    if censored := int(((scale.side(y[None]) != 0) & mask).sum()):
        sentences.append(f"Censored at a limit: {censored} of the runs.")
    return sentences


def _replicates_disagree(x: Tensor, y: Tensor) -> bool:
    counts = torch.ones_like(y[None], dtype=torch.bool)
    return len(y) > 0 and replicates.disagree(
        replicates.summarise(replicates.sites_of(x[None], counts), y[None], counts)
    )


def _of_sites(runs: Runs, member: int) -> str:
    sites = runs.merged
    mask = runs.flat(sites.mask)[member]
    sentence = f"The runs are at {int(mask.sum())} sites."
    if (varying := varying_noise(runs)) is None or not mask.any():
        return sentence
    std = varying.variances(runs.flat(sites.domain.filled(sites.x)))[member][mask].sqrt()
    return f"{sentence} Their noise has a standard deviation from {float(std.min()):.3g} to {float(std.max()):.3g}."
