"""The file format: safetensors, with a JSON description and a checksum in its metadata. Nothing is pickled."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.files import write_atomically

FORMAT = "torchshp"
VERSION = 5


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"{name}{array.dtype.name}{list(array.shape)}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def write(path: str | os.PathLike[str], description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(description)
    metadata = {"format": FORMAT, "version": str(VERSION), "model": text, "sha256": _checksum(text, tensors)}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not Path(path).is_file():
        raise FileNotFoundError(message("no_model_file", f"There is no model file at {path}."))
    remedy = "Restore it from a copy, or fit and save the model again."
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(
                    message("not_a_model_file", f"{path} is a safetensors file, but not a torchshp model.")
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a torchshp model ({error}). {remedy}") from error
    version = metadata.get("version", "")
    text = metadata.get("model", "")
    if version.isdecimal() and int(version) > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade torchshp."
        )
    if version not in map(str, range(1, VERSION + 1)) or metadata.get("sha256") != _checksum(text, tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents. {remedy}")
    return json.loads(text), tensors
