"""Parameter values that are passed as an argument. A fit tries several starts, and a posterior holds many draws."""

from collections.abc import Mapping

from torch import Tensor

Values = Mapping[str, Tensor]
"""Raw parameters by the names that `named_parameters` gives, with any leading dimensions."""


def within(values: Values, child: str) -> dict[str, Tensor]:
    """The values of one submodule."""
    return {name[len(child) + 1 :]: value for name, value in values.items() if name.startswith(child + ".")}
