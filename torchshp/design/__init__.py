"""Choosing runs: space-filling designs, the next runs for a fitted model, and the loop that makes them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchshp.design.samplers import boundary_weighted, latin_hypercube, maximin_latin_hypercube, nested, sobol

if TYPE_CHECKING:
    from torchshp.design.external import External
    from torchshp.design.goal import Goal
    from torchshp.design.loop import AdaptiveDesign
    from torchshp.design.suggestion import suggest

_HOMES = {"AdaptiveDesign": "loop", "External": "external", "Goal": "goal", "suggest": "suggestion"}
"""These need the models, and so load on first use."""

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


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
