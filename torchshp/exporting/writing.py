"""Handing an emulator to someone who has no Python."""

import copy
import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from torchshp import data
from torchshp.exporting.description import Description
from torchshp.exporting.tracing import UntraceableError
from torchshp.files import write_atomically
from torchshp.models.traits import Traits

_FORMS = {".onnx": "onnx_graph", ".c": "c_source", ".fmu": "fmu"}


@dataclass(frozen=True)
class Export:
    """What was written.

    Attributes:
        files: Their paths.
        distance: The greatest difference of its mean or standard deviation from that of `predict`, in the latter's
            standard deviations, at 256 points over the range of the runs.
    """

    files: tuple[Path, ...]
    distance: float


def export(model: Any, path: str | os.PathLike[str], *, num_draws: int | None = None, noisy: bool = False) -> Export:
    """Write the frozen model in the form that the file's ending asks for: .onnx, .c with a header, or .fmu.

    Args:
        model: A fitted model. Each member of its batch, or each point of its field, is one output.
        path: The file, which is replaced if it exists.
        num_draws: Keep only so many draws, for a smaller and quicker file.
        noisy: The standard deviation includes the noise of a new run.
    """
    contents, distance = contents_of(model, Path(path), num_draws, noisy)
    for file, content in contents.items():
        write_atomically(file, content)
    return Export(tuple(contents), distance)


@torch.inference_mode(False)
@torch.no_grad()
def contents_of(model: Any, path: Path, num_draws: int | None, noisy: bool) -> tuple[dict[Path, bytes], float]:
    """Each file's, and the `distance`."""
    Traits(model).method("freeze", "An export")
    if (form := _FORMS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot tell the form of {path}. Give it one of the endings {', '.join(_FORMS)}.")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not model.is_fitted:
        raise ValueError("The model has not been fitted. Call its `fit` first.")
    try:
        writer = import_module(f"torchshp.exporting.{form}")
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{path.suffix} needs {error.name}. Run `pip install ".[export]"` in the checkout.'
        ) from error
    own = model if model.x.device.type == "cpu" else copy.deepcopy(model).cpu()
    description = Description.of(own, data.require_flag(noisy, "noisy"), num_draws)
    try:
        return writer.files(description, path), description.distance
    except UntraceableError as error:
        raise ValueError(f"This model cannot be written as C. {error} Export it to .onnx.") from error
