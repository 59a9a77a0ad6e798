"""Checking what users pass in, and bringing it to float64 tensors of agreed shapes."""

import datetime
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp.alerts import extended, message
from torchshp.numerics.batch import broadcast_shapes
from torchshp.space import labels
from torchshp.space.labels import Names

ArrayLike = Any
"""A tensor, an array, a data frame or nested lists."""


def require_device(device: torch.device | str) -> torch.device:
    """A device that can work in float64."""
    device = torch.device(device)
    if device.type == "mps":
        raise ValueError("Apple's MPS device has no float64, which kriging needs. Keep the data and model on the CPU.")
    return device


def as_tensor(value: ArrayLike, name: str, device: torch.device | None = None) -> Tensor:
    """`value` in float64. A tensor keeps its graph, and its device unless `device` is given."""
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        value = torch.stack(list(value)) if len({item.shape for item in value}) == 1 else [v.tolist() for v in value]
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real numbers.")
        return value.to(require_device(device or value.device)).double()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {'None' if value is None else 'complex numbers'}")
        array = _as_floats(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). Drop or encode any text, and use `mask` "
            "for members of different sizes."
        ) from error
    return torch.as_tensor(array, device=device or torch.device("cpu"))


def _as_floats(value: ArrayLike) -> np.ndarray:
    """A new array, with durations in seconds, dates in seconds since 1970, and NaN for every kind of missing value."""
    array = np.asarray(value)
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, _as_floats(array))
    if array.dtype.kind == "M":
        array = array.astype("datetime64[us]") - np.datetime64(0, "s")
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    if array.dtype.kind == "O":
        array = np.frompyfunc(_as_float, 1, 1)(array)
    return np.array(array, dtype=np.float64, order="C")


def _as_float(cell: Any) -> float:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return math.nan
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(_as_floats(cell))
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell).timestamp()
    return cell / datetime.timedelta(seconds=1) if isinstance(cell, datetime.timedelta) else float(cell)


def require_finite(tensor: Tensor, name: str, remedy: str, where: Tensor | None = None) -> None:
    """Raise an error that gives the position of the first NaN or infinity, among the entries that `where` marks."""
    bad = ~tensor.isfinite() if where is None else ~tensor.isfinite() & where
    if bad.any():
        position = bad.nonzero()[0].tolist()
        others = int(bad.sum()) - 1
        more = f", and {others} more entries are NaN or infinite" if others else ""
        raise ValueError(extended(f"{name}{position} is {tensor[tuple(position)].item()}{more}.", remedy))


def is_whole(key: Any) -> bool:
    """Whether it is a whole number. A truth value is not."""
    key = key.item() if isinstance(key, Tensor) and key.ndim == 0 else key
    return isinstance(key, numbers.Integral) and not isinstance(key, bool)


def is_position(key: Any, size: int) -> bool:
    """Whether it can index so many things."""
    return is_whole(key) and -size <= int(key) < size


def require_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def require_flag(value: Any, name: str) -> bool:
    """`value` as one truth value. A list or a word such as "no" would otherwise count as true."""
    flag = value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0 else value
    if flag is not None and not (isinstance(flag, int | float) and flag in (0, 1)):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(flag)


def require_probability(value: Any, name: str) -> float:
    """`value` as a number strictly between 0 and 1."""
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def broadcast(**shapes: Sequence[int]) -> torch.Size:
    """The broadcast of named leading dimensions."""
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        given = " and ".join(f"{list(shape)} of {name.replace('the_', 'the ')}" for name, shape in shapes.items())
        raise ValueError(
            f"The leading dimensions {given} do not broadcast. Make them equal, or leave them out to share the data."
        ) from None


def as_runs(
    x: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None, index: Any = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Detached x [..., n, d], y [..., n] and mask [..., n], broadcast to one batch, finite wherever a run counts.

    `index` labels the runs, if x was a data frame and is one no longer.
    """
    index = labels.run_index(x) if index is None else index
    x = as_tensor(labels.as_frame(x), "x").detach()
    y = as_tensor(labels.runs_last(y, index, "y"), "y", x.device).detach()
    mask = labels.runs_last(mask, index, "mask")
    shapes = f"x has shape {list(x.shape)} and y has shape {list(y.shape)}"
    if x.ndim == 0 or y.ndim == 0 or x.numel() == 0 or y.numel() == 0:
        raise ValueError(f"{shapes}. Pass at least one input and one member: x as [..., n, d] and y as [..., n].")
    x = x[:, None] if x.ndim == 1 else x
    n = x.shape[-2]
    if x.ndim == 2 and y.shape == (n, 1):
        y = y[:, 0]
    if y.shape[-1] != n:
        raise ValueError(f"{shapes}, but they must be [..., n, d] and [..., n]. {_shape_remedy(x, y)}")
    mask = torch.ones_like(y, dtype=torch.bool) if mask is None else as_mask(mask, n, x.device)
    batch = broadcast(x=x.shape[:-2], y=y.shape[:-1], mask=mask.shape[:-1])
    remedy = message("not_finite", what="run")
    mask = mask.expand(*batch, n)
    require_finite(x, "x", remedy, mask.sum_to_size(x.shape[:-1])[..., None] > 0)
    require_finite(y, "y", remedy, mask.sum_to_size(y.shape) > 0)
    return x.expand(*batch, *x.shape[-2:]), y.expand(*batch, n), mask


def _shape_remedy(x: Tensor, y: Tensor) -> str:
    if y.ndim > 1 and y.shape[-2] == x.shape[-2]:
        return "Drop y's last dimension with y[..., 0]." if y.shape[-1] == 1 else "Put the outputs first, as in y.T."
    if x.shape == y.shape:
        return "For a batch with one input, pass x[..., None]."
    if x.shape[-1] == y.shape[-1]:
        return "Give x one row for each run, as in x.T."
    return "Give one value of y for each row of x."


def as_mask(mask: ArrayLike, runs: int, device: torch.device) -> Tensor:
    """Booleans [..., n]."""
    mask = as_tensor(mask, "mask", device)
    if mask.shape[-1:] != (runs,) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"mask has shape {list(mask.shape)}, and must be [..., {runs}] with True where a run counts and False "
            "elsewhere."
        )
    return mask.bool()


def _expand(tensor: Tensor, shape: torch.Size, name: str) -> Tensor:
    try:
        return tensor.detach().expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {list(tensor.shape)}, and must broadcast to {list(shape)}.") from None


def as_gradients(grad: ArrayLike, x: Tensor, mask: Tensor, names: Names | None, index: Any) -> Tensor:
    """Gradients in the shape of x, [..., n, d], with NaN for a missing entry."""
    grad = labels.reorder(grad, names, "grad")
    labels.check_order(labels.run_index(grad), index, "grad")
    grad = as_tensor(grad, "grad", x.device)
    grad = grad[:, None] if grad.ndim == 1 and x.shape[-1] == 1 else grad
    if grad.shape[-2:] != x.shape[-2:]:
        raise ValueError(f"grad has shape {list(grad.shape)} and x has {list(x.shape)}. Give both as [..., n, d].")
    grad = _expand(grad, x.shape, "grad")
    require_finite(grad, "grad", "Use NaN for an entry that is missing.", mask[..., None] & ~grad.isnan())
    return grad


def as_noise(noise: ArrayLike, mask: Tensor, index: Any) -> Tensor:
    """Noise variances in the shape of the mask, [..., n]."""
    noise = labels.runs_last(noise, index, "noise")
    noise = _expand(as_tensor(noise, "noise", mask.device), mask.shape, "noise")
    require_finite(noise, "noise", 'Give a variance for every run, or noise="estimate".', mask)
    if (wrong := (noise < 0) & mask).any():
        raise ValueError(f"noise{wrong.nonzero()[0].tolist()} is negative. Give a variance, in the units of y squared.")
    return noise


def as_points(
    x: ArrayLike, inputs: int, device: torch.device, names: Names | None = None, name: str = "x_new"
) -> Tensor:
    """Finite points [..., m, d]. A data frame's columns are matched to `names` in any order."""
    return finite_points(arrange(x, inputs, device, names, name), name)


def arrange(x: ArrayLike, inputs: int, device: torch.device | None, names: Names | None, name: str) -> Tensor:
    """Points [..., m, d] with their columns in the model's order."""
    points = as_tensor(labels.select(x, names, name), name, device)
    if points.ndim <= 1 and inputs == 1:
        points = points.reshape(-1, 1)
    if points.ndim < 2 or points.shape[-1] != inputs:
        remedy = f"For one point, pass [{name}]." if points.shape == (inputs,) else "Give one column for each input."
        raise ValueError(f"{name} has shape {list(points.shape)}, and must be [..., m, {inputs}]. {remedy}")
    return points


def finite_points(points: Tensor, name: str) -> Tensor:
    require_finite(points.detach(), name, "Correct or remove that point.")
    return points


def as_bounds(
    bounds: ArrayLike, inputs: int | None = None, device: torch.device | None = None, names: Names | None = None
) -> Tensor:
    """Finite bounds [..., 2, d]: the lower row, then the upper. Labelled ones are put in the order of `names`."""
    bounds = as_tensor(labels.bounds_table(bounds, names), "bounds", device).detach()
    if bounds.ndim < 2 or bounds.shape[-2] != 2 or bounds.shape[-1] != (inputs or max(1, bounds.shape[-1])):
        raise ValueError(
            f"bounds has shape {list(bounds.shape)}, and must be [2, {inputs or 'd'}]: a row of lower bounds, then a "
            "row of upper bounds."
        )
    require_finite(bounds, "bounds", "Give every input a finite range.")
    if (wrong := bounds[..., 0, :] > bounds[..., 1, :]).any():
        raise ValueError(
            f"The lower bound of input {int(wrong.nonzero()[0, -1])} is above its upper bound. bounds is [2, d]: a row "
            "of lower bounds, then a row of upper bounds."
        )
    return bounds
