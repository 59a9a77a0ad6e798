"""Describing a model as plain data and tensors. docs/file-format.md has the layout."""

import os
from typing import Any

from torch import Tensor

from torchshp.models.binding import bind
from torchshp.models.saving import options, storage

Tensors = dict[str, Tensor]


def save(model: Any, path: str | os.PathLike[str]) -> None:
    tensors: Tensors = {}
    description = _describe(model, tensors, "")
    storage.write(path, description | {"metadata": model.metadata}, tensors)


def _describe(model: Any, tensors: Tensors, prefix: str) -> dict[str, Any]:
    """Add the model's tensors under `prefix`, and return the rest of it."""
    return {"kind": model.kind} | _DESCRIBERS[model.kind](model, tensors, prefix)


def _process(model: Any, tensors: Tensors, prefix: str) -> dict[str, Any]:
    runs = model.runs
    given = {name: value for name, value in runs.arguments().items() if name != "transform"} | {"bounds": runs.bounds}
    learnt = runs.response.tensors() | ({} if runs.assumed_log is None else {"assumed_log": runs.assumed_log})
    tensors.update({f"{prefix}scales.{name}": value for name, value in learnt.items()})
    chosen = model.options | {name: value for name, value in given.items() if isinstance(value, str)}
    chosen["neighbours"] = bind(model).neighbours
    tensors.update({f"{prefix}runs.{name}": value for name, value in given.items() if isinstance(value, Tensor)})
    tensors.update({f"{prefix}state.{name}": value for name, value in model.state_dict().items()})
    return {
        "options": {name: options.encode(value) for name, value in chosen.items()},
        "input_names": model.runs.names,
        "kinds": {str(column): options.encode(kind) for column, kind in runs.kinds.items()},
        "tries_log": runs.tries_log,
        "transform": runs.response.transform,
        "merges": runs.response.merges,
        "has_own_bounds": model.runs.has_own_bounds,
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
    }


def _average(model: Any, tensors: Tensors, prefix: str) -> dict[str, Any]:
    tensors.update({prefix + name: value for name, value in model.named_buffers(recurse=False)})
    models = [_describe(each, tensors, f"{prefix}{i}.") for i, each in enumerate(model.models)]
    return model.options | {"models": models}


def _two_fidelities(model: Any, tensors: Tensors, prefix: str) -> dict[str, Any]:
    tensors.update({f"{prefix}runs.{name}": getattr(model, name) for name in ("x", "y", "mask")})
    models = {name: _describe(getattr(model, name), tensors, f"{prefix}{name}.") for name in ("cheap", "discrepancy")}
    return {"options": model.options, "models": models}


def _field(model: Any, tensors: Tensors, prefix: str) -> dict[str, Any]:
    tensors.update({prefix + name: value for name, value in model.named_buffers(recurse=False)})
    tensors[prefix + "mask"] = model.mask
    return {
        "points": model.points,
        "seed": model.seed,
        "has_own_bounds": model.runs.has_own_bounds,
        "components": _describe(model.components, tensors, f"{prefix}components."),
    }


_DESCRIBERS = {
    "FieldModel": _field,
    "GPModel": _process,
    "SHPModel": _process,
    "AverageModel": _average,
    "TwoFidelityModel": _two_fidelities,
}
