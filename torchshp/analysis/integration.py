"""Integrals over pairs of points, for each function draw: what shares of the variance are made from."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import Inputs, unit_points
from torchshp.analysis.noise import Outcome
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar
from torchshp.numerics import progress
from torchshp.numerics.elementary import EPSILON, Random
from torchshp.space.dependence import linked

_BLOCKS = 8
_STREAM = 62
_MUCH_BELOW_ZERO = 0.01

Function = Callable[[Tensor], Tensor]
Integrals = Callable[[Function, Tensor, Tensor, Tensor], Tensor]
"""From a function, two independent samples of the quantiles [N, d], and the pairs' weights [N], whose mean is 1."""


class Scale:
    """That of the output itself."""

    def __call__(self, values: Tensor) -> Tensor:
        return values

    def check(self, draws: Function, points: Tensor) -> None:
        """Warn if the values of the function draws at these points do not suit it."""


class LogScale(Scale):
    """A value of a function draw that is not positive counts as the least of the runs."""

    def __init__(self, model: Surrogate) -> None:
        require_scalar(model)
        self._least = model.y.masked_fill(~model.mask, torch.inf).amin(-1, keepdim=True)
        if (least := float(self._least.min())) <= 0:
            raise ValueError(
                f"The log scale needs a positive output, and a run has {least:g}. Use the output's own scale."
            )

    def __call__(self, values: Tensor) -> Tensor:
        return torch.where(values <= 0, self._least, values).log()

    def check(self, draws: Function, points: Tensor) -> None:
        if (share := float((draws(points) <= 0).double().mean((0, -1)).max())) > _MUCH_BELOW_ZERO:
            warn(
                f"The emulator gives the output a chance of {share:.1%} of being negative, where it has no logarithm. "
                'Fit it again with transform="log".'
            )


def scale_of(model: Surrogate, log: bool) -> Scale:
    return LogScale(model) if data.require_flag(log, "log") else Scale()


class Integrator:
    """Integrates one cheap function on many points, and each function draw's small difference from it on a few.

    Values are [..., r, m]: those of a field's r components, or of the one output.
    """

    def __init__(self, outcome: Outcome, inputs: Inputs, scale: Scale, num_draws: int, seed: int) -> None:
        self._is_field = outcome.model.batch_shape != inputs.bounds.shape[:-2]
        anchors = inputs.anchors(NUM_ANCHORS, seed + 1)
        anchors = anchors[..., None, :, :] if self._is_field else anchors
        self._functions = outcome.functions(anchors, num_draws, seed)
        scale.check(self._functions, anchors)
        self._control = outcome.typical(seed)
        self._inputs = inputs
        self._scale = scale
        self._size = outcome.size
        self._seed = seed
        self._random = Random(seed, _STREAM, inputs.device)

    def _integrate(self, integrals: Integrals, function: Callable[[Tensor, Tensor], Tensor], pairs: Tensor) -> Tensor:
        inputs = self._inputs

        def values(quantiles: Tensor) -> Tensor:
            x, score = inputs.at_quantiles(quantiles[..., : inputs.size]), torch.special.ndtri(quantiles[..., -1])
            if self._is_field:
                return function(x[..., None, :, :], score)
            return self._scale(function(x, score))[..., None, :]

        a, b = pairs.chunk(2, -1)
        weights = inputs.rare.stratified(b, inputs.rare.stratified(a))
        return integrals(
            values, linked(inputs.rare(a), inputs.copulas), linked(inputs.rare(b), inputs.copulas), weights
        )

    def __call__(self, integrals: Integrals, few: int, many: int) -> Tensor:
        cheap = partial(self._integrate, integrals, self._control)
        unit = unit_points(_BLOCKS * many, 2 * self._size, self._seed, self._inputs.device)
        fine = torch.stack([cheap(block) for block in progress.track(unit.split(many), "Sobol")])
        variates = self._random.antithetic(self._functions.num_draws, _BLOCKS)
        error = torch.tensordot(variates, fine - fine.mean(0), 1) / _BLOCKS
        difference = self._integrate(integrals, self._functions.run, unit[:few]) - cheap(unit[:few])
        return difference + fine.mean(0) + error


def shares_of(parts: Tensor, moments: Tensor) -> Tensor:
    """`parts` of the variance, which is the last but one of `moments`. The last is the mean square."""
    variance, square = moments[..., -2:].split(1, -1)
    return (parts / variance).masked_fill(variance <= (1e3 * EPSILON) ** 2 * square, 0).clamp(0, 1)
