"""The encoded runs as the formulas want them: rows of numbers, with an orthonormal trend."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import Random
from torchshp.space.encoding import EncodedRuns
from torchshp.space.topology import FLAT, Topology
from torchshp.trends import Trend

SAME = 1e-10
"""Encoded runs closer than this are one run."""
_THINNING_STREAM = 7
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
    mixing: Tensor  # [B, p, p]: from the trend's terms to the columns
    reach: Tensor  # [B, 1, 1]: how far h goes without a penalty
    complete: bool  # Every row counts.
    topology: Topology = FLAT

    @property
    def has_gradients(self) -> bool:
        return self.active.shape[1] > self.x.shape[1]

    @property
    def is_tracked(self) -> bool:
        """Whether autograd is following the runs."""
        return self.x.requires_grad or self.columns.requires_grad

    @property
    def size(self) -> Tensor:
        """[B], how many rows count."""
        return self.active.sum(-1)

    @property
    def counted(self) -> Tensor:
        """[B, n], 1.0 where a run counts."""
        return self.active[:, : self.x.shape[1]]

    @property
    def y(self) -> Tensor:
        """[B, n], the encoded values."""
        return self.columns[:, -1, : self.x.shape[1]]

    def conflicts(self) -> Tensor:
        """[B, n] marks of the runs that have another run's inputs and a different output."""
        return _repeats(self.x, self.y, self.counted > 0)[1]

    def sample_variance(self) -> Tensor:
        """[B], of the encoded values."""
        runs = self.counted.sum(-1)
        squares = self.y.square().sum(-1) - self.y.sum(-1).square() / runs
        return (squares / (runs - 1)).clamp_min(_LEAST_RESIDUAL)

    def least_squares(self) -> tuple[Tensor, Tensor]:
        """Ordinary least squares: the columns' coefficients [B, 1, p] and the residual [B, 1, n]."""
        terms, y = self.columns[:, :-1], self.columns[:, -1:]
        coefficients = y @ terms.mT / self.size[:, None, None]
        return coefficients, y - coefficients @ terms

    def thinned(self, count: int, seed: int) -> "Observations":
        """At most `count` runs of each member, chosen at random."""
        rank = (self.active.cumsum(-1).long() - 1).clamp_min(0)  # Masked runs do not change the choice.
        variates = Random(seed, _THINNING_STREAM, self.x.device).uniform(self.x.shape[1])[rank] + 2 * (1 - self.active)
        kept = variates.argsort(-1)[:, :count].sort(-1).values
        active = self.active.gather(1, kept)
        return replace(
            self,
            x=self.x.take_along_dim(kept[..., None], 1),
            active=active,
            columns=self.columns.take_along_dim(kept[:, None], 2),
            df=(self.df + active.sum(-1) - self.size).clamp_min(1),
        )


def observe(runs: EncodedRuns, trend: Trend) -> Observations:
    y = runs.y
    mask = runs.mask
    if runs.slopes is not None:
        y = torch.cat([y, runs.slopes.flatten(1).nan_to_num(0.0)], -1)
        mask = torch.cat([mask, (mask[:, None] & ~runs.slopes.isnan()).flatten(1)], -1)
    y = y.masked_fill(~mask, 0)
    active = mask.to(y.dtype)
    size = active.sum(-1)

    terms, blur = (rows.mT.masked_fill(~mask[:, None], 0) for rows in (runs.terms, runs.blur))
    terms, mixing = _orthonormal(trend.select(terms, y, size), blur, size)
    used = mixing.diagonal(dim1=-2, dim2=-1) != 0
    return Observations(
        x=runs.x,
        active=active,
        columns=torch.cat([terms, y[:, None]], 1),
        ridge=torch.cat([(~used).to(y.dtype), y.new_full((len(y), 1), _LEAST_RESIDUAL)], -1),
        df=size - used.sum(-1),
        mixing=mixing,
        reach=_reach(runs.y, runs.mask),
        complete=bool(mask.all()),
        topology=trend.topology,
    )


def without_repeats(runs: EncodedRuns) -> EncodedRuns:
    """A repeated run says nothing new of a code that always repeats itself. If any replicates differ, all count."""
    agree, differ = _repeats(runs.x, runs.y, runs.mask)
    is_deterministic = ~differ.any(-1, keepdim=True)
    return replace(runs, mask=runs.mask & ~(agree & is_deterministic))


def _reach(y: Tensor, mask: Tensor) -> Tensor:
    """How far h goes freely: out of the way as a rule, but not far where an output is clipped or saturates.

    That shows as one value shared by a fifth of the runs. Exact ties are infinite evidence of low volatility.
    """
    ordered = y.masked_fill(~mask, torch.inf).sort(-1).values
    equal = torch.searchsorted(ordered, ordered, right=True) - torch.searchsorted(ordered, ordered)
    tied = (equal * ordered.isfinite()).amax(-1) >= (mask.sum(-1) / 5).clamp_min(4)
    return torch.full_like(y[:, :1, None], 16.0).masked_fill(tied[:, None, None], 1.0)


def _repeats(unit: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """[B, n] marks of runs that share an earlier run's inputs: with its output, and with another."""
    # Sorting by a projection on an irrational direction brings equal inputs together.
    direction = torch.arange(2, unit.shape[-1] + 2, dtype=unit.dtype, device=unit.device).log().sin()
    order = y.argsort(dim=-1, stable=True)
    key = (unit * direction).sum(-1).masked_fill(~mask, torch.inf).gather(-1, order)
    order = order.gather(-1, key.argsort(dim=-1, stable=True))
    same = (unit.take_along_dim(order[..., None], 1).diff(dim=1).abs() < SAME).all(-1) & mask.gather(-1, order)[:, 1:]
    agree = y.gather(-1, order).diff().abs() < SAME
    none = torch.zeros_like(mask)
    return none.scatter(-1, order[:, 1:], same & agree), none.scatter(-1, order[:, 1:], same & ~agree)


def _orthonormal(terms: Tensor, blur: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal rows of mean square 1, with zeros for those that depend on earlier rows, and the map to them.

    A row also depends on them if the little that they leave of it is like what `blur`, the effect of rounding, leaves.
    """
    size, n = terms.shape[-2:]
    eye = torch.eye(size, dtype=terms.dtype, device=terms.device).expand(len(terms), -1, -1)
    rows = torch.cat([terms, eye], -1)
    before = torch.linalg.vector_norm(terms, dim=-1)
    done = [rows[:, :0]]
    for k in range(size):
        head, rows = rows.split([1, size - k - 1], 1)
        left = torch.linalg.vector_norm(head[:, 0, :n], dim=-1)
        rounding = torch.linalg.vector_norm((head[..., n:] @ blur)[:, 0], dim=-1)
        is_kept = left > (3 * rounding).clamp(1e-9 * before[:, k], 0.05 * before[:, k])
        done.append(head * (is_kept / left.masked_fill(~is_kept, 1))[:, None, None])
        rows = rows - (rows[..., :n] @ done[-1][..., :n].mT) * done[-1]
    rows = torch.cat(done, 1) * count.sqrt()[:, None, None]
    return rows[..., :n], rows[..., n:]
