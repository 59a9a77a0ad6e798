"""A model's training runs, in the user's units and shapes."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.inference.problem.observations import Observations, observe, without_repeats
from torchshp.models.link import Link
from torchshp.numerics.batch import Folding
from torchshp.space import categories, labels, reading, replicates
from torchshp.space.categories import Kinds
from torchshp.space.domain import Domain
from torchshp.space.encoding import Encoding, span, with_exact_constants
from torchshp.space.outputs import OutputScale, Response, require_possible
from torchshp.trends import Trend


class TooFewRunsError(ValueError):
    """No member has enough runs to be fitted."""


class Encoded(NamedTuple):
    """The runs as the core takes them, with a row for each member."""

    encoding: Encoding
    observations: Observations
    noise: Tensor | None  # [B, rows]: variances of the encoded y if they are known, and otherwise ones
    measurement: Tensor | None = None  # [B, n]: those of a new observation at each run, if they are not the same

    @property
    def usable(self) -> Tensor:
        """[B], false for a member with too few runs."""
        return ~self.encoding.centre.isnan()


class Working(NamedTuple):
    """The outputs as the kriging sees them, after any transform and censoring, with a row for each member."""

    y: Tensor
    grad: Tensor | None
    noise: Tensor | None
    measurement: Tensor | None = None


class Runs(torch.nn.Module):
    """Checked copies of the runs. They follow `.to(device)` and stay out of a `state_dict`, as in GPyTorch."""

    x: Tensor
    y: Tensor
    mask: Tensor
    bounds: Tensor
    grad: Tensor | None
    noise: Tensor | None  # NaN throughout where it is to be estimated
    kinds: Kinds = {}  # noqa: RUF012 (these defaults serve older pickles)
    tries_log = False
    assumed_log: Tensor | None = None
    response = Response()
    has_varying_noise = False
    link: Link | None = None

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        grad: ArrayLike | None = None,
        noise: ArrayLike | str | None = None,
        transform: str | Response = "identity",
        limits: Any = None,
    ) -> None:
        super().__init__()
        x = labels.as_frame(x)
        index = labels.run_index(x)
        given_names = labels.column_names(x)
        read = reading.read(x, bounds)
        self.names = read.names
        self.has_own_bounds = bounds is None
        x, y, mask = data.as_runs(read.x, y, mask, index)
        self.batch_shape, (n, self.inputs) = x.shape[:-2], x.shape[-2:]
        if (most := int(mask.sum(-1).max())) < 2:
            raise TooFewRunsError(f"Too few runs: no more than {most} of {n} count. Give at least 2.")
        x = with_exact_constants(x, mask)
        domain = reading.domain_of(read, bounds, x, mask)
        domain.require_positive(x.masked_fill(~mask[..., None], 1), "x")
        for name, tensor in {"x": x, "y": y, "mask": mask, "bounds": self._for_each(domain.box, "bounds")}.items():
            self._hold(name, tensor)
        self.adopt(domain, Response.of(transform, limits, x.device))
        if grad is not None and given_names and given_names != self.names:  # It is in the order that x had.
            grad = data.as_gradients(grad, x, mask, given_names, index)
            grad = grad[..., [given_names.index(name) for name in self.names or ()]]
        self._hold("grad", None if grad is None else data.as_gradients(grad, x, mask, self.names, index))
        self._hold("noise", None if noise is None else data.as_noise(noise, mask, index))
        self.known_noise = noise is not None and not isinstance(noise, str)
        self.has_varying_noise = isinstance(noise, str) and noise == "varying"

    def _for_each(self, tensor: Tensor, name: str) -> Tensor:
        """A tensor [..., i, j] for each member."""
        if data.broadcast(the_runs=self.batch_shape, **{name: tensor.shape[:-2]}) != self.batch_shape:
            raise ValueError(
                f"{name} has the leading dimensions {list(tensor.shape[:-2])}, and so more members than the runs. "
                "Leave them out, so that all members share it."
            )
        return tensor.expand(*self.batch_shape, -1, -1)

    def adopt(self, domain: Domain, response: Response) -> None:
        """Take the inputs' kinds and scales, and the output's. This is for runs that no model holds yet."""
        self.kinds = domain.kinds
        self.tries_log = domain.tries_log
        self.assumed_log = domain.map(lambda tensor: self._for_each(tensor, "bounds").clone()).assumed_log
        self.response = response.map(lambda tensor: self._for_each(tensor, "limits").to(self.x.device, copy=True))
        self.cache.clear()
        if self.is_mapped:
            require_possible(self.output_scale, self.y, self.mask)

    @property
    def domain(self) -> Domain:
        return Domain(self.bounds, self.kinds, self.names, self.tries_log, self.assumed_log)

    @property
    def output_scale(self) -> OutputScale:
        return self.response.scale(self.flat(self.y))

    @property
    def is_mapped(self) -> bool:
        """Whether any member's output has a transform or a limit."""
        return self.response.limits is not None or bool(self.output_scale.code.any())

    @property
    def has_variances(self) -> bool:
        """Whether the kriging sees noise, of measurement or of censoring."""
        return self.noise is not None or self.response.sites is not None

    @property
    def has_known_variances(self) -> bool:
        return self.known_noise or self.response.sites is not None

    @property
    def merged(self) -> "Runs":
        """A run for each site, which is the mean of its replicates. These are the rows that the kriging sees."""
        if self.response.site is None or self.response.sites is None:
            return self
        if "merged" not in self.cache:
            with torch.inference_mode(False):
                first, is_site = replicates.first_runs(self.flat(self.response.site)[:, 0])
                x = self.flat(self.x).take_along_dim(first[..., None], 1)
                y = self.output_scale.to_output(self.flat(self.response.sites)[:, 0, : first.shape[1]])
                x, y, mask = map(self.shaped, (x, y, is_site & self.flat(self.mask).gather(1, first)))
                response = replace(self.response, site=None, sites=self.response.sites[..., : first.shape[1]])
                self.cache["merged"] = Runs(x, y, mask, self.domain, transform=response)
        return self.cache["merged"]

    def for_each_run(self, values: Tensor) -> Tensor:
        """From values [B, s] of the sites to [B, n]."""
        return values if self.response.site is None else values.gather(1, self.flat(self.response.site)[:, 0])

    def spread(self, x: Tensor) -> Tensor:
        """Points [B, m, d] on the unit cube, in the coordinates of the topology."""
        encoding = self.plain_encoding()
        return encoding.trend.topology.spread(encoding.encode_points(x).unit)

    def plain_encoding(self) -> Encoding:
        """That of the inputs alone."""
        domain = self.domain.map(self.flat)
        ones = torch.ones_like(self.flat(self.y)[:, :1])
        return Encoding.of(ones, ones > 0, domain.box, Trend("zero", domain.topology), domain.axes)

    @property
    def working(self) -> Working:
        if self.merged is not self:
            return self.merged.working
        y, grad, noise = (None if t is None else self.flat(t) for t in (self.y, self.grad, self.noise))
        if grad is not None:  # A category has no derivative.
            grad = grad.masked_fill(self.domain.marks(list(categories.among(self.kinds))), torch.nan)
        if not self.is_mapped and self.response.sites is None:
            return Working(self.flat(self.y), grad, noise)
        scale = self.output_scale
        y = self.flat(self.y)
        slope = scale.slope(y)
        if grad is not None:
            grad = (grad / slope[..., None]).masked_fill(scale.side(y)[..., None] != 0, torch.nan)
        if self.response.sites is None:
            if noise is not None and self.known_noise:
                noise = noise / slope.square()
            return Working(scale.to_working(y), grad, noise)
        mean, variance, measurement = self.flat(self.response.sites).unbind(1)
        return Working(mean, grad, variance, measurement)

    @property
    def ordered_x(self) -> Tensor:
        """[B, s, d]: the sites on their own scales, and zero for a category, which has no gaps and no outside."""
        domain = self.domain
        return self.flat(
            domain.straighten(self.merged.x).masked_fill(domain.marks(list(categories.among(self.kinds))), 0)
        )

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        own = None if tensor is None else tensor.clone(memory_format=torch.contiguous_format)
        self.register_buffer(name, own, persistent=False)

    @property
    def members(self) -> int:
        return self.batch_shape.numel()

    def same_as(self, other: "Runs") -> bool:
        pairs = (self.x, other.x), (self.y, other.y), (self.mask, other.mask)
        return all(a.device == b.device and torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs)

    def is_on_scale_of(self, other: "Runs") -> bool:
        """Whether the same numbers mean the same levels in both, and the outputs have one working scale."""
        pairs = zip(vars(self.output_scale).values(), vars(other.output_scale).values(), strict=True)
        return categories.among(self.kinds) == categories.among(other.kinds) and all(torch.equal(*p) for p in pairs)

    def flat(self, tensor: Tensor) -> Tensor:
        """From [..., *tail] to [B, *tail]."""
        return tensor.reshape(self.members, *tensor.shape[len(self.batch_shape) :])

    def shaped(self, tensor: Tensor) -> Tensor:
        """From [B, *tail] to [..., *tail]."""
        return tensor.reshape((*self.batch_shape, *tensor.shape[1:]))

    def members_of(self, shape: torch.Size) -> Tensor:
        """The member that each entry of a larger batch stands for, flat."""
        return self.shaped(torch.arange(self.members, device=self.x.device)).expand(shape).contiguous().view(-1)

    def member_index(self, member: int) -> list[int]:
        return [int(i) for i in torch.unravel_index(torch.tensor(member, device="cpu"), self.batch_shape or (1,))]

    def name_member(self, member: int) -> str:
        return f" in member {self.member_index(member)}" if self.batch_shape else ""

    @property
    def most(self) -> int:
        """How many runs the largest member has, with those that share a site counted once."""
        if "most" not in self.cache:
            self.cache["most"] = int(self.merged.mask.sum(-1).max())
        return self.cache["most"]

    def filled(self, x: Tensor) -> Tensor:
        """Points [..., m, d] with the lower bound in place of any NaN or infinity, which masked runs may hold."""
        return torch.where(x.isfinite(), x, self.bounds[..., :1, :])

    @property
    def cache(self) -> dict[str, Any]:
        """For what is worked out from the runs. It is emptied when they move, and is not copied or saved."""
        return vars(self).setdefault("_cache", {})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.cache.clear()
        self.assumed_log = self.domain.map(fn).assumed_log
        self.response = self.response.map(fn)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}, "link": None}

    def followed(self) -> "Runs | None":
        """The same runs with the graph of the tensors that they came from, if autograd is following those."""
        if self.link is None or not torch.is_grad_enabled():
            return None
        if not self.link.is_intact:
            self.link = None
            warn(
                "Gradients no longer reach the runs, because their graph was freed or they were changed in place. "
                "Call `set_train_data` before each step of a loop, or give the model detached runs."
            )
            return None
        # A run that does not count may hold NaN, which would spread through the derivatives.
        greatest = span(self.y[..., None], self.mask)[..., 1, :].nan_to_num(0.5, 0.5, 0.5)
        x, y = self.link.attach(self.filled(self.x), torch.where(self.mask, self.y, greatest), self.mask)
        bounds = reading.over_runs(self.domain, x, self.mask).box if self.link.sets_bounds else self.bounds
        twin = copy.copy(self)
        vars(twin)["_buffers"] = self._buffers | {"x": x, "y": y, "bounds": bounds}
        return twin

    def encoded(self, trend: Trend) -> Encoded:
        if self.x.dtype != torch.float64:
            raise TypeError(f"The model was cast to {self.x.dtype}. It works in float64 alone: call model.double().")
        known = self.cache.get("encoded")
        if known is None or known.encoding.trend is not trend:
            with torch.inference_mode(False):
                known = self.cache["encoded"] = self._encode(trend)
        return known

    def _encode(self, trend: Trend) -> Encoded:
        x, mask = self.flat(self.merged.x), self.flat(self.merged.mask)
        y, grad, noise, measurement = self.working
        domain = self.domain.map(self.flat)
        encoding = Encoding.of(y, mask, domain.box, trend, domain.axes)
        runs = encoding.encode_runs(x, y, mask, grad)
        observations = observe(without_repeats(runs) if noise is None else runs, trend)
        if noise is not None:
            known = encoding.encode_variances(noise.nan_to_num(0.0))  # A NaN would spoil the derivative by the scale.
            noise = known.masked_fill(noise.isnan(), 1).masked_fill(~mask, 0)
            noise = torch.nn.functional.pad(noise, (0, observations.active.shape[1] - x.shape[1]))
        if measurement is not None:
            measurement = encoding.encode_variances(measurement).masked_fill(~mask, 0)
        usable = (observations.df >= 1) & (mask.sum(-1) >= 2)
        if not observations.columns[mask.any(-1)].isfinite().all():
            raise ValueError("The trend is NaN or infinite at some run. Make it finite at every row of x.")
        encoded = Encoded(encoding, observations, noise, measurement)
        return encoded if usable.all() else _with_stand_ins(encoded, usable)

    def points(self, x: ArrayLike, name: str) -> Tensor:
        """Checked points [..., m, d]."""
        return self.domain.points(x, name)

    def check_more(self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor, Tensor]:
        """Other runs of the same inputs, as `data.as_runs` gives them."""
        points = self.domain.arrange(x, "x")
        return data.as_runs(points, y, mask, self._index_of(x))

    def _index_of(self, x: ArrayLike) -> Any:
        return labels.run_index(labels.select(x, self.names, "x"))

    def fold(self, *points: ArrayLike, name: str = "x_new") -> tuple[Folding, list[Tensor]]:
        """Check sets of new points, and bring each to [B, E, m, d]."""
        checked = [self.points(x, name) for x in points]
        leading = data.broadcast(
            the_model=self.batch_shape, **{name + "′" * i: x.shape[:-2] for i, x in enumerate(checked)}
        )
        if leading.numel() == 0:
            raise ValueError(f"{name} has an empty leading dimension. Pass at least one set of points.")
        folding = Folding(self.batch_shape, leading)
        return folding, [folding.fold(x, 2) for x in checked]

    def arguments(self) -> dict[str, Any]:
        """What a model's constructor takes to hold these runs."""
        learnt = "varying" if self.has_varying_noise else "estimate"
        noise = self.noise if self.known_noise or self.noise is None else learnt
        tensors = {"x": self.x, "y": self.y, "mask": self.mask, "grad": self.grad}
        return tensors | {"noise": noise, "bounds": self.domain, "transform": self.response}

    def of_members(self, members: Tensor) -> dict[str, Any]:
        """Constructor arguments for a flat batch of some members."""

        def chosen(tensor: Tensor) -> Tensor:
            return self.flat(tensor)[members]

        given = {name: chosen(each) if isinstance(each, Tensor) else each for name, each in self.arguments().items()}
        return given | {"bounds": self.domain.map(chosen), "transform": self.response.map(chosen)}

    def take(self, members: Tensor, mask: Tensor) -> "Runs":
        """A flat batch of some members, on the same scales, with another mask [K, n]."""
        given: dict[str, Any] = self.of_members(members) | {"mask": mask}
        return Runs(**given)

    def subset(self, mask: ArrayLike | None) -> dict[str, Any]:
        """Constructor arguments for some of the runs. Their scaling owes nothing to the others."""
        chosen = self.mask if mask is None else data.as_mask(mask, self.mask.shape[-1], self.x.device)
        data.broadcast(the_model=self.batch_shape, mask=chosen.shape[:-1])
        chosen = self.mask & chosen
        domain = replace(self.domain, assumed_log=None)
        if self.has_own_bounds:
            domain = reading.over_runs(domain, self.x, chosen)
        response = replace(self.response.without_sites(), code=None)
        return self.arguments() | {"mask": chosen, "bounds": domain, "transform": response}

    def extended(
        self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, grad: ArrayLike | None, noise: ArrayLike | None
    ) -> dict[str, Any]:
        """Constructor arguments for these runs and more, on the same scale."""
        index = self._index_of(x)
        self.domain.closed().arrange(x, "x")
        x, y, mask = self.check_more(x, y, mask)
        batch = data.broadcast(the_model=self.batch_shape, the_new_runs=y.shape[:-1])

        def join(old: Tensor, new: Tensor, trailing: int) -> Tensor:
            return torch.cat([t.expand(*batch, *t.shape[-trailing:]) for t in (old, new)], -trailing)

        joined = {"x": join(self.x, x, 2), "y": join(self.y, y, 1), "mask": join(self.mask, mask, 1)}
        if self.grad is not None or grad is not None:
            old = torch.full_like(self.x, torch.nan) if self.grad is None else self.grad
            new = torch.full_like(x, torch.nan) if grad is None else data.as_gradients(grad, x, mask, self.names, index)
            joined["grad"] = join(old, new, 2)
        if self.known_noise != (noise is not None) or isinstance(noise, str):
            raise ValueError("Give the new runs' `noise` variances if the model was given its own, and not otherwise.")
        if self.known_noise and self.noise is not None:
            joined["noise"] = join(self.noise, data.as_noise(noise, mask, index), 1)
        return self.arguments() | joined | {"transform": self.response.without_sites()}

    def replaced(
        self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, grad: ArrayLike | None, noise: ArrayLike | None
    ) -> dict[str, Any]:
        """Constructor arguments for other runs on the same scales. With as many as now, the mask and noise may stay."""
        index = self._index_of(x)
        x = self.domain.closed().arrange(x, "x")
        if x.shape[-2] == self.x.shape[-2]:
            mask = self.mask if mask is None else mask
            noise = self.noise if noise is None and self.known_noise else noise
        if self.known_noise != (noise is not None) or isinstance(noise, str):
            raise ValueError("Give the new runs' `noise` variances if the model was given its own, and not otherwise.")
        if (self.grad is None) != (grad is None):
            raise ValueError("Give the new runs' `grad` if the model was given its own, and not otherwise.")
        x, y, mask = data.as_runs(x, y, mask, index)
        if data.broadcast(the_model=self.batch_shape, the_new_runs=y.shape[:-1]) != self.batch_shape:
            raise ValueError(
                f"The new runs make a batch of {list(y.shape[:-1])}, and the parameters are for one of "
                f"{list(self.batch_shape)}. Make a new model for another batch."
            )
        given = {"x": x, "y": y.expand(*self.batch_shape, -1), "mask": mask, "grad": grad}
        if noise is not None:
            given["noise"] = labels.runs_last(noise, index, "noise")
        return self.arguments() | given | {"transform": self.response.without_sites()}

    def has_outgrown_transform(self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> bool:
        """Whether more runs have an output that a transform which was chosen, and not asked for, cannot take."""
        if self.response.code is None or not self.response.code.any():
            return False
        _, y, mask = self.check_more(x, y, mask)
        shape = data.broadcast(the_model=self.batch_shape, the_new_runs=y.shape[:-1])
        y, mask = (each.expand(*shape, -1).reshape(shape.numel(), -1) for each in (y, mask))
        return bool((~self.output_scale.take(self.members_of(shape)).to_working(y).isfinite() & mask).any())

    def inherit(self, parent: "Runs") -> Tensor:
        """Take the names of a model that these runs derive from, and return each member's place in its batch."""
        self.names = parent.names
        self.has_own_bounds = parent.has_own_bounds
        return parent.members_of(self.batch_shape)


def _with_stand_ins(encoded: Encoded, usable: Tensor) -> Encoded:
    """Give each member with too few runs another's design, and NaN for its outputs.

    Every factorisation then stays regular, and the member's fit fails at once and alone.
    """
    if not usable.any():
        terms = encoded.observations.mixing.shape[-1]
        raise TooFewRunsError(
            f"Too few runs for the trend: it has {terms} terms and there are {int(encoded.observations.size.max())} "
            f"distinct runs. Give at least {terms + 1}, or a simpler trend."
        )
    rows = torch.where(usable, torch.arange(len(usable), device=usable.device), usable.byte().argmax())
    encoding = encoded.encoding.take(rows)
    encoding.centre[~usable] = torch.nan
    observations = encoded.observations.take(rows)
    observations.columns[~usable, -1] = torch.nan
    return Encoded(encoding, observations, *(None if each is None else each[rows] for each in encoded[2:]))
