"""A simulator that is another program."""

from torchshp.design.external.simulator import External

__all__ = ["External"]
