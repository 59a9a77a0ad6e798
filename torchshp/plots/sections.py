"""A model's predictions along lines and over planes of its inputs, for all its members at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.emulator import Emulator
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


def anchor(model: Emulator, at: ArrayLike | None) -> Tensor:
    """[..., d], where the inputs that do not vary are held: the middle of the bounds, unless given."""
    if at is None:
        return model.bounds.mean(-2)
    inputs = model.x.shape[-1]
    if hasattr(at, "columns"):
        at = data.as_points(at, inputs, model.x.device, model.input_names, "at").squeeze(0)
    point = data.as_tensor(labels.one_for_each_input(at, model.input_names, "at"), "at", model.x.device)
    if point.shape != (inputs,):
        raise ValueError(f"at has shape {list(point.shape)}. Pass one point, with a value for each of {inputs} inputs.")
    return point.expand(*model.batch_shape, inputs)


def grids(model: Emulator, size: int) -> Tensor:
    """[..., d, g], even steps across the bounds."""
    lower, upper = model.bounds[..., None].unbind(-3)
    return lower.lerp(upper, torch.linspace(0, 1, size, dtype=lower.dtype, device=lower.device))


@torch.no_grad()
def along_lines(model: Emulator, at: ArrayLike | None, level: float) -> Lines:
    inputs = model.x.shape[-1]
    grid = grids(model, max(41, 400 // inputs))
    varies = torch.eye(inputs, dtype=torch.bool, device=grid.device)[:, None]
    points = torch.where(varies, grid[..., None], anchor(model, at)[..., None, None, :])
    prediction = model.predict(points.flatten(-3, -2))
    return Lines(grid, *(t.reshape(grid.shape) for t in (prediction.mean, *prediction.interval(level))))


def plane(model: Emulator, inputs: Tensor, at: ArrayLike | None, size: int) -> Plane:
    grid = grids(model, size).mT
    inputs = inputs.expand(*model.batch_shape, 2)
    across, up = (inputs[..., None, None, None] == torch.arange(grid.shape[-1], device=grid.device)).unbind(-4)
    points = torch.where(across, grid[..., None, :, :], anchor(model, at)[..., None, None, :])
    return Plane(inputs, torch.where(up, grid[..., :, None, :], points).flatten(-3, -2))


@torch.no_grad()
def surfaces(model: Emulator, points: Tensor) -> dict[str, Tensor]:
    prediction = model.predict(points)
    return {"mean": prediction.mean, "std": prediction.std, "volatility": model.volatility(points).median}
