"""The runs for a goal: expected improvement, or expected gain in hypervolume, times the chance of meeting the limits.

Runs that are pending or already chosen are believed to come out at their medians.
"""

from importlib.util import find_spec

import torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.design.evolution import Evolution, Merit
from torchshp.design.goal import Aim
from torchshp.design.marginals import Marginals
from torchshp.design.region import Feasible
from torchshp.models.success import Success
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import memory
from torchshp.numerics.elementary import TINY, Random
from torchshp.space.domain import Domain

_RISK = 0.5  # A goal may try a run that is this likely to succeed, as a share of the chance at the safest places.
_MARGIN = 0.1  # The hypervolume is measured from this far beyond the worst ends of the front, as a share of its extent.
_SAME = 1e-6
_CARRIED = 256  # of the first points go on to each later choice


def evolution_in(domain: Domain, feasible: Feasible | None, random: Random) -> Evolution:
    return Evolution(domain, feasible, random, size=24, trials=96, generations=10 + min(domain.size, 20))


def require_hypervolume(objectives: int) -> None:
    if objectives > 1 and find_spec("botorch") is None:
        raise ValueError(
            'A goal with several objectives needs BoTorch. Run `pip install ".[botorch]"` in the checkout.'
        )


def choose(model: Surrogate, aim: Aim, points: Tensor, pending: Tensor, count: int, search: Evolution | None) -> Tensor:
    """[count, d], for a model of one simulator. They are among the `points`, or else a `search` starts from those."""
    traits = Traits(model)
    if not traits.usable.all():
        raise ValueError("An output of the goal has too few runs to be fitted. Make some space-filling runs first.")
    chosen: list[Tensor] = []
    while len(chosen) < count:
        if len(pending):
            model = Traits(model).believing(pending, model.predict(pending).quantile(0.5))
        merit = _merit(model, aim, traits.success, refuses_repeats=not traits.has_noise)
        values = merit(points)
        x = points[:, None]
        if search is not None:
            points = points[values[:, 0].topk(min(_CARRIED, len(points))).indices]
            x, values = search(merit, torch.cat([points[: search.size], _near_best(model, aim, search)]))
        if values.max() == -torch.inf:
            raise ValueError(message("no_candidates", "Every candidate left repeats a run or a chosen point."))
        chosen.append(pending := x[values.argmax()])
    return torch.cat(chosen)


def _outputs(model: Surrogate) -> tuple[Tensor, Tensor]:
    """The runs [n, d] and their outputs [n, k], with NaN for any that does not count. Noise is smoothed away."""
    traits = Traits(model)
    x = traits.domain.filled(model.x).reshape(-1, *model.x.shape[-2:])[0]
    y = model.predict(x).quantile(0.5) if traits.has_noise else model.y
    return x, y.masked_fill(~traits.wanted, torch.nan).reshape(-1, len(x)).T


def _near_best(model: Surrogate, aim: Aim, search: Evolution) -> Tensor:
    """Neighbours of the best runs, where the improvement often lies in a sliver that even points miss."""
    x, y = _outputs(model)
    best = x[aim.best(y)]
    if not len(best):
        return best
    unit = search.domain.to_unit(best[torch.arange(search.trials, device=x.device) % len(best)])
    steps = search.random.normal(*unit.shape) * 10 ** (-0.7 - 2 * search.random.uniform(len(unit), 1))
    return search.domain.from_unit((unit + steps).nan_to_num(0.5).clamp(0, 1))


def _merit(model: Surrogate, aim: Aim, success: Success, *, refuses_repeats: bool) -> Merit:
    runs, y = _outputs(model)
    boxes = _open_boxes(aim, y)
    domain = Traits(model).domain
    made = domain.to_unit(runs).reshape(-1, *runs.shape)[0]

    def merit(x: Tensor) -> Tensor:
        marginals = Marginals.of(model, x)
        total = marginals.log_within(aim.lower, aim.upper).sum(-1)
        if boxes is not None:
            total = total + _expected_gain(marginals.times(aim.signs), boxes).clamp_min(TINY).log()
        chance = success.relative(x).reshape(-1, len(x)).amin(0)
        total = torch.where(chance < _RISK, -1e12 * (1 - chance), total + chance.log())
        if refuses_repeats:
            unit = domain.to_unit(x).reshape(-1, *x.shape)[0]
            total = total.masked_fill(torch.cdist(unit, made, torch.inf).amin(-1) < _SAME, -torch.inf)
        return total[:, None]

    return merit


def _open_boxes(aim: Aim, y: Tensor) -> Tensor | None:
    """[2, boxes, objectives], the ends of boxes that tile what no run has reached. None if no run meets the limits."""
    front = aim.gains(y[aim.best(y)])
    if not len(front):
        return None
    if front.shape[-1] == 1:
        return torch.stack([front[:1], front[:1] + torch.inf])
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

    every = aim.gains(y[y.isfinite().all(-1)])
    extent, whole = (each.amax(0) - each.amin(0) for each in (front, every))
    reference = front.amin(0) - _MARGIN * torch.maximum(extent, _MARGIN * whole).clamp_min(TINY)
    return FastNondominatedPartitioning(reference, front).get_hypercell_bounds()


def _expected_gain(gains: Marginals, boxes: Tensor) -> Tensor:
    """[m], the mean volume of the boxes that a run would cover. Its objectives are taken to be independent."""
    total = torch.zeros_like(gains.quantiles[:, 0, 0])
    for piece in memory.pieces(boxes.shape[1], memory.capacity(8 * gains.quantiles.numel())):
        lower, upper = gains.excess(boxes[:, piece, None])
        total = total + (lower - upper).clamp_min(0).prod(-1).sum(0)
    return total
