"""The classes that users hold. They own parameters and caches, and leave the arithmetic to `torchshp.inference`."""
