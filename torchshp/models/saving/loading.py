"""Opening a saved model."""

import os
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp.models.average import AverageModel
from torchshp.models.emulator import Emulator
from torchshp.models.fidelity import SCALES, TwoFidelityModel
from torchshp.models.field import FieldModel
from torchshp.models.gp import GPModel
from torchshp.models.guarded import GuardedAverage
from torchshp.models.process import Process
from torchshp.models.saving import options, storage
from torchshp.models.shp import SHPModel
from torchshp.space.domain import Domain
from torchshp.space.outputs import Response
from torchshp.trends import Basis

_PROCESSES = {"GPModel": GPModel, "SHPModel": SHPModel}


@torch.inference_mode(False)
def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    kernel: gpytorch.kernels.Kernel | None = None,
    latent_kernel: gpytorch.kernels.Kernel | None = None,
    trend: Basis | None = None,
) -> Any:
    """The `Emulator` or `FieldModel` that `save` wrote to `path`. Nothing in the file is executed.

    Args:
        path: The file.
        device: Where the model is to live.
        kernel: The same kernel again, for a model made with one that a file cannot describe.
        latent_kernel: Likewise.
        trend: The same function again, for a model made with a trend of its own.
    """
    description, tensors = storage.read(path)
    restore = _restore_field if description["kind"] == FieldModel.kind else _restore
    model = restore(description, tensors, {"kernel": kernel, "latent_kernel": latent_kernel, "trend": trend})
    model.metadata = description["metadata"]
    return model.to(device)


def _under(tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _runs(description: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A process's runs, on the scales that it was saved with. Before version 3 there were none."""
    given = _under(tensors, "runs.")
    scales = _under(tensors, "scales.")
    kinds = {int(column): options.decode("kind", kind, {}) for column, kind in description.get("kinds", {}).items()}
    names = description["input_names"] and tuple(description["input_names"])
    domain = Domain(given["bounds"], kinds, names, description.get("tries_log", False), scales.pop("assumed_log", None))
    response = Response.from_tensors(description.get("transform", "identity"), description.get("merges", False), scales)
    return given | {"bounds": domain, "transform": response}


def _restore_field(description: dict[str, Any], tensors: dict[str, Tensor], supplied: dict[str, Any]) -> FieldModel:
    scores = _restore(description["components"], _under(tensors, "components."), supplied)
    mask = tensors.get("mask", scores.mask[..., 0, :])
    model = FieldModel(scores.x[..., 0, :, :], tensors["y"], mask=mask, seed=description["seed"])
    model.points = tuple(description["points"])
    model.runs.has_own_bounds = description["has_own_bounds"]
    model.hold(scores, tensors)
    return model


def _restore(description: dict[str, Any], tensors: dict[str, Tensor], supplied: dict[str, Any]) -> Emulator:
    if description["kind"] == AverageModel.kind:
        parts = [_restore(part, _under(tensors, f"{i}."), supplied) for i, part in enumerate(description["models"])]
        models = [part for part in parts if isinstance(part, Process)]
        if "odds" in description:
            average: AverageModel = GuardedAverage(models, odds=description["odds"])
        else:
            average = AverageModel(models, widen=description["widen"])
        for name, buffer in average.named_buffers(recurse=False):
            buffer.copy_(tensors[name])
        return average
    if description["kind"] == TwoFidelityModel.kind:
        models = description["models"]
        scale = {"trend": SCALES[description["options"]["scale"]]}
        cheap = _restore(models["cheap"], _under(tensors, "cheap."), supplied)
        linked = TwoFidelityModel(cheap, **_under(tensors, "runs."), **description["options"])
        linked.add_module("discrepancy", _restore(models["discrepancy"], _under(tensors, "discrepancy."), scale))
        return linked
    chosen = {name: options.decode(name, value, supplied) for name, value in description["options"].items()}
    model = _PROCESSES[description["kind"]](**_runs(description, tensors), **chosen)
    model.runs.has_own_bounds = description["has_own_bounds"]
    try:
        model.load_state_dict(_under(tensors, "state."))
    except RuntimeError as error:
        raise ValueError(
            f"The file does not match the kernel or trend given. Pass those it was saved with. {error}"
        ) from error
    for name, value in model.named_parameters():
        value.requires_grad_(name not in description["frozen"])
    return model
