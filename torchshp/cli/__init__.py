"""The `torchshp` command. Nothing heavy is imported until the arguments have been read."""

from torchshp.cli.entry import main

__all__ = ["main"]
