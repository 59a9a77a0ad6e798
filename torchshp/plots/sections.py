"""A model's predictions along lines and over planes of its inputs, for all its members at once."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar
from torchshp.plots import style
from torchshp.space import labels


@dataclass(frozen=True)
class Lines:
    """Each input varied over its bounds with the others held. Everything is [..., d, g]."""

    grid: Tensor
    mean: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Plane:
    """Two inputs, [..., 2], varied over their bounds. `points` is [..., g · g, d], with the first running fastest."""

    inputs: Tensor
    points: Tensor


def shown(model: Surrogate, member: style.Member, label: str) -> tuple[tuple[int, ...], str]:
    """As `style.shown`, for a model of one number."""
    require_scalar(model)
    return style.shown(model, model.batch_shape, member, label)


def anchor(model: Surrogate, at: ArrayLike | None) -> Tensor:
    """[..., d], where the inputs that do not vary are held: the middle of the bounds, unless given."""
    domain = Traits(model).domain
    if at is None:
        return domain.from_unit(torch.full_like(domain.box[..., :1, :], 0.5))[..., 0, :]
    at = labels.reorder(at, domain.names, "at")
    if not hasattr(at, "columns"):
        is_row = isinstance(at, list | tuple) and any(isinstance(cell, str) for cell in at)
        at = [at] if is_row else data.as_tensor(at, "at", model.x.device)[None]
    if (shape := tuple(np.shape(at) if isinstance(at, list) else at.shape)) != (1, domain.size):
        raise ValueError(
            f"at has shape {list(shape[shape[0] == 1 :])}. Pass one point, with a value for each of "
            f"{domain.size} inputs."
        )
    return replace(domain, names=None).points(at, "at")[0].expand(*model.batch_shape, domain.size)


def warn_if_nothing_is_held(model: Surrogate, at: ArrayLike | None, varied: int) -> None:
    if at is not None and model.x.shape[-1] == varied:
        warn("`at` has no effect, because the model has no other input to hold. Leave it out.")


def grids(model: Surrogate, size: int) -> Tensor:
    """[..., d, g], even steps across the bounds, on each input's own scale. An input with levels repeats them."""
    steps = torch.linspace(0, 1, size, dtype=model.x.dtype, device=model.x.device)
    return Traits(model).domain.from_unit(steps[:, None].expand(-1, model.x.shape[-1])).mT


def lines(model: Surrogate, at: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """Each input's grid, [..., d, g], and all the points along them, [..., d · g, d]."""
    inputs = model.x.shape[-1]
    levels = Traits(model).domain.topology.categories
    grid = grids(model, max(41, 400 // inputs, *(2 * count for _, count in levels)))
    varies = torch.eye(inputs, dtype=torch.bool, device=grid.device)[:, None]
    points = torch.where(varies, grid[..., None], anchor(model, at)[..., None, None, :])
    return grid, points.flatten(-3, -2)


@torch.no_grad()
def along_lines(model: Surrogate, at: ArrayLike | None, level: float) -> Lines:
    grid, points = lines(model, at)
    prediction = model.predict(points)
    return Lines(grid, *(t.reshape(grid.shape) for t in (prediction.mean, *prediction.interval(level))))


def plane(model: Surrogate, inputs: Tensor, at: ArrayLike | None, size: int) -> Plane:
    grid = grids(model, size).mT
    inputs = inputs.expand(*model.batch_shape, 2)
    across, up = (inputs[..., None, None, None] == torch.arange(grid.shape[-1], device=grid.device)).unbind(-4)
    points = torch.where(across, grid[..., None, :, :], anchor(model, at)[..., None, None, :])
    return Plane(inputs, torch.where(up, grid[..., :, None, :], points).flatten(-3, -2))


@torch.no_grad()
def surface(model: Surrogate, points: Tensor, quantity: str) -> Tensor:
    if quantity == "volatility":
        return Traits(model).method("volatility", "This figure")(points).median
    return getattr(model.predict(points), quantity)


def surfaces(model: Surrogate, points: Tensor) -> dict[str, Tensor]:
    quantities = ["mean", "std", *["volatility"] * hasattr(model, "volatility")]
    return {quantity: surface(model, points, quantity) for quantity in quantities}
