"""The best inputs that the runs so far point to, with limits on other outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import message, warn
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import NUM_ANCHORS, InflatedDraws
from torchshp.analysis.inputs import Inputs, as_signs, by_name, per_member, unit_points
from torchshp.analysis.noise import outcomes
from torchshp.analysis.search import Score, ranking, search, summariser, wander
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.failures import SAFE
from torchshp.design.region import Feasible
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar
from torchshp.numerics.elementary import Random
from torchshp.space import categories, conditions
from torchshp.space.domain import Domain

Limits = tuple[Any, Any]
"""The least and the greatest value allowed. Either may be None."""

Constraints = Mapping[Any, Limits]
"""The limits of other outputs, each given by its name, by its position or by a model of its own."""

Reading = Callable[[InflatedDraws, Tensor], tuple[Tensor, Tensor, Tensor]]
"""From functions and points to their values, and those that are held against a lower and an upper limit."""

Edge = Callable[[Tensor], Tensor]
"""From points [..., m, d] to marks of those that are inside a region."""

_CONFIDENCE = 0.9
_CANDIDATES = 1024
_REPLICATES = 256  # of a noisy run at the choice, for each function
_FEWEST_NEIGHBOURS = 96
_STREAM = 66
_FORBIDDEN = 1e6  # The violation of a point that cannot be run, which is worse than that of any limit


@dataclass(frozen=True)
class Optimum:
    """A choice of inputs, and how much the emulator's uncertainty leaves it open.

    Attributes:
        x: [..., k], the choice with the best expected value.
        value: [...], the objective there.
        feasibility: [...], the probability that every constraint holds there.
        location: [..., k], where each function draw has its own optimum.
        regret: [...], how much better that optimum is than `x`. More runs could gain about this much.
    """

    x: Tensor
    value: Estimate
    feasibility: Tensor
    location: Estimate
    regret: Estimate


@torch.inference_mode(False)
@torch.no_grad()
def optimize(
    model: Surrogate,
    bounds: ArrayLike | None = None,
    *,
    maximize: bool | ArrayLike = False,
    output: int | str | None = None,
    constraints: Constraints | None = None,
    feasible: Feasible | None = None,
    noisy: bool | None = None,
    confidence: float = _CONFIDENCE,
    level: float = 0.95,
    num_draws: int = 256,
    seed: int = 0,
) -> Optimum:
    """The inputs with the least expected output. It makes no new runs.

    It keeps to the constraints of the `Space`, and away from where runs have failed.

    Args:
        model: A fitted model. Each member is optimised on its own, unless `output` is given.
        bounds: A `Space` or [2, d], the box to search. Equal bounds fix an input. The default is the model's.
        maximize: Seek the greatest output. One truth value, or one for each search.
        output: Take the model's last batch dimension as the outputs of one simulator, and optimise the one of this
            name or position.
        constraints: Such as `{"mass": (None, 0.5), other_model: (0, 10)}`.
        feasible: A function from points [m, d] to m truth values, for which runs can be made.
        noisy: For a model with noise, whether the limits, `feasibility` and `value` are about one run, or about the
            mean of many.
        confidence: About the least probability with which each limit must hold.
        level: The probability of the intervals.
        num_draws: How many function draws.
        seed: Of every random choice.
    """
    assumed_log = require_scalar(model).domain.assumed_log
    inputs = Inputs(model, bounds, joint=output is not None, is_search=True)
    seed = data.require_count(seed, "seed", 0)
    domain = _with_fillers_held(inputs.domain, model)
    if assumed_log is not None:  # It is the better scale to search on.
        domain = replace(domain, assumed_log=assumed_log.all(-3) if inputs.joint else assumed_log)
    anchors = domain.from_unit(unit_points(NUM_ANCHORS, inputs.size, seed + 1, inputs.device))
    outputs = Outputs(model, inputs, anchors, output, constraints, noisy, num_draws, seed)
    sign = outputs.signs(maximize)
    reach = NormalDist().inv_cdf(data.require_probability(confidence, "confidence"))

    runs = domain.to_unit(model.x[..., 0, :, :] if inputs.joint else model.x).nan_to_num(0.5).clamp(0, 1)
    if runs.shape[-2] > _CANDIDATES:  # To predict at each of very many runs would take longer than the search.
        best = outputs.losses_of_runs(sign).expand(runs.shape[:-1]).topk(_CANDIDATES, largest=False).indices
        runs = runs.take_along_dim(best[..., None], -2)
    if region.is_restricted(domain, feasible):
        spaced = region.candidates(domain, feasible, 8, _CANDIDATES, seed)
        runs = torch.where(
            region.can_run(domain, feasible, domain.from_unit(runs))[..., None], runs, spaced[..., :1, :]
        )
    else:
        spaced = unit_points(_CANDIDATES, inputs.size, seed, inputs.device).expand(*runs.shape[:-2], -1, -1)
    candidates = torch.cat([spaced, runs], -2)
    edges: list[Edge] = [] if feasible is None else [partial(region.allows, feasible)]
    if not outputs.is_safe(domain.from_unit(candidates)).all():
        edges.append(outputs.is_safe)

    def score(read: Reading, unit: Tensor) -> Tensor:
        x, linear = placed(domain, unit)
        objective, violations = outputs(x, read)
        return stacked(sign[..., None] * objective, *violations, *linear, *barrier(edges, x))

    drawn = partial(score, lambda functions, x: functions.band(x, reach, pooled=True))
    if outputs.noisy:
        scores = Scores(drawn, drawn, partial(score, lambda functions, x: functions.band(x, reach, pooled=False)))
    else:
        scores = Scores(partial(score, lambda functions, x: (functions.sketch(x),) * 3), drawn, drawn)
    choice = choose(scores, candidates, domain, confidence, level, seed, has_edges=bool(edges))
    choice = replace(choice, value=Estimate.of(sign * choice.value.draws, level))
    is_unknown = choice.value.value.isnan()
    if outputs.noisy:
        choice = _of_one_run(choice, outputs, feasible, level, Random(seed, _STREAM + 10, inputs.device))
    return blank(choice, is_unknown)


def _with_fillers_held(domain: Domain, model: Surrogate) -> Domain:
    """The emulator knows nothing of an input's effect at a level whose runs never vary it."""
    found = list(conditions.undeclared(model.x[model.mask], Traits(model).domain.kinds))
    for each in found:
        name, category = domain.labels[each.column], domain.labels[each.category]
        fault = f'"{name}" has the one value {each.filler:g} at a level of "{category}", so the search holds it there.'
        warn(message("filler_input", fault))
    return replace(domain, conditions=(*domain.conditions, *found))


def placed(domain: Domain, unit: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The points [..., m, d] at `unit`, and how far each breaks each of the domain's constraints, [..., m]."""
    x, polytope = region.runs_at(domain, unit), domain.polytope
    return x, [] if polytope is None else list(polytope.violations(x).unbind(-1))


def barrier(edges: list[Edge], x: Tensor) -> list[Tensor]:
    """One violation for all the edges, if there are any."""
    if not edges:
        return []
    is_inside = torch.stack(torch.broadcast_tensors(*(edge(x) for edge in edges))).all(0)
    return [x.new_full(is_inside.shape, _FORBIDDEN).masked_fill(is_inside, -1)]


def stacked(*parts: Tensor) -> Tensor:
    """A score, from its loss and its violations."""
    return torch.stack(torch.broadcast_tensors(*parts), -1)


def _of_one_run(
    choice: Optimum, outputs: "Outputs", feasible: Feasible | None, level: float, random: Random
) -> Optimum:
    """With the value's interval and the feasibility taken from runs at the choice."""

    def runs(functions: InflatedDraws, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return (functions.run(x, random.normal(*functions(x).shape[:-1], _REPLICATES)),) * 3

    values, beyond = outputs(choice.x[..., None, :], runs)
    holds = torch.ones_like(values) if feasible is None else region.allows(feasible, choice.x[..., None, :])
    for violation in beyond:
        holds = holds * (violation <= 0)
    value = Estimate.of(values.movedim(-1, 0).flatten(0, 1), level)
    value = replace(value, value=choice.value.value, draws=values[..., 0])
    holds = holds.to(values.dtype).expand(len(values), *values.shape[1:-1], -1)
    return replace(choice, value=value, feasibility=holds.mean((0, -1)))


class Outputs:
    """Function draws of an objective and of the outputs that are constrained."""

    def __init__(
        self,
        model: Surrogate,
        inputs: Inputs,
        anchors: Tensor,
        output: int | str | None,
        constraints: Constraints | None,
        noisy: bool | None,
        num_draws: int,
        seed: int,
    ) -> None:
        if not isinstance(constraints, Mapping | None):
            raise TypeError("constraints must be a dictionary from outputs to limits, such as {1: (None, 0.5)}.")
        self._inputs = inputs
        self._model = model
        self._output = None if output is None else self._position(output)
        self._limits = [(self._source(key), limits) for key, limits in (constraints or {}).items()]
        others = [key for key, _ in self._limits if not isinstance(key, int)]
        own, *theirs = found = outcomes([model, *others], noisy)
        self.noisy = any(outcome.noisy for outcome in found)
        self._functions = own.functions(inputs.for_model(anchors), num_draws, seed)
        self._others = {each.model: each.functions(anchors, num_draws, seed + 2 + k) for k, each in enumerate(theirs)}
        self._success = [Traits(each).success for each in (model, *others)]

    def _position(self, key: Any) -> int:
        count = self._model.batch_shape[-1] if self._inputs.joint else 0
        names = self._model.output_names or ()
        if len(names) == count and isinstance(key, str) and key in names:
            return names.index(key)
        if not data.is_position(key, count):
            named = f", and named {list(names)}" * (len(names) == count)
            remedy = (
                f"There are {count}, numbered from 0{named}." if count else "Say which is the objective with `output=`."
            )
            raise ValueError(f"{key!r} is not one of the model's outputs. {remedy}")
        return int(key)

    def _source(self, key: Any) -> Any:
        """A constraint's own model, checked, or else the position of its output."""
        if not hasattr(key, "draws"):
            return self._position(key)
        own, theirs = Traits(self._model).domain, require_scalar(key).domain
        batch = self._inputs.bounds.shape[:-2]
        has_same_levels = categories.among(theirs.kinds) == categories.among(own.kinds)
        if key.batch_shape != batch or theirs.labels != own.labels or not has_same_levels:
            raise ValueError(
                "A constraint's model must have the objective's inputs and levels, in the same order, and the "
                f"batch shape {list(batch)}."
            )
        return key

    def signs(self, maximize: Any) -> Tensor:
        """[...], −1 for each search that seeks the greatest output."""
        flags = maximize if self._inputs.joint else by_name(self._model, maximize, "maximize")
        return per_member(as_signs(flags, "maximize"), "maximize", self._inputs.bounds.shape[:-2], self._inputs.device)

    def losses_of_runs(self, sign: Tensor) -> Tensor:
        """[..., n]: the objective times its sign, and infinity for a run that does not count."""
        y = self._model.y.masked_fill(~self._model.mask, torch.nan)
        losses = sign[..., None] * (y if self._output is None else y[..., self._output, :])
        return losses.nan_to_num(torch.inf)

    def chance(self, x: Tensor) -> Tensor:
        """[..., m], the least relative chance that a run at x gives one of these outputs."""
        own, *others = self._success
        chance = own.relative(self._inputs.for_model(x.detach()))
        if self._output is not None:
            chance = chance[..., [self._output, *(key for key, _ in self._limits if isinstance(key, int))], :].amin(-2)
        return torch.stack([chance, *(each.relative(x.detach()) for each in others)]).amin(0)

    def is_safe(self, x: Tensor) -> Tensor:
        return self.chance(x) >= SAFE

    def __call__(self, x: Tensor, read: Reading) -> tuple[Tensor, list[Tensor]]:
        """The objective at x, [S, ..., m], and how far beyond each limit its output is."""
        own, *ends = read(self._functions, self._inputs.for_model(x))
        found = []
        for key, limits in self._limits:
            low, high = read(self._others[key], x)[1:] if key in self._others else (end[..., key, :] for end in ends)
            found += violations(low, limits, high)
        return own if self._output is None else own[..., self._output, :], found


def violations(values: Tensor, limits: Limits, high: Tensor | None = None) -> list[Tensor]:
    """How far `values`, [S, ..., m], are beyond each limit that is set. Any `high` stands in at the upper."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"Limits must be a pair (lower, upper), with None for no limit; got {limits!r}.")
    ends = {
        sign: per_member(end, "A limit", values.shape[1:-1], values.device)[..., None]
        for sign, end in zip((-1, 1), limits, strict=True)
        if end is not None and not (isinstance(end, float) and end == sign * torch.inf)
    }
    if len(ends) == 2 and (ends[-1] >= ends[1]).any():
        raise ValueError(f"The lower limit must be below the upper; got {limits!r}. Give an equality some slack.")
    return [sign * ((high if sign > 0 and high is not None else values) - end) for sign, end in ends.items()]


class Scores(NamedTuple):
    """Three views of one loss and its constraints, which may be the same."""

    guide: Score  # leads the search, which needs only the mean and the variance of its draws
    shared: Score  # judges the choice
    per_draw: Score  # judges each draw's own best point, with the error of integration, or with its own limits


def choose(
    scores: Scores,
    candidates: Tensor,
    domain: Domain,
    confidence: float,
    level: float,
    seed: int,
    *,
    has_edges: bool = False,
) -> Optimum:
    """Search from `candidates` in the unit cube, and set the choice against each draw's own best point.

    A score that `has_edges` jumps at the boundary of a region. The value is NaN where any part of the score is.
    """
    confidence = data.require_probability(confidence, "confidence")
    level = data.require_probability(level, "level")
    score = scores.guide
    screened = score(candidates)
    if screened.shape[-1] == 1 + has_edges and confidence != _CONFIDENCE:
        warn("`confidence` has no effect without a limit to meet. For the intervals' probability, pass `level`.")
    is_unknown = screened.isnan().any(0).flatten(-2).any(-1)
    summarise = summariser(screened, confidence)
    random = Random(seed, _STREAM, candidates.device)
    ends, feasible = search(score, candidates, screened, summarise)
    if has_edges or domain.stepped or domain.constraints:
        best = wander(score, ends[..., :1, :], domain.marks(list(domain.stepped)), summarise, random)
        if not torch.equal(best, ends[..., :1, :]):
            starts = torch.cat([best, ends], -2)
            ends, feasible = search(score, starts, score(starts), summarise)
    if not (feasible := feasible | is_unknown).all():
        warn(
            message(
                "infeasible",
                f"No point was found that meets the constraints with confidence {confidence}, in "
                f"{int((~feasible).sum())} of {feasible.numel()} searches.",
            )
        )
    # Neighbours at every scale around the choice, because how near the draws' optima lie is not known beforehand.
    count = max(candidates.shape[-2] // 2, _FEWEST_NEIGHBOURS)
    steps = random.normal(count, ends.shape[-1]) * 10 ** (-0.7 - 3 * random.uniform(count, 1))
    neighbours = torch.cat([ends, (ends[..., :1, :] + steps).clamp(0, 1)], -2)
    points = torch.cat([neighbours, candidates], -2)
    values = scores.per_draw(points)
    at_choice = (values if scores.shared is scores.per_draw else scores.shared(ends[..., :1, :]))[..., 0, :]
    points = placed(domain, points)[0]
    best = ranking(values)[..., :1, None]
    regret = (values[..., 0, 0] - values.take_along_dim(best, -2)[..., 0, 0]).clamp_min(0)
    return Optimum(
        points[..., 0, :],
        Estimate.of(at_choice[..., 0].masked_fill(is_unknown, torch.nan), level),
        (at_choice[..., 1:] <= 0).all(-1).to(values.dtype).mean(0),
        Estimate.of(points[None].take_along_dim(best, -2)[..., 0, :], level),
        Estimate.of(regret, level),
    )
