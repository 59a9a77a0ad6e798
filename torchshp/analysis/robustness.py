"""Choosing control inputs when others, the environment, are random: Santner, Williams and Notz, section 2.2.3."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import NUM_ANCHORS, InflatedDraws
from torchshp.analysis.inputs import Inputs, per_member, positions, unit_points, warn_of_constraints
from torchshp.analysis.optimisation import (
    Constraints,
    Edge,
    Limits,
    Optimum,
    Outputs,
    barrier,
    choose,
    placed,
    stacked,
    violations,
)
from torchshp.analysis.propagation import BLOCKS, bootstrap
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.failures import SAFE
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar

_OPTIONS = {"mean": None, "quantile": "quantile", "M": "max_variance", "V": "mean_limits", "G": None, "pi": "prior"}
_FINER = 16


@dataclass(frozen=True)
class RobustDesign(Optimum):
    """An `Optimum` of the control inputs, whose `value` is the criterion's.

    Attributes:
        controls: The positions of the control inputs, in the order of `x`.
        mean: [...], of the output over the environment, at `x`. Several environments are mixed.
        variance: [...], likewise.
    """

    controls: tuple[int, ...]
    mean: Estimate
    variance: Estimate


@torch.inference_mode(False)
@torch.no_grad()
def robust_design(
    model: Surrogate,
    bounds: ArrayLike | None = None,
    *,
    environment: Mapping[Any, Any] | Sequence[Mapping[Any, Any]],
    criterion: str = "mean",
    maximize: bool | ArrayLike = False,
    quantile: float | None = None,
    max_variance: float | ArrayLike | None = None,
    mean_limits: Limits | None = None,
    prior: ArrayLike | None = None,
    output: int | str | None = None,
    constraints: Constraints | None = None,
    noisy: bool | None = None,
    confidence: float = 0.9,
    level: float = 0.95,
    num_points: int = 128,
    num_draws: int = 64,
    seed: int = 0,
) -> RobustDesign:
    """The best control inputs, given the distribution of the others.

    Args:
        model: A fitted model.
        bounds: A `Space` or [2, d], for all inputs. The default is the model's.
        environment: The scipy.stats distribution of each environmental input, by position or name. None is uniform
            between the bounds. For "G" and "pi", a list of such dictionaries: the distributions that might be true.
        criterion: "mean"; "quantile"; "M", the best mean with a variance of at most `max_variance`; "V", the least
            variance with a mean within `mean_limits`; "G", the best of the worst means over the environments; or
            "pi", the best mean averaged over them.
        maximize: Whether large outputs are good. One truth value, or one for each search.
        quantile: For "quantile", the probability of an output below it.
        max_variance: For "M".
        mean_limits: For "V", a pair (lower, upper). Either may be None.
        prior: For "pi", the weight of each environment. The default is equal weights.
        output: As for `optimize`.
        constraints: As for `optimize`, on the means of other outputs over the environment.
        noisy: For a model with noise, True makes it part of the environment, and False is about the mean of many runs.
        confidence: About the least probability with which each limit must hold.
        level: The probability of the intervals.
        num_points: The points of each environment that the search averages over. The results use 16 times as many.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    require_scalar(model)
    given = {"quantile": quantile, "max_variance": max_variance, "mean_limits": mean_limits, "prior": prior}
    _check_options(criterion, [name for name, value in given.items() if value is not None], environment)
    probability = 0.5 if quantile is None else data.require_probability(quantile, "quantile")
    cases = [environment] if isinstance(environment, Mapping) else list(environment)
    spaces = [
        Inputs(model, bounds, case, name="environment", joint=output is not None, is_search=True) for case in cases
    ]
    inputs = spaces[0]
    controls = _controls(model, cases)
    seed = data.require_count(seed, "seed", 0)
    weights = per_member(1 if prior is None else prior, "prior", [len(cases)], inputs.device)
    if weights.min() < 0 or weights.sum() == 0:
        raise ValueError(f"prior must hold weights of zero or more, and not all zero; got {prior!r}.")
    weights = weights / weights.sum()
    for space in spaces:
        space.warn_if_outside(model, controls)
    unit = unit_points(max(NUM_ANCHORS, 4 * len(cases)), inputs.size, seed + 1, inputs.device)
    blocks = unit.tensor_split(len(cases))
    anchors = torch.cat([space.at(space.rare(block)) for space, block in zip(spaces, blocks, strict=True)], -2)
    outputs = Outputs(model, inputs, anchors, output, constraints, noisy, num_draws, seed)
    sign = outputs.signs(maximize)[..., None]
    if criterion == "V" and (sign < 0).any():
        warn('`maximize` has no effect with criterion="V", which seeks the least variance. Use `mean_limits` instead.')
        sign = sign.abs()
    is_control = inputs.domain.marks(controls)
    to_columns = is_control.diag()[controls].to(anchors.dtype)

    rarity = min(probability, 1 - probability)
    rare = {column for space in spaces for column in space.rare.columns}
    scatter = _Scatter(inputs.size + outputs.noisy, controls, rare, rarity, seed, inputs.device)

    def settings(count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Points [..., G, count, d] of each environment, their noise's scores [count] and their weights [G, count]."""
        unit, mass = scatter(count)
        points = torch.stack([space.at(space.rare(unit[:, : inputs.size])) for space in spaces], -3)
        masses = torch.stack([space.rare.stratified(unit, mass) for space in spaces])
        return points, torch.special.ndtri(unit[:, -1].clamp(1e-300, 1 - 1e-16)), masses

    def run(choices: Tensor, environments: Tensor, noise: Tensor) -> list[Tensor]:
        """The objective and the violations, each [S, ..., m, G, count], at controls [..., m, k]."""

        def read(functions: InflatedDraws, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return (functions.run(x, noise.repeat(x.shape[-2] // len(noise))),) * 3

        x = torch.where(is_control, (choices @ to_columns)[..., None, None, :], environments[..., None, :, :, :])
        objective, others = outputs(x.flatten(-4, -2), read)
        return [values.unflatten(-1, x.shape[-4:-1]) for values in (objective, *others)]

    def average(values: Tensor, mass: Tensor) -> Tensor:
        return (values * mass).sum(-1) / mass.sum(-1)

    def measure(values: Tensor, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The criterion, the mean and the variance."""
        means = average(values, mass)
        mean = means @ weights
        variance = average((values - mean[..., None, None]).square(), mass) @ weights
        if criterion == "quantile":
            return _weighted_quantile(values, mass, probability)[..., 0], mean, variance
        return {"V": variance, "G": sign * (sign[..., None] * means).amax(-1)}.get(criterion, mean), mean, variance

    def resampled(mass: Tensor, like: Tensor) -> Tensor:
        """Each draw's own bootstrap of the blocks of points, so that the draws differ by the error of integration."""
        uses = torch.nn.functional.one_hot(bootstrap(len(like), seed, mass.device), BLOCKS).sum(1)
        uses = uses[:, torch.arange(mass.shape[-1], device=mass.device) * BLOCKS // mass.shape[-1]]
        return mass * uses.view(len(like), *[1] * (like.ndim - 2), -1)

    def score(environments: Tensor, noise: Tensor, mass: Tensor, is_resampled: bool, unit: Tensor) -> Tensor:
        choices, linear = placed(domain, unit)
        objective, *others = run(choices, environments, noise)
        mass = resampled(mass, objective) if is_resampled else mass
        value, mean, variance = measure(objective, mass)
        own = violations(variance, (None, max_variance)) + violations(mean, mean_limits or (None, None))
        means = (average(other, mass) @ weights for other in others)
        return stacked(sign * value, *own, *means, *linear, *barrier(edges, choices))

    def is_safe(choices: Tensor) -> Tensor:
        """Whether runs there mostly succeed, over a few points of each environment."""
        x = torch.where(is_control, (choices @ to_columns)[..., None, None, :], coarse[0][..., None, :, :8, :])
        return outputs.chance(x.flatten(-4, -2)).unflatten(-1, x.shape[-4:-1]).mean(-1) @ weights >= SAFE

    domain = inputs.domain.select(controls)
    warn_of_constraints([text for text in inputs.domain.constraints if text not in domain.constraints])
    coarse = settings(data.require_count(num_points, "num_points", 8))
    candidates = unit_points(32 * len(controls), len(controls), seed, inputs.device)
    candidates = candidates.expand(*domain.box.shape[:-2], -1, -1)
    if domain.constraints:
        candidates = region.candidates(domain, None, 8, candidates.shape[-2], seed)
    edges: list[Edge] = [] if is_safe(domain.from_unit(candidates)).all() else [is_safe]
    shared, per_draw = (partial(score, *coarse, is_resampled) for is_resampled in (False, True))
    choice = choose(shared, candidates, domain, confidence, level, seed, has_edges=bool(edges), per_draw=per_draw)
    environments, noise, mass = settings(_FINER * num_points)
    at_choice = run(choice.x[..., None, :], environments, noise)[0]
    value, mean, variance = (
        Estimate.of(draws[..., 0], level) for draws in measure(at_choice, resampled(mass, at_choice))
    )
    design = RobustDesign(**vars(replace(choice, value=value)), controls=tuple(controls), mean=mean, variance=variance)
    return blank(design, choice.value.value.isnan())


class _Scatter:
    """Weighted points of the unit cube, which reach far enough into the tails for an event of some `rarity`.

    Their normal scores are spread wider than the standard normal. That also makes a variance easy to integrate.
    Inputs with `rare` levels are left even, because those have their own way.
    """

    def __init__(
        self, inputs: int, controls: list[int], rare: set[int], rarity: float, seed: int, device: torch.device
    ) -> None:
        self._random = [column for column in range(inputs) if column not in controls]
        self._inputs = inputs
        spread = math.sqrt(1 + max(1.5, NormalDist().inv_cdf(rarity) ** 2) / len(self._random))
        self._spread = [1.0 if column in rare else spread for column in self._random]
        self._seed = seed
        self._device = device

    def __call__(self, count: int) -> tuple[Tensor, Tensor]:
        unit = unit_points(count, len(self._random), self._seed, self._device)
        # Moving each point to the middle of its stratum makes symmetric inputs balance.
        plain = torch.special.ndtri((unit.argsort(0).argsort(0) + 0.5).to(unit) / count)
        normal = plain.new_tensor(self._spread) * plain
        points = unit.new_full((count, self._inputs), 0.5)
        points[:, self._random] = torch.special.ndtr(normal)
        return points, ((plain.square() - normal.square()).sum(-1) / 2).exp()


def _weighted_quantile(values: Tensor, mass: Tensor, probability: float) -> Tensor:
    """Along the last dimension. Between two values it is straight in the normal score of the probability."""
    if probability > 0.5:  # A small tail keeps its digits.
        return -_weighted_quantile(-values, mass, 1 - probability)
    ordered, order = values.sort(-1)
    mass = (mass / mass.sum(-1, keepdim=True)).expand_as(values).gather(-1, order)
    scores = torch.special.ndtri((mass.cumsum(-1) - mass / 2).clamp(1e-300, 1 - 1e-16))
    wanted = NormalDist().inv_cdf(probability)
    first = ((scores < wanted).sum(-1, keepdim=True) - 1).clamp(0, values.shape[-1] - 2)
    low, high = scores.gather(-1, first), scores.gather(-1, first + 1)
    between = ((wanted - low) / (high - low).clamp_min(1e-12)).clamp(0, 1)
    return ordered.gather(-1, first).lerp(ordered.gather(-1, first + 1), between)[..., 0]


def _check_options(criterion: str, given: list[str], environment: Any) -> None:
    if criterion not in _OPTIONS:
        raise ValueError(f"criterion must be one of {list(_OPTIONS)}; got {criterion!r}.")
    for owner, option in _OPTIONS.items():
        if option in given and owner != criterion:
            raise ValueError(f"`{option}` belongs to criterion={owner!r}, not {criterion!r}. Change one of them.")
    if _OPTIONS[criterion] not in (None, "prior", *given):
        raise ValueError(f"criterion={criterion!r} needs `{_OPTIONS[criterion]}=`.")
    if criterion in ("G", "pi"):
        if not (isinstance(environment, Sequence) and environment and all(isinstance(e, Mapping) for e in environment)):
            raise ValueError(f"criterion={criterion!r} needs `environment` as a list of dictionaries to compare.")
    elif not isinstance(environment, Mapping):
        raise ValueError(
            'environment must be a dictionary such as {2: scipy.stats.norm()}. Lists are for "G" and "pi".'
        )


def _controls(model: Surrogate, cases: list[Mapping[Any, Any]]) -> list[int]:
    random, *others = (set(positions(model, case, "environment")) for case in cases)
    if any(other != random for other in others):
        raise ValueError("The environments name different inputs. Give each a distribution for the same ones.")
    if not 0 < len(random) < model.x.shape[-1]:
        raise ValueError("environment must name some inputs and leave some to control. See `optimize` and `propagate`.")
    return [column for column in range(model.x.shape[-1]) if column not in random]
