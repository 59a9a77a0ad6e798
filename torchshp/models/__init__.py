"""The models. They own parameters, units and caches, and leave the arithmetic to `torchshp.inference`."""
