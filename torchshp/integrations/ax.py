"""`SingleTaskSHP` as a `botorch_model_class` of Ax. Importing this module registers it, for fitting and for storage."""

from importlib.util import find_spec
from typing import Any

if find_spec("ax") is None:
    raise ImportError('This adapter needs Ax. Run `pip install ".[ax]"` in the torchshp checkout.')

from ax.generators.torch.botorch_modular.utils import fit_botorch_model
from ax.storage.botorch_modular_registry import register_model

from torchshp.integrations.botorch import SingleTaskSHP

__all__ = ["SingleTaskSHP"]

register_model(SingleTaskSHP)


@fit_botorch_model.register(SingleTaskSHP)
def _fit(model: SingleTaskSHP, mll_class: Any, mll_options: dict[str, Any] | None = None) -> None:
    if mll_options:
        raise ValueError(f"SingleTaskSHP has a search of its own, and takes no mll_options; got {mll_options}.")
    model.fit()
