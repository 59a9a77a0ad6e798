"""From the `x` and `bounds` that a model is given to numbers, and to the domain that they lie in."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.space import categories, conditions, labels, lacking
from torchshp.space.categories import Kinds
from torchshp.space.domain import Domain, declared
from torchshp.space.encoding import span
from torchshp.space.kinds import ends_of
from torchshp.space.labels import Names


class Reading(NamedTuple):
    """The runs' inputs, with their columns in the model's order and each level as its position."""

    x: ArrayLike
    names: Names | None
    kinds: Kinds


def read(x: ArrayLike, bounds: ArrayLike | None) -> Reading:
    """A `Space` sets the inputs' order and kinds. Without one, they are those of x."""
    names = labels.column_names(x)
    if isinstance(bounds, Domain):
        return Reading(x, bounds.names, bounds.kinds)
    if (space := declared(bounds)) is None:
        found = categories.find(x)
        return Reading(categories.to_positions(x, found, names, "x"), names, found)
    if extra := [name for name in names or () if name not in space]:
        raise ValueError(f"x has the columns {extra}, which the Space lacks. Declare them, or drop them.")
    domain = Domain.of(space)
    kinds = domain.kinds
    points = categories.arrange(x, kinds, len(space), None, space.names, "x")
    return Reading(lacking.filled(conditions.filled(points, domain.conditions), domain), space.names, kinds)


def domain_of(reading: Reading, bounds: ArrayLike | None, x: Tensor, mask: Tensor) -> Domain:
    """For the checked runs x, [..., n, d]."""
    if isinstance(bounds, Domain):
        return bounds.map(lambda tensor: tensor.to(x.device))
    if (space := declared(bounds)) is not None:
        return Domain.of(space).map(lambda tensor: tensor.to(x.device))
    domain = Domain(x.new_empty(2, x.shape[-1]), reading.kinds, reading.names)
    if bounds is None:
        return over_runs(replace(domain, is_of_runs=True), x, mask)
    box = data.as_bounds(_with_categories(bounds, reading), x.shape[-1], x.device, reading.names)
    return _with_declared_ranges(replace(domain, box=box))


def over_runs(domain: Domain, x: Tensor, mask: Tensor) -> Domain:
    """With the range of each member's runs. A member with fewer than two takes that of the whole batch."""
    x = x.expand(*mask.shape, -1)
    whole = span(x.reshape(-1, x.shape[-1]), mask.reshape(-1))
    box = torch.where(mask.sum(-1)[..., None, None] < 2, whole, span(x, mask))
    return _with_declared_ranges(replace(domain, box=box))


def _with_declared_ranges(domain: Domain) -> Domain:
    box = domain.box.clone()
    if domain.kinds:
        ranges = ends_of(domain.kinds.values())
        box[..., list(domain.kinds)] = ranges.to(box.device)
    return replace(domain, box=box)


def _with_categories(bounds: ArrayLike, reading: Reading) -> Any:
    """Labelled bounds need not name the categories, whose range is all their levels."""
    if not (reading.kinds and reading.names):
        return bounds
    others = tuple(name for column, name in enumerate(reading.names) if column not in reading.kinds)
    table = labels.bounds_table(bounds)
    if not isinstance(table, pd.DataFrame) or set(table.columns) != set(others):
        return bounds
    return table.reindex(columns=list(reading.names), fill_value=0.0)
