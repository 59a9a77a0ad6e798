"""The runs as the formulas want them: flat, scaled, and with an orthonormal trend."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.inference.neighbours import Neighbours
from torchshp.kernels import derivatives
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import EPSILON, Random
from torchshp.space.rounding import resolution
from torchshp.trends import Trend, select_forward

_THINNING_STREAM = 7
_ROUNDING_STREAM = 8
_SAME = 1e-10  # Scaled runs closer than this are one run.
_LEAST_RESIDUAL = 1e-28  # Keeps log S finite where y lies exactly on the trend.


@dataclass
class Observations(Rows):
    """Rows that do not count have zero columns, so that every sum passes over them.

    With gradients there are (1 + d)n rows in place of n: the values, then the derivatives by each input in turn.
    """

    x: Tensor  # [B, n, d] on the unit cube
    active: Tensor  # [B, n], 1.0 where a row counts
    columns: Tensor  # [B, c, n]
    ridge: Tensor  # [B, c]: 1 for a trend term that the runs cannot tell from the others
    df: Tensor  # [B]: n − p
    lower: Tensor  # [B, 1, d]
    width: Tensor  # [B, 1, d]
    centre: Tensor  # [B]
    scale: Tensor  # [B]
    mixing: Tensor  # [B, p, p]: from the trend's terms to the columns
    reach: Tensor  # [B, 1, 1], of h
    complete: bool  # Every row counts.
    noise: Tensor | None = None  # [B, n]: variances of the scaled y if they are known, and otherwise ones
    neighbours: Neighbours | None = None  # for Vecchia's factor
    knots: Tensor | None = None  # [B, J, d]
    knot_active: Tensor | None = None  # [B, J]

    @property
    def num_knots(self) -> int:
        return 0 if self.knots is None else self.knots.shape[1]

    @property
    def usable(self) -> Tensor:
        """[B], false for a member with too few runs."""
        return ~self.centre.isnan()

    @property
    def has_gradients(self) -> bool:
        return self.active.shape[1] > self.x.shape[1]

    @property
    def counted(self) -> Tensor:
        """[B, n], 1.0 where a run counts."""
        return self.active[:, : self.x.shape[1]]

    @property
    def y(self) -> Tensor:
        """[B, n], the scaled values."""
        return self.columns[:, -1, : self.x.shape[1]]

    def is_deterministic(self) -> Tensor:
        """[B], false where runs at the same inputs have different outputs."""
        return ~repeats(self.x, self.y, self.counted > 0)[1].any(-1)

    def sample_variance(self) -> Tensor:
        """[B], of the scaled values."""
        runs = self.counted.sum(-1)
        return ((self.y.square().sum(-1) - self.y.sum(-1).square() / runs) / (runs - 1)).clamp_min(_LEAST_RESIDUAL)

    def least_squares(self) -> tuple[Tensor, Tensor]:
        """Ordinary least squares: the columns' coefficients [B, 1, p] and the residual [B, 1, n]."""
        terms, y = self.columns[:, :-1], self.columns[:, -1:]
        coefficients = y @ terms.mT / self.active.sum(-1)[:, None, None]
        return coefficients, y - coefficients @ terms

    def thinned(self, count: int, seed: int) -> "Observations":
        """At most `count` runs of each member, chosen at random, for the exact factor."""
        rank = (self.active.cumsum(-1).long() - 1).clamp_min(0)  # Masked runs do not change the choice.
        luck = Random(seed, _THINNING_STREAM, self.x.device).uniform(self.x.shape[1])[rank] + 2 * (1 - self.active)
        kept = luck.argsort(-1)[:, :count].sort(-1).values
        x, active = self.x.take_along_dim(kept[..., None], 1), self.active.gather(1, kept)
        df, columns = self.df + active.sum(-1) - self.active.sum(-1), self.columns.take_along_dim(kept[:, None], 2)
        return replace(self, x=x, active=active, columns=columns, df=df.clamp_min(1), neighbours=None)

    def to_unit(self, x: Tensor) -> Tensor:
        """Points [B, m, d] on the cube's scale, pulled in where they are so far out that squares would overflow."""
        return ((x - self.lower) / self.width).clamp(-1e30, 1e30)


def span(x: Tensor, mask: Tensor) -> Tensor:
    """[..., 2, d] bounds of the runs that count."""
    hidden = ~mask[..., None]
    return torch.stack([x.masked_fill(hidden, torch.inf).amin(-2), x.masked_fill(hidden, -torch.inf).amax(-2)], -2)


def observe(
    x: Tensor, y: Tensor, mask: Tensor, bounds: Tensor, trend: Trend, grad: Tensor | None, noise: Tensor | None
) -> Observations:
    """Scale runs [B, n, d] and [B, n], with gradients (NaN where missing) and noise variances (NaN if unknown).

    A member with too few runs for the trend gets another's design, which keeps every factorisation regular, and NaN
    for its outputs. So its fit fails at once, and alone.
    """
    observed = _observe(x, y, mask, bounds, trend, grad, noise)
    usable = (observed.df >= 1) & (mask.sum(-1) >= 2)
    if usable.all():
        return observed
    if not usable.any():
        terms = observed.mixing.shape[-1]
        raise ValueError(
            f"Too few runs for the trend: it has {terms} terms and there are {int(observed.active.sum(-1).max())} "
            f"distinct runs. Give at least {terms + 1}, or a simpler trend."
        )
    filled = observed.take(torch.where(usable, torch.arange(len(x), device=x.device), usable.byte().argmax()))
    filled.columns[~usable, -1] = filled.centre[~usable] = torch.nan
    return filled


def _observe(
    x: Tensor, y: Tensor, mask: Tensor, bounds: Tensor, trend: Trend, grad: Tensor | None, noise: Tensor | None
) -> Observations:
    lower, upper = bounds[:, :1], bounds[:, 1:]
    constant = upper - lower <= 4 * EPSILON * lower.abs()
    width = torch.where(constant, lower.abs().masked_fill(lower == 0, 1), upper - lower)
    lower = torch.where(constant, lower - width / 2, lower)
    x = torch.where(x.isfinite(), x, lower)
    unit = ((x - lower) / width).masked_fill(~mask[..., None], 0.5)
    # What rounding could have done to each run. Masked runs do not change it.
    luck = Random(0, _ROUNDING_STREAM, x.device).uniform(*x.shape[1:])[mask.cumsum(-1) - 1] - 0.5
    moved = unit + luck * resolution(x, mask, width)
    given = y
    y, centre, scale = _standardise(y, mask, trend.has_constant)
    if noise is None:  # A repeated run says nothing new of a code that always repeats itself.
        agree, differ = repeats(unit, y, mask)
        mask = mask & ~(agree & ~differ.any(-1, keepdim=True))
    reach, terms, blurred = _reach(given, mask), trend(x, unit), trend(lower + moved * width, moved)
    if grad is not None:
        slopes = (grad * width / scale[:, None, None]).mT
        y = torch.cat([y, slopes.flatten(1).nan_to_num(0.0)], -1)
        mask = torch.cat([mask, (mask[:, None] & ~slopes.isnan()).flatten(1)], -1)
        terms, blurred = (derivatives.of_terms(lambda u: trend(lower + u * width, u), at) for at in (unit, moved))
    blur = (blurred - terms).nan_to_num(0.0, 0.0, 0.0).mT.masked_fill(~mask[:, None], 0)
    active, terms, y = mask.to(y.dtype), terms.mT.masked_fill(~mask[:, None], 0), y.masked_fill(~mask, 0)
    if noise is not None:
        noise = (noise / scale[:, None].square()).nan_to_num(1.0)
        noise = torch.nn.functional.pad(noise, (0, y.shape[1] - x.shape[1])).masked_fill(~mask, 0)
    if trend.definition == "stepwise":
        terms = terms * select_forward(terms, y, active.sum(-1))[..., None]
    terms, mixing = _orthonormal(terms, blur, active.sum(-1))
    used = mixing.diagonal(dim1=-2, dim2=-1) != 0
    ridge = torch.cat([(~used).to(y.dtype), y.new_full((len(y), 1), _LEAST_RESIDUAL)], -1)
    columns, df = torch.cat([terms, y[:, None]], 1), active.sum(-1) - used.sum(-1)
    scaling = lower, width, centre, scale
    return Observations(unit, active, columns, ridge, df, *scaling, mixing, reach, bool(mask.all()), noise)


def _standardise(y: Tensor, mask: Tensor, centred: bool) -> tuple[Tensor, Tensor, Tensor]:
    low, high = span(y[..., None], mask)[..., 0].unbind(-1)
    centre = low + (high - low) / 2 if centred else torch.zeros_like(low)
    scale = torch.maximum(high - centre, centre - low)
    scale = torch.where(scale > 0, scale, centre.abs().masked_fill(centre == 0, 1))
    return ((y - centre[:, None]) / scale[:, None]).masked_fill(~mask, 0), centre, scale


def _reach(y: Tensor, mask: Tensor) -> Tensor:
    """How far h goes freely: out of the way as a rule, but not far where an output is clipped or saturates.

    That shows as one value shared by a fifth of the runs. Exact ties are infinite evidence of low volatility.
    """
    ordered = y.masked_fill(~mask, torch.inf).sort(-1).values
    equal = torch.searchsorted(ordered, ordered, right=True) - torch.searchsorted(ordered, ordered)
    tied = (equal * ordered.isfinite()).amax(-1) >= (mask.sum(-1) / 5).clamp_min(4)
    return torch.full_like(y[:, :1, None], 16.0).masked_fill(tied[:, None, None], 1.0)


def repeats(unit: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """[B, n] marks of runs that share an earlier run's inputs: with its output, and with another."""
    # Sorting by a projection on an irrational direction brings equal inputs together.
    direction = torch.arange(2, unit.shape[-1] + 2, dtype=unit.dtype, device=unit.device).log().sin()
    order = y.argsort(dim=-1, stable=True)
    key = (unit * direction).sum(-1).masked_fill(~mask, torch.inf).gather(-1, order)
    order = order.gather(-1, key.argsort(dim=-1, stable=True))
    same = (unit.take_along_dim(order[..., None], 1).diff(dim=1).abs() < _SAME).all(-1) & mask.gather(-1, order)[:, 1:]
    agree = y.gather(-1, order).diff().abs() < _SAME
    none = torch.zeros_like(mask)
    return none.scatter(-1, order[:, 1:], same & agree), none.scatter(-1, order[:, 1:], same & ~agree)


def _orthonormal(terms: Tensor, blur: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal rows of mean square 1, with zeros for those that depend on earlier rows, and the map to them.

    A row also depends on them if the little that they leave of it is like what `blur`, the effect of rounding, leaves.
    """
    size, n = terms.shape[-2:]
    eye = torch.eye(size, dtype=terms.dtype, device=terms.device).expand(len(terms), -1, -1)
    rows, before = torch.cat([terms, eye], -1), torch.linalg.vector_norm(terms, dim=-1)
    for k in range(size):
        left = torch.linalg.vector_norm(rows[:, k, :n], dim=-1)
        rounding = torch.linalg.vector_norm((rows[:, k, None, n:] @ blur)[:, 0], dim=-1)
        least = (3 * rounding).clamp(1e-9 * before[:, k], 0.05 * before[:, k])
        rows[:, k] *= torch.where(left > least, 1 / left, 0.0)[:, None]
        rows[:, k + 1 :] -= (rows[:, k + 1 :, :n] @ rows[:, k, :n, None]) * rows[:, k, None]
    rows = rows * count.sqrt()[:, None, None]
    return rows[..., :n], rows[..., n:]


def farthest_points(x: Tensor, active: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Indices [B, count] of runs, each as far as can be from those before, and marks of those that are distinct.

    The first is nearest the centre. Near ties go to the earlier run, so that rounding cannot change the choice.
    """
    gap = (x.shape[-1] - (x - 0.5).square().sum(-1)).clamp_min(1e-3) * active
    chosen, distinct = [], []
    for step in range(count):
        widest = gap.amax(-1, keepdim=True)
        index = (gap >= widest * (1 - 1e-6)).to(torch.uint8).argmax(-1, keepdim=True)
        distance = (x - x.take_along_dim(index[..., None], 1)).square().sum(-1) * active
        gap = distance if step == 0 else torch.minimum(gap, distance)
        chosen.append(index)
        distinct.append(widest > _SAME)
    return torch.cat(chosen, -1), torch.cat(distinct, -1)
