"""Any torchshp model as a BoTorch model."""

from importlib.util import find_spec

if find_spec("botorch") is None:
    raise ImportError('This adapter needs BoTorch. Run `pip install ".[botorch]"` in the torchshp checkout.')

from torchshp.integrations.botorch.model import BoTorchModel, as_botorch

__all__ = ["BoTorchModel", "as_botorch"]
