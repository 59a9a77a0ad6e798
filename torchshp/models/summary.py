"""A model's parameters as a table of text."""

from typing import NamedTuple

from torch import Tensor

from torchshp.models.runs import Runs

_MEMBERS_SHOWN = 4


class Row(NamedTuple):
    """One structure. Tensors have a row for each member."""

    name: str
    weight: Tensor
    tau: Tensor
    nugget: Tensor
    nugget_std: Tensor
    lengthscale: Tensor


def table(runs: Runs, rows: list[Row]) -> str:
    names = runs.names or [f"x{j + 1}" for j in range(runs.inputs)]
    counts, blocks = runs.flat(runs.mask).sum(-1).tolist(), []
    for member in range(min(runs.members, _MEMBERS_SHOWN)):
        cells = [["structure", "weight", "tau", "nugget", "nugget sd", *(f"length {name}" for name in names)]]
        for row in rows:
            numbers = [row.tau[member], row.nugget[member], row.nugget_std[member], *row.lengthscale[member]]
            cells.append([row.name, f"{float(row.weight[member]):.3f}", *(f"{float(value):.3g}" for value in numbers)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells]
        blocks.append("\n".join([f"{counts[member]} runs{runs.name_member(member)}", *lines]))
    if runs.members > _MEMBERS_SHOWN:
        blocks.append(f"... and {runs.members - _MEMBERS_SHOWN} more members")
    return "\n\n".join(blocks)
