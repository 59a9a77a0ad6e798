"""Compiles the loops that fits and predictions use, so that later processes all load the same machine code.

Processes that compile at the same time can end up with code that rounds differently.
"""

import torch

import torchshp
from torchshp import design, problems

x = design.maximin_latin_hypercube(20, problems.currin.bounds)
model = torchshp.emulate(x, torch.stack([problems.currin(x), problems.currin(x).exp()]))
model.predict(x / 2).interval()
model.predict((x / 2).requires_grad_()).std.sum().backward()
torchshp.SHPModel(x, problems.currin(x)).fit()
