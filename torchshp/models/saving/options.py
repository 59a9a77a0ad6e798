"""A constructor's options as plain data, for saving."""

import dataclasses
from typing import Any

import gpytorch
import numpy as np

from torchshp.alerts import message
from torchshp.kernels import families
from torchshp.models.auto.policy import Policy
from torchshp.models.estimator import Estimator
from torchshp.space import kinds

_KINDS = (
    kinds.Real,
    kinds.Integer,
    kinds.Discrete,
    kinds.Periodic,
    kinds.Category,
    kinds.SampledCategory,
    kinds.Fidelity,
)
_RECORDS: dict[str, type] = {kind.__name__: kind for kind in (*families.FAMILIES, Estimator, Policy, *_KINDS)}
_KERNELS = {"RBFKernel": (), "MaternKernel": ("nu",), "RQKernel": (), "PiecewisePolynomialKernel": ("q",)}


def encode(value: Any) -> Any:
    """Code is never saved: an object that cannot be described is only named, and `load` asks for it."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    name = getattr(value, "__name__", type(value).__name__)
    if dataclasses.is_dataclass(value) and _RECORDS.get(name) is type(value):
        return {"record": name, "fields": {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}}
    if name in _KERNELS and type(value) is getattr(gpytorch.kernels, name) and _is_plain(value):
        return {"kernel": name, "fields": {field: getattr(value, field) for field in ("ard_num_dims", *_KERNELS[name])}}
    return {"object": name}


def _is_plain(kernel: gpytorch.kernels.Kernel) -> bool:
    constraints = [type(c) is gpytorch.constraints.Positive for c in kernel.constraints()]
    trained = [value.requires_grad for value in kernel.parameters()]
    return kernel.active_dims is None and not list(kernel.named_priors()) and all(constraints + trained)


def decode(name: str, value: Any, supplied: dict[str, Any]) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        kind = _RECORDS[value["record"]]  # A file may hold a field that has since been dropped.
        return kind(**{f.name: value["fields"][f.name] for f in dataclasses.fields(kind) if f.name in value["fields"]})
    if value.get("kernel") in _KERNELS:
        return getattr(gpytorch.kernels, value["kernel"])(**value["fields"])
    if supplied.get(name) is None:
        fault = f"The model was made with its own {name} ({value['object']}), and files hold no code."
        raise ValueError(message("unsaved_option", fault, call=f"torchshp.load(path, {name}=...)"))
    return supplied[name]
