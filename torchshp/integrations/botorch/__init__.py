"""Any torchshp model as a BoTorch model."""

from importlib.util import find_spec

if find_spec("botorch") is None:
    raise ImportError('This adapter needs BoTorch. Run `pip install ".[botorch]"` in the torchshp checkout.')

from torchshp.integrations.botorch.model import BoTorchModel, as_botorch
from torchshp.integrations.botorch.single_task import SingleTaskSHP

__all__ = ["BoTorchModel", "SingleTaskSHP", "as_botorch"]
