"""The trade-off among several objectives that the runs so far point to."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import message, warn
from torchshp.analysis.estimate import Estimate
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.evolution import Evolution
from torchshp.design.failures import SAFE
from torchshp.design.goal import Aim, Goal, aim_of, simulators_in
from torchshp.design.marginals import Marginals
from torchshp.design.region import Feasible
from torchshp.design.suggestion import generate
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random

_STREAM = 68
_AUGMENTATION = 0.01  # The weight of the sum beside the worst objective, which rules out weakly dominated points
_PENALTY = 1e6


@dataclass(frozen=True)
class ParetoFront:
    """Choices of the inputs at which no objective can be bettered without worsening another.

    Attributes:
        x: [c, d], in the order of the first objective.
        values: [c, k], the objectives there. Their draws are joint over the points.
        feasibility: [c], the probability that every limit holds.
        objectives: The k names.
        runs: [r, k], the objectives of the runs that meet the limits.
    """

    x: Tensor
    values: Estimate
    feasibility: Tensor
    objectives: tuple[str, ...]
    runs: Tensor = field(repr=False)


@torch.no_grad()
def pareto(
    model: Surrogate,
    goal: Goal,
    count: int = 20,
    *,
    bounds: ArrayLike | None = None,
    feasible: Feasible | None = None,
    confidence: float = 0.9,
    level: float = 0.95,
    num_draws: int = 256,
    seed: int = 0,
) -> ParetoFront:
    """Points spread along the emulator's Pareto front. It makes no new runs.

    Args:
        model: A fitted model of the outputs of one simulator. With noise, the front is that of the mean of many runs.
        goal: Two or more objectives, and any limits.
        count: How many points. There are fewer if the front has fewer.
        bounds: A `Space` or [2, d], the box to search. The default is the model's.
        feasible: A function from points [m, d] to m truth values, for which runs can be made.
        confidence: About the least probability with which each limit must hold.
        level: The probability of the intervals.
        num_draws: How many draws of the values.
        seed: Of every random choice.
    """
    if not isinstance(goal, Goal) or len(goal.objectives) < 2:
        raise ValueError("A trade-off needs a Goal with two or more objectives. For one, use `optimize`.")
    shape, simulators = simulators_in(model, goal.outputs)
    if shape:
        raise ValueError(f"The model holds a batch {list(shape)} of simulators. Give one, with `select`.")
    own, aim = next(simulators), aim_of(goal, model.x.device)
    count, seed = data.require_count(count, "count", 2), data.require_count(seed, "seed", 0)
    traits = Traits(own)
    domain = region.shared(traits.domain.within(bounds).at_highest_level())
    search = Evolution(domain, feasible, Random(seed, _STREAM, model.x.device), 6, 256, 12 + min(domain.size, 20))
    judge = _Judge(own, aim, data.require_probability(confidence, "confidence"))
    x = _front(judge, search, generate(count, domain, feasible, seed), count)

    samples = own.predict(x).sample(data.require_count(num_draws, "num_draws", 2), seed=seed).mT
    runs = own.y.masked_fill(~traits.wanted, torch.nan).T
    size = len(goal.objectives)
    feasibility = aim.is_met(samples).to(x.dtype).mean(0)
    return ParetoFront(
        x, Estimate.of(samples[..., :size], level), feasibility, tuple(goal.objectives), runs[aim.is_met(runs), :size]
    )


class _Judge:
    def __init__(self, model: Surrogate, aim: Aim, confidence: float) -> None:
        self.aim = aim
        self._model = model
        self._success = Traits(model).success
        self._confidence = confidence

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives' middles [m, k], with the greater the better, and how far each point is from allowed, [m]."""
        marginals = Marginals.of(self._model, x)
        doubt = x.new_tensor(self._confidence).log() - marginals.log_within(self.aim.lower, self.aim.upper)
        risk = SAFE - self._success.relative(x).amin(0)
        return self.aim.gains(marginals.quantiles[..., 1:3].mean(-1)), doubt.clamp_min(0).sum(-1) + risk.clamp_min(0)


def _front(judge: _Judge, search: Evolution, starts: Tensor, count: int) -> Tensor:
    """First each objective's own best, and then the best along parallel rays from points spread between those."""
    gains = judge(starts)[0]
    origin, unit = gains.mean(0), gains.std(0).clamp_min(TINY)

    def merit(x: Tensor, anchors: Tensor | None = None) -> Tensor:
        gains, violation = judge(x)
        scaled = (gains - origin) / unit
        lead = scaled if anchors is None else (scaled[:, None] - anchors).amin(-1)
        total = lead + _AUGMENTATION * scaled.sum(-1, keepdim=True)
        return torch.where(violation[:, None] > 0, -_PENALTY * (1 + violation[:, None]), total)

    ends = search(merit, starts)[0][0]
    corners = judge(ends)[0]
    origin, extent = corners.amin(0), corners.amax(0) - corners.amin(0)
    unit = torch.maximum(extent, 1e-3 * unit)
    anchors = _shares(count, len(ends), search.random) @ ((corners - origin) / unit)
    x = search(lambda x: merit(x, anchors), torch.cat([starts, ends]))[0][0].unique(dim=0)
    gains, violation = judge(x)
    if (violation > 0).all():
        warn(message("infeasible", "No point was found that meets the limits with that confidence."))
    is_kept = violation == violation.min()
    x, gains = x[is_kept], gains[is_kept]
    free = Aim(torch.ones_like(origin), origin - torch.inf, origin + torch.inf)
    is_best = free.best(gains)
    return x[is_best][(gains[is_best, 0] * judge.aim.signs[0]).argsort()]


def _shares(count: int, size: int, random: Random) -> Tensor:
    """[count, size], points spread over the simplex, with its corners among them."""
    pool = torch.nn.functional.normalize(-random.uniform(64 * count, size).clamp_min(TINY).log(), p=1)
    if size == 2:
        share = torch.linspace(0, 1, count, dtype=pool.dtype, device=pool.device)
        return torch.stack([share, 1 - share], -1)
    chosen = torch.eye(size, dtype=pool.dtype, device=pool.device)
    while len(chosen) < count:
        chosen = torch.cat([chosen, pool[torch.cdist(pool, chosen).amin(-1).argmax(), None]])
    return chosen[:count]
