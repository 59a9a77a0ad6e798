"""The inputs that a cheaper version of the simulator does not have, and models that see other inputs than given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchshp.numerics import linalg
from torchshp.space.domain import Domain
from torchshp.space.encoding import Encoding, Points, span

_FEWEST_RUNS = 2
_FEWEST_ON_ONE_STEP = 8  # Fewer can share a step by chance.


def by_level(x: Tensor, mask: Tensor, domain: Domain) -> Tensor:
    """[..., L, n], the runs of each level that count."""
    column = domain.fidelity or 0
    levels = torch.arange(int(domain.kinds[column].upper) + 1, device=x.device)
    return (x[..., None, :, column] == levels[:, None]) & mask[..., None, :]


def filled(x: Tensor, domain: Domain) -> Tensor:
    """Runs [..., n, d] with the middle of its range for an input that is NaN in every run of a cheaper level."""
    if domain.fidelity is None or not x.isnan().any():
        return x
    runs = by_level(x, torch.ones_like(x[..., 0], dtype=torch.bool), domain)[..., :-1, :, None]
    is_lacking = (x.isnan()[..., None, :, :] | ~runs).all(-2, keepdim=True)
    return torch.where((runs & is_lacking).any(-3), _middle(domain).to(x.device), x)


def stand_ins(x: Tensor, mask: Tensor, domain: Domain) -> Tensor:
    """[..., L, d]: the value at which each level holds an input that it lacks, and otherwise NaN.

    A cheaper level lacks an input that never varies among its runs. A value at or beyond the bounds is only a filler,
    and would put the level's runs far from most others, so the middle takes its place.
    """
    runs = by_level(x, mask, domain)
    least, greatest = span(x[..., None, :, :], runs).unbind(-2)
    is_stepped = domain.marks(list(domain.stepped))
    enough = torch.where(is_stepped, _FEWEST_ON_ONE_STEP, _FEWEST_RUNS)
    is_constant = least == greatest
    is_lacking = is_constant & (runs.sum(-1, keepdim=True) >= enough) & ~is_constant.all(-1, keepdim=True)
    is_lacking[..., -1, :] = is_lacking[..., domain.fidelity] = False
    is_inside = (domain.box[..., :1, :] < least) & (least < domain.box[..., 1:, :])
    return torch.where(is_inside | domain.is_category, least, _middle(domain)).masked_fill(~is_lacking, torch.nan)


def held(x: Tensor, values: Tensor, column: int | None) -> Tensor:
    """Points [..., m, d] with `values`, [..., L, d], in place of their own, except where those are NaN."""
    own, is_held = _values_at(x, values, column)
    return torch.where(is_held, own, x)


def indicators(x: Tensor, column: int, count: int) -> Tensor:
    """[..., m, L]: 1.0 for each point's level."""
    return (x[..., column, None].detach().round() == torch.arange(count, device=x.device)).to(x.dtype)


def _values_at(x: Tensor, values: Tensor, column: int | None) -> tuple[Tensor, Tensor]:
    is_held = ~values.isnan()
    known = torch.where(is_held, values, 0)
    if column is None:
        return known, is_held
    levels = indicators(x, column, values.shape[-2])
    return levels @ known, levels @ is_held.to(x.dtype) > 0


def _middle(domain: Domain) -> Tensor:
    return domain.from_unit(torch.full_like(domain.box[..., :1, :], 0.5))


@dataclass
class View(Encoding):
    """The encoding of a model whose inputs are some `columns` of the user's points, and values that are held."""

    columns: tuple[int, ...] = ()
    values: Tensor | None = None  # [B, L or 1, columns], as `held` takes them
    level: int | None = None  # The fidelity's place among the columns, if the values go by it

    @classmethod
    def onto(cls, encoding: Encoding, columns: Sequence[int], values: Tensor, level: int | None = None) -> Self:
        return cls(**vars(encoding), columns=tuple(columns), values=values, level=level)

    def _seen(self, x: Tensor) -> Tensor:
        assert self.values is not None
        flat = x.flatten(1, -2)[..., list(self.columns)]
        return held(flat, self.values, self.level).unflatten(1, x.shape[1:-1])

    def encode_points(self, x: Tensor) -> Points:
        return super().encode_points(self._seen(x))

    def decode_slopes(self, slopes: Tensor, square_scales: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.values is not None
        is_free = ~_values_at(x[..., list(self.columns)], self.values, self.level)[1][:, None]
        spread = linalg.identity(x)[list(self.columns)]
        first, second = super().decode_slopes(slopes, square_scales, self._seen(x))
        return (first * is_free) @ spread, (second * is_free) @ spread
