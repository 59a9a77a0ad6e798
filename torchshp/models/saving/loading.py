"""Opening a saved model."""

import os
from typing import Any

import gpytorch
import torch

from torchshp import legacy
from torchshp.models import fidelity, field  # noqa: F401 (with what they import, they register every kind)
from torchshp.models.saving import storage
from torchshp.models.saving.archive import Archive
from torchshp.trends import Basis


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
    saved = Archive(tensors, {"kernel": kernel, "latent_kernel": latent_kernel, "trend": trend})
    model = saved.restore(legacy.with_output_names(description, tensors))
    model.metadata = description["metadata"]
    return model.to(device)
