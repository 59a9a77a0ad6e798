"""A digest of a study's settings that is the same in every process, to tell whether saved pieces belong to it."""

import hashlib
import json
import types
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

_PLAIN = str | int | float | complex | bytes | np.generic | None


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_describe(value, ())).encode()).hexdigest()[:16]


def _describe(value: Any, ancestors: tuple[int, ...]) -> Any:
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, torch.Tensor | np.ndarray):
        # Single precision hides the last digits, in which machines differ.
        array = torch.as_tensor(value).detach().cpu().float().numpy()
        return [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
    if id(value) in ancestors:
        return "cycle"
    return [_describe(part, (*ancestors, id(value))) for part in _parts(value)]


def _parts(value: Any) -> list[Any]:
    """What decides a value's behaviour, as far as it can be seen."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, torch.nn.Module):
        return [repr(value), value.state_dict(), {k: v for k, v in vars(value).items() if isinstance(v, _PLAIN)}]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType) and (value.__module__ or "").partition(".")[0] != "torchshp":
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        constants = [each for each in used if isinstance(each, _PLAIN | tuple | partial)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, constants]
    if hasattr(value, "__name__"):
        return [getattr(value, "__module__", None), value.__name__]
    return [type(value).__name__, getattr(value, "__dict__", None)]
