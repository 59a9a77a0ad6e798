"""Choosing control inputs when others, the environment, are random: Santner, Williams and Notz, section 2.2.3."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.events import counted
from torchshp.analysis.functions import NUM_ANCHORS, InflatedDraws
from torchshp.analysis.inputs import per_member, unit_points, warn_of_constraints
from torchshp.analysis.optimisation import (
    Constraints,
    Edge,
    Limits,
    Optimum,
    Outputs,
    Scores,
    barrier,
    choose,
    placed,
    stacked,
    violations,
)
from torchshp.analysis.propagation import BLOCKS, bootstrap
from torchshp.analysis.scatter import Scatter, Settings
from torchshp.analysis.specification import specification_in
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.failures import SAFE
from torchshp.design.goal import limits_in, outputs_in
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar
from torchshp.numerics.elementary import TINY
from torchshp.space.joint import Joint

_OPTIONS = {
    "mean": None,
    "quantile": "quantile",
    "M": "max_variance",
    "V": "mean_limits",
    "G": None,
    "pi": "prior",
    "yield": "specification",
}
_FINER = 16
_SOFTNESS = 0.1  # The search blurs a limit by this share of its output's spread, so that the yield has a slope.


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
    environment: Any = None,
    tolerances: Mapping[Any, Any] | Joint | None = None,
    criterion: str = "mean",
    maximize: bool | ArrayLike = False,
    quantile: float | None = None,
    max_variance: float | ArrayLike | None = None,
    mean_limits: Limits | None = None,
    prior: ArrayLike | None = None,
    specification: str | Sequence[str] | None = None,
    output: int | str | None = None,
    constraints: Constraints | None = None,
    noisy: bool | None = None,
    confidence: float = 0.9,
    level: float = 0.95,
    num_points: int = 128,
    num_draws: int = 64,
    seed: int = 0,
) -> RobustDesign:
    """The best control inputs, given the distribution of the others and the tolerances on their own values.

    Args:
        model: A fitted model.
        bounds: A `Space` or [2, d], for all inputs. The default is the model's.
        environment: The scipy.stats distribution of each environmental input, by position or name. None is uniform
            between the bounds. It can be a `Joint`, or a frame of samples. For "G" and "pi", a list of those that
            might be true.
        tolerances: How far controls are made from their nominal values: a normal standard deviation, one such as "5%"
            of the nominal value, or the distribution of the deviation. A `Joint` correlates deviations.
        criterion: "mean"; "quantile"; "M", the best mean with a variance of at most `max_variance`; "V", the least
            variance with a mean within `mean_limits`; "G", the best of the worst means over the environments; "pi",
            the best mean averaged over them; or "yield", the greatest probability of meeting the `specification`.
        maximize: Whether large outputs are good. One truth value, or one for each search.
        quantile: For "quantile", the probability of an output below it.
        max_variance: For "M".
        mean_limits: For "V", a pair (lower, upper). Either may be None.
        prior: For "pi", the weight of each environment. The default is equal weights.
        specification: For "yield", limits such as `["gain >= 75", "mass <= 2"]`.
        output: As for `optimize`. For "yield" it only chooses whose `mean` and `variance` are given.
        constraints: As for `optimize`, on the means of other outputs over the environment.
        noisy: For a model with noise, True makes it part of the environment, and False is about the mean of many runs.
        confidence: About the least probability with which each limit must hold.
        level: The probability of the intervals.
        num_points: The points of each environment that the search averages over. The results use 16 times as many.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    require_scalar(model)
    given = {
        "quantile": quantile,
        "max_variance": max_variance,
        "mean_limits": mean_limits,
        "prior": prior,
        "specification": specification,
    }
    _check_options(criterion, [name for name, value in given.items() if value is not None])
    probability = 0.5 if quantile is None else data.require_probability(quantile, "quantile")
    seed = data.require_count(seed, "seed", 0)
    cases = _cases(criterion, environment)
    if specification is not None:
        output, constraints = _as_constraints(model, specification, output, constraints)
    scatter = Scatter(model, bounds, cases, tolerances, joint=output is not None)
    inputs, controls = scatter.inputs, scatter.controls
    anchors = scatter.anchors(NUM_ANCHORS, seed + 1)
    outputs = Outputs(model, inputs, anchors, output, constraints, noisy, num_draws, seed)
    sign = outputs.signs(maximize)[..., None]
    if criterion == "V" and (sign < 0).any():
        warn('`maximize` has no effect with criterion="V", which seeks the least variance. Use `mean_limits` instead.')
        sign = sign.abs()
    weights = _weights(prior, len(cases), inputs.device)
    judge = _Criterion(criterion, sign, weights, probability, max_variance, mean_limits or (None, None))
    domain = inputs.domain.select(controls)
    warn_of_constraints([text for text in inputs.domain.constraints if text not in domain.constraints])
    num_points = data.require_count(num_points, "num_points", 8)
    rarity = min(probability, 1 - probability)
    coarse, fine = (scatter.settings(each * num_points, rarity, outputs.noisy, seed) for each in (1, _FINER))

    def run(choices: Tensor, settings: Settings) -> _Runs:
        def read(functions: InflatedDraws, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return (functions.run(x, settings.scores.repeat(x.shape[-2] // len(settings.scores))),) * 3

        x = scatter.about(choices, settings.points)
        objective, others = outputs(x.flatten(-4, -2), read)
        objective, *others = (values.unflatten(-1, x.shape[-4:-1]) for values in (objective, *others))
        return _Runs(objective, others, settings.mass)

    def score(is_per_draw: bool, unit: Tensor) -> Tensor:
        choices, linear = placed(domain, unit)
        runs = run(choices, coarse)
        own = judge.own_score(runs.resampled(seed)) if is_per_draw else judge.score(runs)
        return stacked(*own, *linear, *barrier(edges, choices))

    def is_safe(choices: Tensor) -> Tensor:
        """Whether runs there mostly succeed, over a few points of each environment."""
        x = scatter.about(choices, coarse.points[..., :8, :])
        return outputs.chance(x.flatten(-4, -2)).unflatten(-1, x.shape[-4:-1]).mean(-1) @ weights >= SAFE

    candidates = unit_points(32 * len(controls), len(controls), seed, inputs.device)
    candidates = candidates.expand(*domain.box.shape[:-2], -1, -1)
    if domain.constraints:
        candidates = region.candidates(domain, None, 8, candidates.shape[-2], seed)
    edges: list[Edge] = [] if is_safe(domain.from_unit(candidates)).all() else [is_safe]
    shared, per_draw = (partial(score, is_per_draw) for is_per_draw in (False, True))
    choice = choose(
        Scores(shared, shared, per_draw), candidates, domain, confidence, level, seed, has_edges=bool(edges)
    )
    is_unknown = choice.value.value.isnan()
    scatter.warn_if_outside(choice.x)
    at_choice = run(choice.x[..., None, :], fine).resampled(seed)
    value, mean, variance = (Estimate.of(draws[..., 0], level) for draws in judge.measure(at_choice))
    if criterion == "yield":
        value = counted(value, _FINER * num_points, level)
    design = RobustDesign(**vars(replace(choice, value=value)), controls=tuple(controls), mean=mean, variance=variance)
    return blank(design, is_unknown)


class _Runs(NamedTuple):
    """The function draws at m choices, each [S, ..., m, G, N], and the weights of the N points of each environment."""

    objective: Tensor
    violations: list[Tensor]
    mass: Tensor

    def average(self, values: Tensor) -> Tensor:
        return (values * self.mass).sum(-1) / self.mass.sum(-1)

    def resampled(self, seed: int) -> "_Runs":
        """Each draw's own bootstrap of the blocks of points, so that the draws differ by the error of integration."""
        mass, like = self.mass, self.objective
        uses = torch.nn.functional.one_hot(bootstrap(len(like), seed, mass.device), BLOCKS).sum(1)
        uses = uses[:, torch.arange(mass.shape[-1], device=mass.device) * BLOCKS // mass.shape[-1]]
        return self._replace(mass=mass * uses.view(len(like), *[1] * (like.ndim - 2), -1))


@dataclass(frozen=True)
class _Criterion:
    name: str
    sign: Tensor
    weights: Tensor  # [G], of the environments
    probability: float
    max_variance: Any
    mean_limits: Limits

    def measure(self, runs: _Runs) -> tuple[Tensor, Tensor, Tensor]:
        """The criterion, the mean and the variance, each [S, ..., m]."""
        means = runs.average(runs.objective)
        mean = means @ self.weights
        variance = runs.average((runs.objective - mean[..., None, None]).square()) @ self.weights
        match self.name:
            case "quantile":
                value = _weighted_quantile(runs.objective, runs.mass, self.probability)[..., 0]
            case "yield":
                value = runs.average(torch.stack(runs.violations).amax(0) <= 0)[..., 0]
            case "G":
                value = self.sign * (self.sign[..., None] * means).amax(-1)
            case _:
                value = variance if self.name == "V" else mean
        return value, mean, variance

    def score(self, runs: _Runs) -> list[Tensor]:
        """The loss that the search lowers, and the violations."""
        return [_log_odds_of_failing(runs)] if self.name == "yield" else self.own_score(runs)

    def own_score(self, runs: _Runs) -> list[Tensor]:
        """The same, with the loss in the units of the criterion."""
        value, mean, variance = self.measure(runs)
        if self.name == "yield":
            return [-value]
        own = violations(variance, (None, self.max_variance)) + violations(mean, self.mean_limits)
        return [self.sign * value, *own, *(runs.average(each) @ self.weights for each in runs.violations)]


def _log_odds_of_failing(runs: _Runs) -> Tensor:
    """With soft limits. Unlike the yield, this keeps its slope where every part fails, and where none does."""
    each = torch.stack(runs.violations)
    centre = runs.average(each)[..., None]
    spread = (runs.average((each - centre).square())[..., None] + (1e-3 * centre).square() + TINY).sqrt()
    worst = (each / (_SOFTNESS * spread)).logsumexp(0)
    fails, passes = ((torch.nn.functional.logsigmoid(side * worst) + runs.mass.log()).logsumexp(-1) for side in (1, -1))
    return (fails - passes)[..., 0].asinh()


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


def _check_options(criterion: str, given: list[str]) -> None:
    if criterion not in _OPTIONS:
        raise ValueError(f"criterion must be one of {list(_OPTIONS)}; got {criterion!r}.")
    for owner, option in _OPTIONS.items():
        if option in given and owner != criterion:
            raise ValueError(f"`{option}` belongs to criterion={owner!r}, not {criterion!r}. Change one of them.")
    if _OPTIONS[criterion] not in (None, "prior", *given):
        raise ValueError(f"criterion={criterion!r} needs `{_OPTIONS[criterion]}=`.")


def _cases(criterion: str, environment: Any) -> list[Any]:
    one = Mapping | Joint | pd.DataFrame
    if criterion in ("G", "pi"):
        if not (isinstance(environment, Sequence) and environment and all(isinstance(e, one) for e in environment)):
            raise ValueError(f"criterion={criterion!r} needs `environment` as a list of dictionaries to compare.")
        return list(environment)
    if not isinstance(environment, one | None):
        raise ValueError(
            'environment must be a dictionary such as {2: scipy.stats.norm()}. Lists are for "G" and "pi".'
        )
    return [environment]


def _weights(prior: ArrayLike | None, count: int, device: torch.device) -> Tensor:
    weights = per_member(1 if prior is None else prior, "prior", [count], device)
    if weights.min() < 0 or weights.sum() == 0:
        raise ValueError(f"prior must hold weights of zero or more, and not all zero; got {prior!r}.")
    return weights / weights.sum()


def _as_constraints(
    model: Surrogate, specification: Any, output: int | str | None, constraints: Constraints | None
) -> tuple[int | str | None, Constraints]:
    """The output that is described, and the limits that each part must meet."""
    if constraints:
        raise ValueError('criterion="yield" takes no `constraints`. Add those limits to the `specification`.')
    limits = limits_in(specification_in(specification))
    if (places := outputs_in(model, list(limits), "The specification")) is None:
        return None, dict.fromkeys([model], *limits.values())
    return places[0] if output is None else output, dict(zip(places, limits.values(), strict=True))
