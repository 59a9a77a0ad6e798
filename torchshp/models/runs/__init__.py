"""A model's training runs: how they are read, encoded for the core, and changed into others."""

from torchshp.models.runs.prepared import Runs, TooFewRunsError

__all__ = ["Runs", "TooFewRunsError"]
