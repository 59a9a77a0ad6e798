"""Which inputs matter: Sobol's indices and main effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.distributions import Distributions, Input, positions
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.inputs import Inputs
from torchshp.analysis.integration import Function, Integrator, scale_of, shares_of
from torchshp.analysis.noise import outcomes
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import linalg, memory
from torchshp.space.space import Space

_GRID = 21


@dataclass(frozen=True)
class Sensitivity:
    """Shares of the output's variance. Intervals hold the emulator's uncertainty and the error of integration.

    Attributes:
        first_order: [..., d], the share that each input explains alone.
        total: [..., d], the share that involves each input, interactions included.
        first_order_interval: Its lower and upper ends, each [..., d].
        total_interval: Its lower and upper ends, each [..., d].
        main_effects: [..., d, g], the mean output given that one input has a value of `grid`, less the overall mean.
        grid: [..., d, g], each input's values at even steps of probability from 0.005 to 0.995.
        input_names: The model's, or None.
        space: The model's.
        second_order: [..., d, d], the share that each pair explains beyond its two inputs alone, if it was asked for.
        second_order_interval: Its lower and upper ends.
        noise_share: [...], the share that is scatter between runs, if the indices are those of one run.
        output_names: The model's, or None.
        groups: If any were asked for, the positions of the inputs in each. The indices are then the groups', in this
            order, and the main effects are still the inputs'.
        log: Whether all this is of the natural logarithm of the output.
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
    groups: dict[str, tuple[int, ...]] | None = None
    log: bool = False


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
    groups: Mapping[str, Sequence[Input]] | None = None,
    log: bool = False,
    second_order: bool = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_points: int = 256,
    num_draws: int = 256,
    seed: int = 0,
) -> Sensitivity:
    """Sobol's indices and the main effects of independent inputs, or groups. A constant output has indices of zero.

    Args:
        model: A fitted model. That of a field gives a `FieldSensitivity`.
        bounds: A `Space` or [2, d]. Inputs are uniform between them. The default is the model's.
        distributions: scipy.stats distributions or fixed values, in place of the bounds of some or all inputs.
            Inputs that depend on one another must be in one group. `shapley` can tell them apart.
        groups: Such as `{"shape": ["a", "b"]}`. Any other input is a group of its own, after these.
        log: Analyse the logarithm of the output. That suits one which spans decades, whose variance a few points rule.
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
    members = _groups(inputs, {} if groups is None else groups)
    size = len(members)
    marks = _marks(inputs, members, outcome.size)
    integrator = Integrator(outcome, inputs, scale_of(model, log), num_draws, data.require_count(seed, "seed", 0))
    loadings = model.x.new_ones(*model.batch_shape, 1, 1) if traits.field is None else traits.field.loadings

    moments = integrator(partial(_covariances, marks), num_points, 8 * num_points)
    effects = integrator(partial(_main_effects, inputs), num_points // 8, num_points // 4)[..., : inputs.size, :]
    gram = loadings @ loadings.mT
    whole = (moments * gram[..., None, :, :]).sum((-2, -1))
    alone, involved = shares_of(whole[..., :-2], whole).chunk(2, -1)
    first, total = (Estimate.of(share[..., :size], level) for share in (alone, involved))
    found: dict[str, Any] = {
        "first_order": first.value,
        "total": total.value,
        "first_order_interval": (first.lower, first.upper),
        "total_interval": (total.lower, total.upper),
        "main_effects": Estimate.of((effects * loadings.mean(-1)[..., None, None]).sum(-3), level),
        "grid": inputs.at_quantiles(_steps(inputs.device).repeat(inputs.size, 1).T).mT,
        "input_names": traits.domain.names,
        "output_names": model.output_names,
        "space": model.space,
        "groups": None if groups is None else members,
        "log": log,
        "noise_share": Estimate.of(involved[..., size], level) if outcome.noisy else None,
    }
    if second_order:
        pairs = integrator(partial(_interactions, marks, gram), num_points, 8 * num_points)[..., :size, :size]
        shares = Estimate.of(shares_of(pairs.flatten(-2), whole).view(pairs.shape), level)
        found |= {"second_order": shares.value, "second_order_interval": (shares.lower, shares.upper)}
    is_unknown = total.value.isnan().any(-1)
    if traits.field is None:
        return blank(Sensitivity(**found), is_unknown)
    found |= _by_point(moments, loadings, level)
    return blank(FieldSensitivity(**found, points=traits.field.points), is_unknown)


def _groups(inputs: Inputs, groups: Mapping[str, Sequence[Input]]) -> dict[str, tuple[int, ...]]:
    """The positions in each, with a group for each other input."""
    domain = inputs.domain
    if not isinstance(groups, Mapping):
        raise TypeError('groups must be a dictionary of lists of inputs, such as {"shape": ["a", "b"]}.')
    listed = {str(name): [own] if isinstance(own, Input) else list(own) for name, own in groups.items()}
    taken = positions(domain, [key for own in listed.values() for key in own], "groups")
    found = {name: tuple(positions(domain, own, "groups")) for name, own in listed.items()}
    others = {label: (column,) for column, label in enumerate(domain.labels) if column not in taken}
    if wrong := [name for name, own in found.items() if not own or name in others]:
        raise ValueError(f"The group {wrong[0]!r} is empty, or has the name of an input outside it. Correct it.")
    found |= others
    for copula in inputs.copulas:
        if not any(set(copula.columns) <= set(own) for own in found.values()):
            raise ValueError(
                f"The inputs {[domain.labels[j] for j in copula.columns]} depend on one another, and so have no Sobol "
                "indices of their own. Put them in one of the `groups`, or use `shapley`."
            )
    return found


def _marks(inputs: Inputs, groups: dict[str, tuple[int, ...]], size: int) -> Tensor:
    """[g, size], true for the inputs of each group. Any noise is a last input, and a last group."""
    members = [*groups.values(), *((column,) for column in range(inputs.size, size))]
    return torch.tensor([[column in own for column in range(size)] for own in members], device=inputs.device)


def _by_point(moments: Tensor, loadings: Tensor, level: float) -> dict[str, Any]:
    r, k = loadings.shape[-2:]
    found = []
    for piece in memory.pieces(k, memory.capacity(6 * moments[..., 0, 0].numel() + 2 * loadings[..., 0].numel() * r)):
        products = (loadings[..., None, :, piece] * loadings[..., None, piece]).flatten(-3, -2)
        own = torch.einsum("s...jr,...rk->s...kj", moments.flatten(-2), products)
        shares = Estimate.of(shares_of(own[..., :-2], own), level)
        found.append(torch.stack([shares.value, shares.lower, shares.upper]))
    first, total = torch.cat(found, -2).chunk(2, -1)
    return {
        "first_order_by_point": first[0],
        "total_by_point": total[0],
        "first_order_by_point_interval": (first[1], first[2]),
        "total_by_point_interval": (total[1], total[2]),
    }


def _changes(marks: Tensor, function: Function, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The values [..., r, 1, N] at the points a, and their changes [..., r, g, N] when one group is taken from b."""
    design = torch.cat([a[None], torch.where(marks[:, None], b, a)])
    values = function(design.flatten(0, 1)).unflatten(-1, design.shape[:2])
    return values[..., :1, :], values[..., 1:, :] - values[..., :1, :]


def _covariances(marks: Tensor, function: Function, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """[..., 2d + 2, r, r]: first-order covariances (Saltelli), total ones (Jansen), the whole, and the mean product."""

    def mean_product(left: Tensor, right: Tensor) -> Tensor:
        left = left * weights.repeat(left.shape[-1] // len(weights))
        return left.movedim(-3, -2) @ right.movedim(-3, -1) / left.shape[-1]

    at_a, change = _changes(marks, function, a, b)
    base = torch.cat([at_a, function(b)[..., None, :]], -1)
    centred = base - (base * weights.repeat(2)).mean(-1, keepdim=True)
    first = mean_product(centred[..., len(a) :], change)
    return torch.cat(
        [first, mean_product(change, change) / 2, mean_product(centred, centred), mean_product(base, base)], -3
    )


def _interactions(marks: Tensor, gram: Tensor, function: Function, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """[..., d, d]. The changes of a by input j and of b by input i are alike only by what the two do together."""
    of_a, of_b = _changes(marks, function, a, b)[1], _changes(marks, function, b, a)[1]
    pairs = ((of_a * weights) @ (gram @ of_b.flatten(-2)).view(of_b.shape).mT).sum(-3) / len(a)
    return (pairs + pairs.mT) / 2 * (1 - linalg.identity(pairs))


def _steps(device: torch.device) -> Tensor:
    return torch.linspace(0.005, 0.995, _GRID, dtype=torch.float64, device=device)


def _main_effects(inputs: Inputs, function: Function, a: Tensor, _: Tensor, weights: Tensor) -> Tensor:
    """[..., r, d, g]."""
    design = inputs.conditional(_steps(a.device)[:, None, None], a, linalg.identity(a)[:, None, None] > 0)
    held = function(design.flatten(0, 2)).unflatten(-1, design.shape[:3])
    return (held * weights).mean(-1) - (function(a) * weights).mean(-1)[..., None, None]
