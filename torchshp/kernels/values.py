"""Parameter values that are passed as an argument. A fit tries several starts, and a posterior holds many draws."""

from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")
Values = Mapping[str, Tensor]
"""Raw parameters by the names that `named_parameters` gives, with any leading dimensions."""


def within(values: Mapping[str, T], child: str) -> dict[str, T]:
    """The values of one submodule."""
    return {name[len(child) + 1 :]: value for name, value in values.items() if name.startswith(child + ".")}


class FixedValues(dict[str, Tensor]):
    """Values that never change, and so keep what is worked out from them.

    Attributes:
        compiled: The form of each kernel for compiled loops, by its prefix.
    """

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.compiled: dict[str, Any] = {}
