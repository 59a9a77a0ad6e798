"""The next runs for a fitted model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.design import improvement, region
from torchshp.design.criteria import Criterion, Reduction, Summed, Variance
from torchshp.design.failures import safest
from torchshp.design.goal import Goal, aim_of, simulators_in
from torchshp.design.pool import Pool, ReplicatingPool
from torchshp.design.region import Feasible
from torchshp.design.samplers import sobol
from torchshp.models.results.draws import Draws, one_by_one
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import TINY, Random
from torchshp.space import lacking
from torchshp.space.domain import Domain

CRITERIA = ("alc", "alm", "proportional")
_CANDIDATES = 1024
REFERENCES = 512
_FEWEST_SAFE = 64
_STREAM = 41


def require_criterion(criterion: str | Goal) -> str | Goal:
    if isinstance(criterion, Goal):
        improvement.require_hypervolume(len(criterion.objectives))
    elif criterion not in CRITERIA:
        raise ValueError(f"Unknown criterion {criterion!r}. Use one of {', '.join(CRITERIA)}, or a Goal.")
    return criterion


def generate(count: int, domain: Domain, feasible: Feasible | None, seed: int) -> Tensor:
    """Enough candidates to choose `count` from. All members share one Sobol sequence."""
    size = max(_CANDIDATES, 8 * count)
    if region.is_restricted(domain, feasible):
        return domain.from_unit(region.candidates(domain, feasible, count, size, seed))
    cube = torch.stack([domain.box.new_zeros(domain.size), domain.box.new_ones(domain.size)])
    return domain.from_unit(sobol(size, cube, seed=seed))


def at_last_level(points: Tensor, domain: Domain) -> Tensor:
    if (column := domain.fidelity) is None:
        return points
    return points.index_fill(-1, points.new_tensor(column, dtype=torch.long), domain.kinds[column].upper)


def at_levels(candidates: Tensor, traits: Traits, domain: Domain, criterion: str) -> Tensor:
    """Generated candidates, with each level holding the inputs that it lacks. Only "alc" can value a cheaper run."""
    if (column := domain.fidelity) is None or (held := traits.lacking) is None:
        return candidates
    if criterion != "alc":
        candidates = torch.where(domain.marks([column]), domain.box[..., 1:, :], candidates)
    return lacking.held(candidates, held, column)


def with_replicates(candidates: Tensor, traits: Traits, domain: Domain, feasible: Feasible | None) -> Tensor:
    """The candidates, and then the sites of a stochastic simulator that could be run again."""
    if not traits.noise.varies:
        return candidates
    sites = traits.sites
    x = traits.domain.filled(sites.x)
    is_allowed = sites.mask & ((domain.box[..., :1, :] <= x) & (x <= domain.box[..., 1:, :])).all(-1)
    for column, kind in domain.stepped.items():
        is_allowed = is_allowed & kind.can_take(x[..., column].contiguous())
    is_allowed = is_allowed & region.can_run(domain, feasible, x)
    x = torch.where(is_allowed[..., None], x, candidates[..., :1, :])
    return torch.cat([candidates.expand(*x.shape[:-2], -1, -1), x], -2)


def screened(candidates: Tensor, domain: Domain, feasible: Feasible | None) -> Tensor:
    """The user's own candidates, less those that are not feasible."""
    domain.require_runnable(candidates, "candidates")
    if not region.is_restricted(domain, feasible):
        return candidates
    is_feasible = region.can_run(domain, feasible, candidates)
    if not is_feasible.any(-1).all():
        raise ValueError("No candidate is feasible. Check `feasible` and any constraints, or give other candidates.")
    return region.keep(candidates, is_feasible)


@torch.no_grad()
def suggest(
    model: Surrogate,
    candidates: ArrayLike | None = None,
    count: int = 1,
    *,
    criterion: str | Goal = "alc",
    bounds: ArrayLike | None = None,
    feasible: Feasible | None = None,
    reference: ArrayLike | None = None,
    pending: ArrayLike | None = None,
    pending_mask: ArrayLike | None = None,
    num_draws: int = 16,
    seed: int = 0,
) -> Tensor:
    """The next `count` runs, [..., count, d], best first. None repeats a run, a pending point or another.

    With noise="varying" they may, and the sites of the runs join the generated candidates. With a `Fidelity`, "alc"
    also chooses the level: by the fall in the last level's variance for the cost. It keeps away from where runs have
    failed.

    Args:
        model: A fitted model.
        candidates: [..., m, d] points to choose among. The default is 1,024 or more Sobol points in `bounds`.
            Rows of a history match's `x` are tried at the settings of its measurements.
        count: How many to choose.
        criterion: "alc" takes the largest fall in mean variance, and "alm" the largest variance. Both allow for the
            points already chosen. "proportional" is the sampling of Wang et al.: without replacement, with
            probability proportional to the present variance. A `Goal` takes the model's last batch dimension as the
            outputs of one simulator, which the result then lacks.
        bounds: A `Space` or [2, d], in place of `candidates`. The default is the model's.
        feasible: A function from points [m, d] to m truth values, for which runs can be made.
        reference: [..., r, d], where "alc" measures the variance. The default is at most 512 of the candidates.
        pending: [..., q, d] runs that have no output, because they are under way or failed. They count as chosen.
        pending_mask: [..., q], true where a pending run counts.
        num_draws: The most draws of the model that "alc" averages over.
        seed: Of the generated candidates and of every sampling.
    """
    criterion = require_criterion(criterion)
    count = data.require_count(count, "count")
    num_draws = data.require_count(num_draws, "num_draws")
    seed = data.require_count(seed, "seed", 0)
    traits = Traits(model)
    domain = traits.domain
    device = model.x.device

    def checked(points: ArrayLike, name: str) -> Tensor:
        return domain.closed().points(region.completed(points), name)

    if reference is not None and criterion != "alc":
        warn(f'`reference` has no effect with criterion={criterion!r}. Leave it out, or use "alc".')
    if isinstance(candidates, int):
        raise ValueError(f"candidates must be points, [m, d]. To ask for {candidates} runs, pass count={candidates}.")
    if candidates is not None and bounds is not None:
        raise ValueError("Pass candidates or bounds, not both: bounds only say where to generate candidates.")
    random = Random(seed, _STREAM, device)
    if isinstance(criterion, Goal):
        offered = None if candidates is None else screened(checked(candidates, "candidates"), domain, feasible)
        under_way = domain.box.new_empty(0, domain.size) if pending is None else checked(pending, "pending")
        counts = data.as_mask(
            [True] * under_way.shape[-2] if pending_mask is None else pending_mask, under_way.shape[-2], device
        )
        return _for_goal(model, criterion, offered, count, bounds, feasible, under_way, counts, seed)
    if candidates is None:
        candidates = safest(generate(count, domain.within(bounds), feasible, seed), traits, max(count, _FEWEST_SAFE))
        candidates = at_levels(candidates, traits, domain.within(bounds), criterion)
        spread = candidates[..., :REFERENCES, :]
        candidates = with_replicates(candidates, traits, domain.within(bounds), feasible)
    else:
        candidates = screened(checked(candidates, "candidates"), domain, feasible)
        candidates = safest(candidates, traits, count + model.x.shape[-2])
        spread = candidates[..., random.uniform(candidates.shape[-2]).argsort()[:REFERENCES], :]
    sets = {
        "candidates": candidates,
        "pending": candidates[..., :0, :] if pending is None else checked(pending, "pending"),
        "reference": at_last_level(spread, domain) if reference is None else checked(reference, "reference"),
    }
    size, waiting, references = (points.shape[-2] for points in sets.values())
    if size < (1 if traits.noise.varies else count) or references == 0:
        raise ValueError(f"Got {size} candidates and {references} reference points. Give at least {count} and 1.")
    counts = data.as_mask([True] * waiting if pending_mask is None else pending_mask, waiting, device)
    leading = {name: points.shape[:-2] for name, points in sets.items()}
    batch = data.broadcast(the_model=model.batch_shape, pending_mask=counts.shape[:-1], **leading)
    points = torch.cat([t.expand(*batch, -1, -1) for t in sets.values()], -2)
    counts = counts.expand(*batch, -1)

    # Dividing by exponential variates and taking the largest in turn samples without replacement.
    variates = -random.uniform(*batch, size).clamp_min(TINY).log() if criterion == "proportional" else None
    cost = (
        domain.within(bounds).cost(points[..., :size, :])
        if criterion == "alc"
        else torch.ones_like(points[..., :size, 0])
    )
    task = _Task(points, counts, variates, cost, *_state_of(traits, points, batch))

    def pool_of(own: Tensor, where: Domain) -> Pool:
        return (ReplicatingPool if traits.noise.varies else Pool)(own[..., :size, :], where)

    def judge_of(draws: Draws, own: Tensor) -> Criterion:
        if criterion == "alc":
            return Reduction(draws, own, size, references)
        will_add_runs = waiting > 0 or (criterion == "alm" and count > 1)
        return Variance(draws, own[..., : size + waiting, :], size, will_add_runs=will_add_runs)

    if traits.field is not None:  # Its components share the draws that are allowed.
        scores = traits.scalar
        draws = _draws(scores, criterion, max(2, num_draws // scores.batch_shape[-1]), seed)
        each = points[..., None, :, :].expand(*batch, scores.batch_shape[-1], -1, -1)
        return _choose(Summed(judge_of(draws, each)), pool_of(points, domain), task, count)
    draws = _draws(model, criterion, num_draws, seed)
    members = one_by_one(draws, batch) if criterion == "alc" and batch.numel() > 1 and traits.usable.all() else None
    if members is None:
        return _choose(judge_of(draws, points).with_noise(task.noise), pool_of(points, domain), task, count)
    # One member's covariances fill the cache, and can be kept from one choice to the next. A batch's cannot.
    chosen = []
    for entry, (member, where) in enumerate(zip(members, region.members_of(domain, batch), strict=True)):
        own = _Task(*(_entry(each, batch, entry) for each in task))
        judge = judge_of(member, own.points).with_noise(own.noise)
        chosen.append(_choose(judge, pool_of(own.points, where), own, count))
    return torch.cat(chosen).view(*batch, count, -1)


def _for_goal(
    model: Surrogate,
    goal: Goal,
    candidates: Tensor | None,
    count: int,
    bounds: ArrayLike | None,
    feasible: Feasible | None,
    pending: Tensor,
    is_pending: Tensor,
    seed: int,
) -> Tensor:
    shape, simulators = simulators_in(model, goal.outputs)
    aim, random = aim_of(goal, pending.device), Random(seed, _STREAM, pending.device)
    chosen = []
    for at, simulator in zip(np.ndindex(*shape), simulators, strict=True):
        waiting = pending.expand(*shape, -1, -1)[at][is_pending.expand(*shape, -1)[at]]
        if candidates is None:
            domain = region.shared(Traits(simulator).domain.within(bounds).at_highest_level())
            points, search = generate(count, domain, feasible, seed), improvement.evolution_in(domain, feasible, random)
        else:
            points, search = candidates.expand(*shape, -1, -1)[at], None
        chosen.append(improvement.choose(simulator, aim, points, waiting, count, search))
    return torch.stack(chosen).view(*shape, count, -1)


def in_turn(model: Surrogate, count: int, pending: Tensor | None = None, *, first: int = 0, **options: Any) -> Tensor:
    """[..., count, d], for the outputs along the batch's last dimension, which choose in turn from the `first`."""
    usable = Traits(model).usable.reshape(-1, model.batch_shape[-1]).all(0).nonzero()[:, 0].tolist()
    select = Traits(model).method("select", "Choosing for several outputs")
    chosen = model.x[..., 0, :0, :] if pending is None else pending
    for turn in range(first, first + count):
        waiting = chosen if chosen.shape[-2] else None
        chosen = torch.cat([chosen, suggest(select(usable[turn % len(usable)]), pending=waiting, **options)], -2)
    return chosen[..., -count:, :]


class _Task(NamedTuple):
    """Each has the leading dimensions of the result."""

    points: Tensor  # [..., m, d]: the candidates, the pending runs and the references
    is_pending: Tensor  # [..., q]
    variates: Tensor | None  # [..., candidates]
    cost: Tensor  # [..., candidates]
    runs: Tensor  # [..., n, d]
    mask: Tensor  # [..., n]
    varies: Tensor  # [..., 1]. If the output is constant, candidates are worthless, and the most remote are taken.
    noise: Tensor | None  # [..., m]


def _entry(tensor: Tensor | None, batch: torch.Size, entry: int) -> Any:
    return None if tensor is None else tensor.flatten(0, len(batch) - 1)[entry, None]


def _state_of(traits: Traits, points: Tensor, batch: torch.Size) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    runs = traits.sites
    first = runs.y.take_along_dim(runs.mask.byte().argmax(-1, keepdim=True), -1)
    varies = (runs.mask & (runs.y != first)).any(-1, keepdim=True)
    noise = traits.noise_at(points) if traits.noise.varies else None
    return runs.x.expand(*batch, -1, -1), runs.mask.expand(*batch, -1), varies.expand(*batch, -1), noise


def _draws(model: Surrogate, criterion: str, most: int, seed: int) -> Draws:
    draws = model.draws()
    return draws if criterion != "alc" or draws.weights.shape[-1] <= most else model.draws(most, seed=seed)


def _choose(judge: Criterion | Summed, pool: Pool, task: _Task, count: int) -> Tensor:
    pool.occupy(task.runs, task.mask)
    size = pool.candidates.shape[-2]
    for k, counts in enumerate(task.is_pending.unbind(-1)):
        pool.occupy(task.points[..., size + k, None, :], counts[..., None])
        judge.add_run(torch.full_like(task.varies, size + k, dtype=torch.long), counts[..., None])
    chosen: list[Tensor] = []
    while True:
        worth = torch.where(task.varies, judge.worth() / task.cost, 0)
        data.require_finite(worth, "The criterion", "Check the model's fit report, and the range of the candidates.")
        index, point = pool.take(worth if task.variates is None else worth / task.variates)
        chosen.append(point)
        if len(chosen) == count:
            return torch.cat(chosen, -2)
        if task.variates is None:
            judge.add_run(index, index >= 0)
