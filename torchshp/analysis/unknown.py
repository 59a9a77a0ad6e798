"""The answers of members that predict NaN. A comparison or a search would make numbers of them."""

from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchshp.alerts import warn
from torchshp.analysis.estimate import Estimate

Result = TypeVar("Result")


def blank(result: Result, is_unknown: Tensor) -> Result:
    """A result with NaN in every number of the members that `is_unknown`, [...], marks."""

    def blanked(value: Any, name: str, leading: int = 0) -> Any:
        if isinstance(value, Estimate):
            ends = (blanked(end, name) for end in (value.value, value.lower, value.upper))
            return Estimate(*ends, draws=blanked(value.draws, name, 1))  # type: ignore[misc]
        if isinstance(value, tuple):
            return tuple(blanked(each, name) for each in value)
        if not isinstance(value, Tensor):
            return value
        where = is_unknown.reshape(is_unknown.shape + (1,) * (value.ndim - is_unknown.ndim - leading))
        if value.is_floating_point():
            return value.masked_fill(where, torch.nan)
        warn(
            f"{int(is_unknown.sum())} of {is_unknown.numel()} members could not be fitted, and their answers are NaN. "
            f"`{name}` is False for them, which says nothing. Give them more runs."
        )
        return value & ~where

    if not is_unknown.any():
        return result
    if isinstance(result, Estimate) or not is_dataclass(result) or isinstance(result, type):
        return blanked(result, "")
    return replace(result, **{name: blanked(value, name) for name, value in vars(result).items()})
