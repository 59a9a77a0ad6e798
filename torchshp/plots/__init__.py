"""Figures, with matplotlib. Each function draws on the axes given, or on a new figure, and returns the axes."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        'torchshp.plots needs matplotlib. Run `pip install ".[plots]"` in the torchshp checkout.', name="matplotlib"
    )

from torchshp.plots.checks import calibration, diagnostics, predicted_against_actual
from torchshp.plots.curves import fit, noise, slices, volatility
from torchshp.plots.effects import main_effects, sensitivity
from torchshp.plots.fields import field, field_sensitivity, worst_curves
from torchshp.plots.fronts import pareto
from torchshp.plots.learning import learning_curves
from torchshp.plots.maps import heatmap
from torchshp.plots.uncertainty import propagation, specification_yield

__all__ = [
    "calibration",
    "diagnostics",
    "field",
    "field_sensitivity",
    "fit",
    "heatmap",
    "learning_curves",
    "main_effects",
    "noise",
    "pareto",
    "predicted_against_actual",
    "propagation",
    "sensitivity",
    "slices",
    "specification_yield",
    "volatility",
    "worst_curves",
]
