"""The search on many runs, where each step is dear: exact fits to ever more of them lead the way."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.inference import fitting
from torchshp.inference.layout import Layout
from torchshp.inference.observations import Observations
from torchshp.inference.search import Effort
from torchshp.inference.structure import Structure
from torchshp.numerics.quasi_newton import Search

RUNS = 250
"""Of the first pilot fit. A second has four times as many, if there are more still."""


class Start(NamedTuple):
    theta: Tensor
    latent: Tensor
    inverse_hessian: Tensor | None = None


def lead(structure: Structure, data: Observations, first: Search, effort: Effort, seed: int) -> Start:
    """Where the search on all the runs starts, given the `first` pilot fit."""
    n = data.x.shape[1]
    if n <= RUNS:
        return Start(first.point, first.memo, first.inverse_hessian)
    size = 4 * RUNS if n > 6 * RUNS else n
    start = Start(_revive(structure.layout, first.point), first.memo, first.inverse_hessian * RUNS / size)
    if size == n:
        return start
    second = refine(structure, data.thinned(size, seed), start, effort)
    return Start(second.point, second.memo, second.inverse_hessian * size / n)


def refine(structure: Structure, data: Observations, start: Start, effort: Effort) -> Search:
    """Search once. A gain that is small for each run is not worth a pass."""
    effort = replace(effort, tolerance=max(effort.tolerance, effort.tolerance**0.5 * (data.x.shape[1] - RUNS) / 200))
    return fitting.optimise(structure, data, start.theta[:, None], start.latent, start.inverse_hessian, effort)


def _revive(layout: Layout, theta: Tensor) -> Tensor:
    """θ with no lengthscale of Z over ten times the shortest.

    A pilot fit gives up an input whose effect is too weak for so few runs. The likelihood is flat in a lengthscale
    that long, so more runs alone would not bring the input back.
    """
    scales = layout.entries("kernel", "raw_lengthscale")
    longest = theta.masked_fill(~scales, torch.inf).amin(-1, keepdim=True) + math.log(10)
    return torch.where(scales, torch.minimum(theta, longest), theta)
