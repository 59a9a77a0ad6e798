"""Which inputs matter: Sobol's indices and main effects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import NUM_ANCHORS
from torchshp.analysis.inputs import Distributions, Inputs, unit_points
from torchshp.analysis.noise import Outcome, outcomes
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import linalg, memory, progress
from torchshp.numerics.elementary import EPSILON, Random
from torchshp.space.space import Space

_BLOCKS = 8
_GRID = 21
_STREAM = 62

Function = Callable[[Tensor], Tensor]
Integrals = Callable[[Function, Tensor, Tensor], Tensor]
"""From a function, pairs of points [N, 2d] and their weights [N], whose mean is 1."""


@dataclass(frozen=True)
class Sensitivity:
    """Shares of the output's variance. Intervals hold the emulator's uncertainty and the error of integration.

    Attributes:
        first_order: [..., d], the share that each input explains alone.
        total: [..., d], the share that involves each input, interactions included.
        first_order_interval: Its lower and upper ends, each [..., d].
        total_interval: Its lower and upper ends, each [..., d].
        main_effects: [..., d, g], the mean output with one input held at a value of `grid`, less the overall mean.
        grid: [..., d, g], each input's values at even steps of probability from 0.005 to 0.995.
        input_names: The model's, or None.
        space: The model's.
        second_order: [..., d, d], the share that each pair explains beyond its two inputs alone, if it was asked for.
        second_order_interval: Its lower and upper ends.
        noise_share: [...], the share that is scatter between runs, if the indices are those of one run.
        output_names: The model's, or None.
    """

    first_order: Tensor
    total: Tensor
    first_order_interval: tuple[Tensor, Tensor]
    total_interval: tuple[Tensor, Tensor]
    main_effects: Estimate = field(repr=False)
    grid: Tensor = field(repr=False)
    input_names: tuple[str, ...] | None
    space: Space | None = field(default=None, repr=False)
    second_order: Tensor | None = None
    second_order_interval: tuple[Tensor, Tensor] | None = None
    noise_share: Estimate | None = None
    output_names: tuple[str, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class FieldSensitivity(Sensitivity):
    """The indices of the whole field are those of its points, weighted by their variances in the units of y.

    Its main effects are those of the field's mean over its points. All describe what the components hold of the field.

    Attributes:
        points: The labels of the k points.
        first_order_by_point: [..., k, d].
        total_by_point: [..., k, d].
        first_order_by_point_interval: Its lower and upper ends, each [..., k, d].
        total_by_point_interval: Likewise.
    """

    points: tuple[Any, ...] = field(repr=False)
    first_order_by_point: Tensor = field(repr=False)
    total_by_point: Tensor = field(repr=False)
    first_order_by_point_interval: tuple[Tensor, Tensor] = field(repr=False)
    total_by_point_interval: tuple[Tensor, Tensor] = field(repr=False)


@torch.no_grad()
def sobol(
    model: Surrogate,
    bounds: ArrayLike | None = None,
    *,
    distributions: Distributions | None = None,
    second_order: bool = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 256,
    num_draws: int = 256,
    seed: int = 0,
) -> Sensitivity:
    """Sobol's indices and the main effects of independent inputs. A constant output has indices of zero.

    Args:
        model: A fitted model. That of a field gives a `FieldSensitivity`.
        bounds: A `Space` or [2, d]. Inputs are uniform between them. The default is the model's.
        distributions: scipy.stats distributions or fixed values, in place of the bounds of some or all inputs.
        second_order: Also find the share of each pair of inputs, which takes about twice as long.
        noisy: For a model with noise, True is about one run, and False about the mean of many.
        level: The probability of the intervals.
        num_points: Base points of the integrals for each function draw. A power of two is best.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    inputs = Inputs(model, bounds, distributions)
    level = data.require_probability(level, "level")
    num_points = data.require_count(num_points, "num_points", 16)
    second_order = data.require_flag(second_order, "second_order")
    traits = Traits(model)
    (outcome,) = outcomes([traits.scalar], noisy)
    inputs.warn_if_outside(model)
    size = inputs.size
    integrator = _Integrator(outcome, inputs, num_draws, data.require_count(seed, "seed", 0))
    loadings = model.x.new_ones(*model.batch_shape, 1, 1) if traits.field is None else traits.field.loadings

    moments = integrator(_covariances, num_points, 8 * num_points)
    effects = integrator(_main_effects, num_points // 8, num_points // 4)[..., :size, :]
    gram = loadings @ loadings.mT
    whole = (moments * gram[..., None, :, :]).sum((-2, -1))
    alone, involved = _shares(whole[..., :-2], whole).chunk(2, -1)
    first, total = (Estimate.of(share[..., :size], level) for share in (alone, involved))
    found: dict[str, Any] = {
        "first_order": first.value,
        "total": total.value,
        "first_order_interval": (first.lower, first.upper),
        "total_interval": (total.lower, total.upper),
        "main_effects": Estimate.of((effects * loadings.mean(-1)[..., None, None]).sum(-3), level),
        "grid": inputs.at(_steps(inputs.device).repeat(size, 1).T).mT,
        "input_names": traits.domain.names,
        "output_names": model.output_names,
        "space": model.space,
        "noise_share": Estimate.of(involved[..., size], level) if outcome.noisy else None,
    }
    if second_order:
        pairs = integrator(partial(_interactions, gram), num_points, 8 * num_points)[..., :size, :size]
        shares = Estimate.of(_shares(pairs.flatten(-2), whole).view(pairs.shape), level)
        found |= {"second_order": shares.value, "second_order_interval": (shares.lower, shares.upper)}
    is_unknown = total.value.isnan().any(-1)
    if traits.field is None:
        return blank(Sensitivity(**found), is_unknown)
    found |= _by_point(moments, loadings, level)
    return blank(FieldSensitivity(**found, points=traits.field.points), is_unknown)


class _Integrator:
    """Integrates one cheap function on many points, and each function draw's small difference from it on a few.

    Values are [..., r, m]: those of a field's r components, or of the one output.
    """

    def __init__(self, outcome: Outcome, inputs: Inputs, num_draws: int, seed: int) -> None:
        self._is_field = outcome.model.batch_shape != inputs.bounds.shape[:-2]
        anchors = inputs.anchors(NUM_ANCHORS, seed + 1)
        anchors = anchors[..., None, :, :] if self._is_field else anchors
        self._functions = outcome.functions(anchors, num_draws, seed)
        self._control = outcome.typical(seed)
        self._inputs = inputs
        self._size = outcome.size
        self._seed = seed
        self._random = Random(seed, _STREAM, inputs.device)

    def _integrate(self, integrals: Integrals, function: Callable[[Tensor, Tensor], Tensor], pairs: Tensor) -> Tensor:
        def values(unit: Tensor) -> Tensor:
            x, score = self._inputs.at(unit[..., : self._inputs.size]), torch.special.ndtri(unit[..., -1])
            return function(x[..., None, :, :], score) if self._is_field else function(x, score)[..., None, :]

        rare = self._inputs.rare
        a, b = pairs.chunk(2, -1)
        return integrals(values, torch.cat([rare(a), rare(b)], -1), rare.stratified(b, rare.stratified(a)))

    def __call__(self, integrals: Integrals, few: int, many: int) -> Tensor:
        cheap = partial(self._integrate, integrals, self._control)
        unit = unit_points(_BLOCKS * many, 2 * self._size, self._seed, self._inputs.device)
        fine = torch.stack([cheap(block) for block in progress.track(unit.split(many), "Sobol")])
        variates = self._random.antithetic(self._functions.num_draws, _BLOCKS)
        error = torch.tensordot(variates, fine - fine.mean(0), 1) / _BLOCKS
        difference = self._integrate(integrals, self._functions.run, unit[:few]) - cheap(unit[:few])
        return difference + fine.mean(0) + error


def _shares(parts: Tensor, moments: Tensor) -> Tensor:
    """`parts` of the variance, which is the last but one of `moments`. The last is the mean square."""
    variance, square = moments[..., -2:].split(1, -1)
    return (parts / variance).masked_fill(variance <= (1e3 * EPSILON) ** 2 * square, 0).clamp(0, 1)


def _by_point(moments: Tensor, loadings: Tensor, level: float) -> dict[str, Any]:
    r, k = loadings.shape[-2:]
    found = []
    for piece in memory.pieces(k, memory.capacity(6 * moments[..., 0, 0].numel() + 2 * loadings[..., 0].numel() * r)):
        products = (loadings[..., None, :, piece] * loadings[..., None, piece]).flatten(-3, -2)
        own = torch.einsum("s...jr,...rk->s...kj", moments.flatten(-2), products)
        shares = Estimate.of(_shares(own[..., :-2], own), level)
        found.append(torch.stack([shares.value, shares.lower, shares.upper]))
    first, total = torch.cat(found, -2).chunk(2, -1)
    return {
        "first_order_by_point": first[0],
        "total_by_point": total[0],
        "first_order_by_point_interval": (first[1], first[2]),
        "total_by_point_interval": (total[1], total[2]),
    }


def _changes(function: Function, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The values [..., r, 1, N] at the points a, and their changes [..., r, d, N] when one input is taken from b."""
    design = torch.cat([a[None], torch.where(linalg.identity(a)[:, None] > 0, b, a)])
    values = function(design.flatten(0, 1)).unflatten(-1, design.shape[:2])
    return values[..., :1, :], values[..., 1:, :] - values[..., :1, :]


def _covariances(function: Function, unit: Tensor, weights: Tensor) -> Tensor:
    """[..., 2d + 2, r, r]: first-order covariances (Saltelli), total ones (Jansen), the whole, and the mean product."""

    def mean_product(left: Tensor, right: Tensor) -> Tensor:
        left = left * weights.repeat(left.shape[-1] // len(weights))
        return left.movedim(-3, -2) @ right.movedim(-3, -1) / left.shape[-1]

    a, b = unit.chunk(2, -1)
    at_a, change = _changes(function, a, b)
    base = torch.cat([at_a, function(b)[..., None, :]], -1)
    centred = base - (base * weights.repeat(2)).mean(-1, keepdim=True)
    first = mean_product(centred[..., len(a) :], change)
    return torch.cat(
        [first, mean_product(change, change) / 2, mean_product(centred, centred), mean_product(base, base)], -3
    )


def _interactions(gram: Tensor, function: Function, unit: Tensor, weights: Tensor) -> Tensor:
    """[..., d, d]. The changes of a by input j and of b by input i are alike only by what the two do together."""
    a, b = unit.chunk(2, -1)
    of_a, of_b = _changes(function, a, b)[1], _changes(function, b, a)[1]
    pairs = ((of_a * weights) @ (gram @ of_b.flatten(-2)).view(of_b.shape).mT).sum(-3) / len(a)
    return (pairs + pairs.mT) / 2 * (1 - linalg.identity(pairs))


def _steps(device: torch.device) -> Tensor:
    return torch.linspace(0.005, 0.995, _GRID, dtype=torch.float64, device=device)


def _main_effects(function: Function, unit: Tensor, weights: Tensor) -> Tensor:
    """[..., r, d, g]."""
    base = unit.chunk(2, -1)[0]
    design = torch.where(linalg.identity(base)[:, None, None] > 0, _steps(unit.device)[:, None, None], base)
    held = function(design.flatten(0, 2)).unflatten(-1, design.shape[:3])
    return (held * weights).mean(-1) - (function(base) * weights).mean(-1)[..., None, None]
