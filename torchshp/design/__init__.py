"""Choosing runs: space-filling designs, the next runs for a fitted model, and the loop that makes them."""

from torchshp.design.external import External
from torchshp.design.goal import Goal
from torchshp.design.loop import AdaptiveDesign
from torchshp.design.samplers import boundary_weighted, latin_hypercube, maximin_latin_hypercube, nested, sobol
from torchshp.design.suggestion import suggest

__all__ = [
    "AdaptiveDesign",
    "External",
    "Goal",
    "boundary_weighted",
    "latin_hypercube",
    "maximin_latin_hypercube",
    "nested",
    "sobol",
    "suggest",
]
