"""Where the inputs can lie, in the form that the library works with. Every `bounds` argument becomes one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.space import categories, conditions, labels, linear
from torchshp.space.axes import Axes
from torchshp.space.categories import Kinds
from torchshp.space.conditions import Condition
from torchshp.space.encoding import Encoding
from torchshp.space.joint import Joint
from torchshp.space.kinds import Category, Discrete, Fidelity, Kind, Periodic, Real, Stepped, ends_of
from torchshp.space.labels import Names
from torchshp.space.space import Space
from torchshp.space.topology import Topology
from torchshp.trends import Trend


def declared(bounds: ArrayLike) -> Space | None:
    """The `Space` that `bounds` is, or that a plain dictionary of kinds stands for."""
    if isinstance(bounds, Joint):
        raise TypeError(
            "This needs bounds, and a Joint has none. Give a Space. A Joint goes in `distributions`, or in the designs "
            "latin_hypercube, maximin_latin_hypercube and sobol."
        )
    if isinstance(bounds, Mapping) and any(isinstance(entry, Kind) for entry in bounds.values()):
        return bounds if isinstance(bounds, Space) else Space(bounds)
    return None


@dataclass(frozen=True)
class Domain:
    """A box for each member, and the kinds of input, which all members share."""

    box: Tensor  # [..., 2, d]
    kinds: Kinds = field(default_factory=dict)
    names: Names | None = None
    tries_log: bool = False  # Whether an input of no declared kind may be put on the log scale
    assumed_log: Tensor | None = None  # [..., 1, d], once that has been decided
    is_of_runs: bool = False  # Whether the box is the range of the runs, because none was given
    constraints: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()

    @classmethod
    def of(cls, bounds: ArrayLike) -> Self:
        if isinstance(bounds, cls):
            return bounds
        if (space := declared(bounds)) is not None:
            return cls(space.bounds, dict(enumerate(space.values())), space.names).restricted(space.constraints)
        return cls(data.as_bounds(bounds), names=labels.column_names(labels.bounds_table(bounds)))

    def restricted(self, constraints: Sequence[str]) -> Self:
        """With those constraints, and the conditions that its kinds declare."""
        return replace(self, constraints=tuple(constraints), conditions=conditions.of(self.kinds, self.names))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With `function` applied to each tensor, whose last two dimensions it must leave alone."""
        assumed_log = None if self.assumed_log is None else function(self.assumed_log)
        return replace(self, box=function(self.box), assumed_log=assumed_log)

    @property
    def size(self) -> int:
        return self.box.shape[-1]

    @property
    def labels(self) -> Names:
        return self.names or tuple(f"x{j + 1}" for j in range(self.size))

    @property
    def topology(self) -> Topology:
        return Topology.of(self.kinds, self.size)

    @property
    def fidelity(self) -> int | None:
        """The column of the `Fidelity`, if there is one."""
        return categories.fidelity_column(self.kinds)

    def is_last_level(self, x: Tensor) -> Tensor:
        """[..., m], true for the points [..., m, d] that are of the simulator to be emulated."""
        if (column := self.fidelity) is None:
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        return x[..., column] == self.kinds[column].upper

    def cost(self, x: Tensor) -> Tensor:
        """[..., m], of a run at each point. Without a fidelity it is 1."""
        kind = self.kinds.get(-1 if self.fidelity is None else self.fidelity)
        return kind.cost_of(x[..., self.fidelity]) if isinstance(kind, Fidelity) else torch.ones_like(x[..., 0])

    @property
    def stepped(self) -> dict[int, Stepped]:
        return {column: kind for column, kind in self.kinds.items() if isinstance(kind, Stepped)}

    @property
    def polytope(self) -> linear.Polytope | None:
        if not self.constraints:
            return None
        return linear.Polytope.of(self.constraints, self.labels, self.box, self.marks(list(self.stepped)))

    @property
    def _declared_log(self) -> list[int]:
        return [column for column, kind in self.kinds.items() if isinstance(kind, Real) and kind.log]

    def marks(self, columns: Sequence[int]) -> Tensor:
        """[d], true for those columns."""
        return self.box.new_tensor([column in columns for column in range(self.size)], dtype=torch.bool)

    @property
    def is_category(self) -> Tensor:
        """[d]."""
        return self.marks(list(categories.among(self.kinds)))

    @property
    def is_log(self) -> Tensor:
        """[..., 1, d]."""
        is_log = self.marks(self._declared_log)
        return (is_log if self.assumed_log is None else is_log | self.assumed_log) & (self.box[..., :1, :] > 0)

    @property
    def axes(self) -> Axes | None:
        """None if no input needs transforming."""
        is_log = self.is_log
        circles = {column: kind for column, kind in self.kinds.items() if isinstance(kind, Periodic)}
        if not circles and not is_log.any():
            return None
        lower = self.box[..., :1, :].clone()
        period = torch.zeros_like(lower)
        for column, kind in circles.items():
            lower[..., column] = kind.lower
            period[..., column] = kind.upper - kind.lower
        return Axes(is_log, lower, period)

    def transform(self, x: Tensor) -> Tensor:
        return x if (axes := self.axes) is None else axes.transform(x)

    @property
    def transformed_box(self) -> Tensor:
        return self.box if (axes := self.axes) is None else axes.logged(self.box)

    def as_space(self) -> Space:
        """For the whole batch: its ranges hold every member's, and a scale is logarithmic if it is for all."""
        lower, upper = self.box.reshape(-1, 2, self.size).unbind(1)
        is_log = self.is_log.reshape(-1, self.size).all(0)
        plain = map(Real, lower.amin(0).tolist(), upper.amax(0).tolist(), is_log.tolist())
        kinds = categories.closed(self.kinds)
        return Space(
            {self.labels[column]: kinds.get(column, own) for column, own in enumerate(plain)}, self.constraints
        )

    # Points

    def arrange(self, x: ArrayLike, what: str) -> Tensor:
        """Points [..., m, d] as numbers, with their columns in order. They may hold NaN."""
        points = categories.arrange_points(x, self.kinds, self.size, self.box.device, self.names, what)
        return conditions.filled(points, self.conditions)

    def names_in(self, x: ArrayLike) -> Names | None:
        """The inputs' names, less that of a fidelity which the points leave out."""
        if self.names is None or self.fidelity is None or not categories.lacks(x, self.fidelity, self.size, self.names):
            return self.names
        return self.names[: self.fidelity] + self.names[self.fidelity + 1 :]

    def points(self, x: ArrayLike, what: str) -> Tensor:
        """The same, checked to be finite, and positive where that was declared."""
        points = data.finite_points(self.arrange(x, what), what)
        self.require_positive(points, what)
        return points

    def warn_of_negatives(self, points: Tensor, what: str) -> None:
        """The user did not ask for a log scale that was assumed, and may not expect its effect."""
        if self.assumed_log is not None and self.assumed_log.any():
            is_negative = (points < 0).reshape(-1, self.size).any(0) & self.assumed_log.reshape(-1, self.size).any(0)
            for column in is_negative.nonzero()[:, 0].tolist():
                warn(
                    f"The input {self.labels[column]!r} of {what} is below zero. It was put on the log scale, where "
                    "that is far outside the runs. If it can be negative, declare it as Real(lower, upper) in a Space."
                )

    def filled(self, x: Tensor) -> Tensor:
        """Points [..., m, d] with the lower bound in place of any NaN or infinity, which masked runs may hold."""
        return torch.where(x.isfinite(), x, self.box[..., :1, :])

    def encoding(self) -> Encoding:
        """That of the inputs alone, with a row for each member."""
        flat = self.map(lambda tensor: tensor.reshape(-1, *tensor.shape[-2:]))
        ones = torch.ones_like(flat.box[:, 0, :1])
        return Encoding.of(ones, ones > 0, flat.box, Trend("zero", self.topology), flat.axes)

    def spread(self, x: Tensor) -> Tensor:
        """Points [B, m, d] on the unit cube, in the coordinates of the topology."""
        return self.topology.spread(self.encoding().encode_points(x).unit)

    def require_positive(self, points: Tensor, what: str) -> None:
        for column in self._declared_log:
            if (wrong := points[..., column] <= 0).any():
                raise ValueError(
                    f"The input {self.labels[column]!r} of {what} is {points[..., column][wrong][0].item():g}, and is "
                    "declared with log=True. Give positive values, or declare it without."
                )

    def require_runnable(self, points: Tensor, what: str) -> None:
        for column, kind in self.stepped.items():
            values = points[..., column].contiguous()
            if (wrong := ~kind.can_take(values)).any():
                raise ValueError(
                    f"The input {self.labels[column]!r} of {what} is {values[wrong][0].item():g}, which cannot be run: "
                    f"it is {kind!r}. Correct or remove that point."
                )

    def from_unit(self, unit: Tensor) -> Tensor:
        """The runs [..., m, d] at those quantiles of an even spread: each step, or each decade, has an equal share."""
        lower, upper = self.box.split(1, -2)
        if (axes := self.axes) is None:
            points = torch.lerp(lower, upper, unit)
        else:
            points = (
                axes.inverse_transform(torch.lerp(axes.logged(lower), axes.logged(upper), unit))
                .clamp(lower, upper)
                .clone()
            )
        for column, kind in self.stepped.items():
            first, last = kind.steps_within(lower[..., column], upper[..., column])
            steps = first + (unit[..., column].detach() * (last - first + 1)).floor()
            points[..., column] = kind.value_of(steps.clamp(first, last))
        return conditions.filled(points, self.conditions)

    def to_unit(self, x: Tensor) -> Tensor:
        """The inverse of `from_unit`, with each step at the middle of its share. A fixed input is at ½."""
        lower, upper = self.transformed_box.split(1, -2)
        unit = ((self.transform(x) - lower) / (upper - lower)).masked_fill(upper == lower, 0.5)
        for column, kind in self.stepped.items():
            first, last = kind.steps_within(lower[..., column], upper[..., column])
            step = kind.steps_within(x[..., column], x[..., column])[0]
            unit[..., column] = (step - first + 0.5) / (last - first + 1)
        return unit

    # Other domains

    def closed(self) -> Self:
        """For runs, which must be on the levels that are listed."""
        return replace(self, kinds=categories.closed(self.kinds))

    def at_highest_level(self) -> Self:
        """With any fidelity held at the highest level that the bounds have."""
        if (column := self.fidelity) is None:
            return self
        box = self.box.clone()
        box[..., 0, column] = box[..., 1, column]
        return replace(self, box=box)

    def select(self, columns: Sequence[int]) -> Self:
        """That of some of the inputs."""
        kinds = {place: self.kinds[column] for place, column in enumerate(columns) if column in self.kinds}
        names = self.names and tuple(self.names[column] for column in columns)
        part = replace(self.map(lambda tensor: tensor[..., list(columns)]), kinds=kinds, names=names)
        return part.restricted([text for text in self.constraints if linear.names_in(text) <= set(names or ())])

    def within(self, bounds: ArrayLike | None) -> Self:
        """The same inputs in other bounds. A `Space` brings its own kinds, and plain bounds keep these."""
        if bounds is None:
            return self
        if (space := declared(bounds)) is None:
            domain = replace(self, box=self._as_box(bounds))
        else:
            kinds = {column: self._matching(column, kind) for column, kind in enumerate(self._in_order(space))}
            box = ends_of(kinds.values()).to(self.box.device)
            if (column := self.fidelity) is not None and not isinstance(kinds[column], Fidelity):
                kinds[column] = self.kinds[column]  # Some of its levels were named, and the box now spans those.
            domain = replace(self, box=box, kinds=kinds, assumed_log=None)._with_rules_of(space)  # noqa: SLF001
        domain.require_positive(domain.box, "bounds")
        categories.require_positions(domain.box, self.kinds, self.names, "bounds")
        for column, kind in domain.stepped.items():
            if torch.gt(*kind.steps_within(*domain.box[..., column].unbind(-1))).any():
                raise ValueError(f"The bounds of {self.labels[column]!r} hold no value of {kind!r}. Widen them.")
        return domain

    def _with_rules_of(self, space: Space) -> Self:
        """Its constraints and conditions, besides these."""
        if not space.constraints and not any(kind.when for kind in space.values()):
            return self
        named = replace(self, names=self.names or space.names)
        more = [each for each in conditions.of(named.kinds, named.names) if each not in self.conditions]
        constraints = tuple(dict.fromkeys(self.constraints + space.constraints))
        return replace(named, constraints=constraints, conditions=(*self.conditions, *more))

    def _as_box(self, bounds: ArrayLike) -> Tensor:
        """Bounds that leave out the fidelity keep all its levels."""
        if (column := self.fidelity) is None or data.as_bounds(bounds).shape[-1] == self.size:
            return data.as_bounds(bounds, self.size, self.box.device, self.names)
        others = self.select([j for j in range(self.size) if j != column])._as_box(bounds)  # noqa: SLF001
        levels = others.new_tensor([[0], [self.kinds[column].upper]]).expand(*others.shape[:-1], 1)
        return torch.cat([others[..., :column], levels, others[..., column:]], -1)

    def _in_order(self, space: Space) -> list[Kind]:
        if (column := self.fidelity) is not None and self.labels[column] not in space:
            space = Space({**space, self.labels[column]: self.kinds[column]})
        if self.names is None and len(space) == self.size:
            return list(space.values())
        if not set(self.labels) <= set(space):
            raise ValueError(f"The Space has the inputs {list(space)}, and must have the model's: {list(self.labels)}.")
        return [space[name] for name in self.labels]

    def _matching(self, column: int, kind: Kind) -> Kind:
        """`kind`, with any levels as their positions among this domain's."""
        own = self.kinds.get(column)
        what = f"The input {self.labels[column]!r} of the Space"
        if isinstance(own, Category) != isinstance(kind, Category):
            raise ValueError(f"{what} is {kind!r}. It must be a category if it is one in the model, and not otherwise.")
        if isinstance(own, Category) and isinstance(kind, Category) and own.levels != kind.levels:
            return Discrete(Category(own.levels).positions(kind.levels, what).tolist())
        return own if isinstance(own, Fidelity) and not getattr(kind, "cost", None) else kind
