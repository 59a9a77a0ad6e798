"""Points in the part of a domain that its constraints and the user's own function allow."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.design.mixing import within_constraints
from torchshp.space.domain import Domain

Feasible = Callable[[Tensor], ArrayLike]
"""From points [m, d] to m truth values."""

_FIRST_TRIES = 2**10
_MOST_TRIES = 2**18
_LEAST_SHARE = 1e-4
_FAIR_SHARE = 0.02  # of the box. Constraints that leave less are met by Markov chains, and not by rejection.


class PartialPoints(Tensor):
    """Values [..., m, p] of some inputs, whose rows remember which, and the settings [f, c] to try for the others.

    `columns` holds the positions of those p and then of the c. Anything but a choice of rows gives a plain tensor.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]  # noqa: SLF001 (as Parameter)
    columns: list[int]
    settings: Tensor

    @classmethod
    def of(cls, values: Tensor, columns: list[int], settings: Tensor) -> Tensor:
        if type(values) is not Tensor or columns == list(range(values.shape[-1])):
            return values
        points = values.as_subclass(cls)
        points.columns = columns
        points.settings = settings
        return points

    def __getitem__(self, index: Any) -> Tensor:
        values = super().__getitem__(index)
        own = torch.arange(self.shape[-1], device=self.device)
        is_rows = values.ndim > 1 and values.shape[-1] == len(own) and (own.expand(self.shape)[index] == own).all()
        return self.of(values, self.columns, self.settings) if is_rows else values

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.of(self.clone(), self.columns, self.settings)

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.detach())


def completed(points: ArrayLike) -> ArrayLike:
    """Whole points in place of `PartialPoints`. Each takes the settings in turn, and several if the points are few."""
    if not isinstance(points, PartialPoints):
        return points
    count, settings = points.shape[-2], points.settings
    if not count:
        raise ValueError("There are no candidates, as no point is plausible. Check the measurements and their errors.")
    repeats = min(len(settings), -(-_FIRST_TRIES // count)) if settings.shape[-1] else 1
    values = points.repeat_interleave(repeats, -2)
    rest = settings[torch.arange(count * repeats, device=settings.device) % len(settings)]
    return torch.cat([values, rest.expand(*values.shape[:-1], -1)], -1)[..., np.argsort(points.columns).tolist()]


def allows(feasible: Feasible, points: Tensor) -> Tensor:
    """[..., m], for points [..., m, d]."""
    if not callable(feasible):
        raise TypeError(f"feasible must be a function from points [m, d] to m truth values; got {feasible!r}.")
    flat = points.detach().reshape(-1, points.shape[-1]).clone()
    answer = feasible(flat)
    marks = answer if isinstance(answer, Tensor) else np.array(answer)
    if marks.dtype not in (torch.bool, np.dtype(bool)) or tuple(marks.shape) not in ((len(flat),), (len(flat), 1)):
        raise ValueError(
            f"feasible got points of shape {list(flat.shape)} and returned {marks.dtype} of shape {list(marks.shape)}. "
            "It must return True or False for each row, as lambda x: x[:, 0] + x[:, 1] < 1 does."
        )
    return torch.as_tensor(marks, device=points.device).reshape(points.shape[:-1])


def is_restricted(domain: Domain, feasible: Feasible | None) -> bool:
    return feasible is not None or bool(domain.constraints)


def can_run(domain: Domain, feasible: Feasible | None, points: Tensor) -> Tensor:
    """[..., m], true for the points [..., m, d] that meet the constraints and are feasible."""
    polytope = domain.polytope
    marks = torch.ones_like(points[..., 0], dtype=torch.bool) if polytope is None else polytope.holds(points)
    return marks if feasible is None else marks & allows(feasible, points)


def runs_at(domain: Domain, unit: Tensor) -> Tensor:
    """As `Domain.from_unit`, moved onto any equalities."""
    polytope = domain.polytope
    return domain.from_unit(unit) if polytope is None else polytope.settled(domain.from_unit(unit))


def members_of(domain: Domain, shape: torch.Size) -> list[Domain]:
    flat = domain.map(lambda tensor: tensor.expand(*shape, -1, -1).reshape(shape.numel(), *tensor.shape[-2:]))
    logs = [None] * len(flat.box) if flat.assumed_log is None else flat.assumed_log
    return [replace(flat, box=box, assumed_log=log) for box, log in zip(flat.box, logs, strict=True)]


def shared(domain: Domain) -> Domain:
    """One for all the outputs of a simulator, with the ranges of them all."""
    flat = domain.map(lambda tensor: tensor.reshape(-1, *tensor.shape[-2:]))
    box = torch.stack([flat.box[:, 0].amin(0), flat.box[:, 1].amax(0)])
    return replace(flat, box=box, assumed_log=None if flat.assumed_log is None else flat.assumed_log.all(0))


def gather(
    domain: Domain,
    feasible: Feasible | None,
    least: int,
    wanted: int,
    rng: np.random.Generator,
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Tensor:
    """For one member, the first `wanted` feasible points of a Sobol sequence on the unit cube, which `transform` maps.

    There may be fewer, but never fewer than `least`.
    """
    sequence = scipy.stats.qmc.Sobol(domain.size, rng=rng)
    found: list[Tensor] = []
    while sum(map(len, found)) < wanted and sequence.num_generated < max(_MOST_TRIES, 64 * least):
        unit = domain.box.new_tensor(transform(sequence.random(sequence.num_generated or _FIRST_TRIES)))
        is_kept = can_run(domain, None, domain.from_unit(unit))
        if is_kept.sum() < _FAIR_SHARE * len(unit):
            unit = within_constraints(unit, domain, rng)
        found.append(unit[can_run(domain, feasible, domain.from_unit(unit))])
    unit = torch.cat(found)
    if len(unit) < max(least, _LEAST_SHARE * sequence.num_generated):
        raise ValueError(
            f"The feasible region is empty, or nearly: it holds {len(unit)} of {sequence.num_generated:,} points "
            "spread over the bounds. Check `feasible`, or narrow the bounds. For an equality, give the Space "
            "`constraints` if it is linear, or else leave one input out and compute it."
        )
    return unit[:wanted]


def candidates(domain: Domain, feasible: Feasible | None, least: int, wanted: int, seed: int) -> Tensor:
    """[..., m, d]: `gather` for each member, from one sequence, and as many for each."""
    shape = domain.box.shape[:-2]
    found = [gather(own, feasible, least, wanted, np.random.default_rng(seed)) for own in members_of(domain, shape)]
    count = min(map(len, found))
    return torch.stack([unit[:count] for unit in found]).reshape(*shape, count, domain.size)


def keep(points: Tensor, is_kept: Tensor) -> Tensor:
    """[..., k, d]: each member's points that are marked. One with fewer than the others repeats its own."""
    counts = is_kept.sum(-1, keepdim=True)
    order = (~is_kept).byte().argsort(dim=-1, stable=True)
    places = torch.arange(int(counts.max()), device=points.device) % counts
    return points.expand(*is_kept.shape, -1).take_along_dim(order.gather(-1, places)[..., None], -2)


def thin(unit: Tensor, domain: Domain, count: int) -> Tensor:
    """`count` runs from among the points [m, d] of the unit cube."""
    runs = domain.from_unit(unit)
    return runs[spread_among(domain.to_unit(runs), domain, count)]


def spread_among(unit: Tensor, domain: Domain, count: int) -> list[int]:
    """The positions of `count` of the runs [m, d], which are on the unit cube.

    Each is on the levels that are least used, far from those before it, and in slices of the inputs that are empty.
    """
    spread = domain.topology.spread(unit)
    is_stepped = domain.marks(list(domain.stepped))
    slices = torch.where(is_stepped, unit, (unit.argsort(0).argsort(0) * count // len(unit)).to(unit.dtype))
    uses = torch.zeros_like(unit)
    distance = torch.full_like(unit[:, 0], 1e3)
    chosen = []
    for _ in range(count):
        merit = distance / (1 + uses[:, ~is_stepped].sum(-1))
        crowding = uses[:, is_stepped].sum(-1) + 2 * count * domain.size * (distance == 0)
        best = int(merit.masked_fill(crowding > crowding.min(), -1).argmax())
        uses += slices == slices[best]
        distance = distance.minimum((spread - spread[best]).norm(dim=-1))
        chosen.append(best)
    return chosen
