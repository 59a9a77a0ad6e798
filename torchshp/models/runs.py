"""A model's training runs, in the user's units and shapes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.problem.observations import Observations, observe, without_repeats
from torchshp.numerics.batch import Folding
from torchshp.space import labels
from torchshp.space.encoding import Encoding, span
from torchshp.trends import Trend


class TooFewRunsError(ValueError):
    """No member has enough runs to be fitted."""


class Encoded(NamedTuple):
    """The runs as the core takes them, with a row for each member."""

    encoding: Encoding
    observations: Observations
    noise: Tensor | None  # [B, rows]: variances of the encoded y if they are known, and otherwise ones

    @property
    def usable(self) -> Tensor:
        """[B], false for a member with too few runs."""
        return ~self.encoding.centre.isnan()


class Runs(torch.nn.Module):
    """Checked copies of the runs. They follow `.to(device)` and stay out of a `state_dict`, as in GPyTorch."""

    x: Tensor
    y: Tensor
    mask: Tensor
    bounds: Tensor
    grad: Tensor | None
    noise: Tensor | None  # NaN throughout where it is to be estimated

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        grad: ArrayLike | None = None,
        noise: ArrayLike | str | None = None,
    ) -> None:
        super().__init__()
        x = labels.as_frame(x)
        index = labels.run_index(x)
        self.names = labels.column_names(x)
        self.has_own_bounds = bounds is None
        x, y, mask = data.as_runs(x, y, mask)
        self.batch_shape, (n, self.inputs) = x.shape[:-2], x.shape[-2:]
        if (most := int(mask.sum(-1).max())) < 2:
            raise TooFewRunsError(f"Too few runs: no more than {most} of {n} count. Give at least 2.")
        bounds = _range(x, mask) if bounds is None else data.as_bounds(bounds, self.inputs, x.device, self.names)
        if data.broadcast(the_runs=self.batch_shape, bounds=bounds.shape[:-2]) != self.batch_shape:
            raise ValueError(f"bounds has shape {list(bounds.shape)}, with more members than the runs. Pass [2, d].")
        tensors = {"x": x, "y": y, "mask": mask, "bounds": bounds.expand(*self.batch_shape, 2, self.inputs)}
        for name, tensor in tensors.items():
            self._hold(name, tensor)
        self._hold("grad", None if grad is None else data.as_gradients(grad, x, mask, self.names, index))
        self._hold("noise", None if noise is None else data.as_noise(noise, mask, index))
        self.known_noise = noise is not None and not isinstance(noise, str)

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        own = None if tensor is None else tensor.clone(memory_format=torch.contiguous_format)
        self.register_buffer(name, own, persistent=False)

    @property
    def members(self) -> int:
        return self.batch_shape.numel()

    def same_as(self, other: "Runs") -> bool:
        pairs = (self.x, other.x), (self.y, other.y), (self.mask, other.mask)
        return all(a.device == b.device and torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs)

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
        """How many runs the largest member has."""
        if "most" not in self.cache:
            self.cache["most"] = int(self.mask.sum(-1).max())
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
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def encoded(self, trend: Trend) -> Encoded:
        if self.x.dtype != torch.float64:
            raise TypeError(f"The model was cast to {self.x.dtype}. It works in float64 alone: call model.double().")
        known = self.cache.get("encoded")
        if known is None or known.encoding.trend is not trend:
            with torch.inference_mode(False), torch.no_grad():
                known = self.cache["encoded"] = self._encode(trend)
        return known

    def _encode(self, trend: Trend) -> Encoded:
        x, y, mask, bounds = map(self.flat, (self.x, self.y, self.mask, self.bounds))
        encoding = Encoding.of(y, mask, bounds, trend)
        runs = encoding.encode_runs(x, y, mask, None if self.grad is None else self.flat(self.grad))
        observations = observe(without_repeats(runs) if self.noise is None else runs, trend)
        noise = None
        if self.noise is not None:
            noise = encoding.encode_variances(self.flat(self.noise)).nan_to_num(1.0).masked_fill(~mask, 0)
            noise = torch.nn.functional.pad(noise, (0, observations.active.shape[1] - x.shape[1]))
        usable = (observations.df >= 1) & (mask.sum(-1) >= 2)
        if not observations.columns[mask.any(-1)].isfinite().all():
            raise ValueError("The trend is NaN or infinite at some run. Make it finite at every row of x.")
        encoded = Encoded(encoding, observations, noise)
        return encoded if usable.all() else _with_stand_ins(encoded, usable)

    def check_more(self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor, Tensor]:
        """Other runs of the same inputs, as `data.as_runs` gives them."""
        points = data.arrange(x, self.inputs, self.x.device, self.names, "x")
        return data.as_runs(points, y, mask, self._index_of(x))

    def _index_of(self, x: ArrayLike) -> Any:
        return labels.run_index(labels.select(x, self.names, "x"))

    def fold(self, *points: ArrayLike, name: str = "x_new") -> tuple[Folding, list[Tensor]]:
        """Check sets of new points, and bring each to [B, E, m, d]."""
        checked = [data.as_points(x, self.inputs, self.x.device, self.names, name) for x in points]
        leading = data.broadcast(
            the_model=self.batch_shape, **{name + "′" * i: x.shape[:-2] for i, x in enumerate(checked)}
        )
        if leading.numel() == 0:
            raise ValueError(f"{name} has an empty leading dimension. Pass at least one set of points.")
        folding = Folding(self.batch_shape, leading)
        return folding, [folding.fold(x, 2) for x in checked]

    def arguments(self) -> dict[str, Any]:
        """What a model's constructor takes to hold these runs."""
        noise = self.noise if self.known_noise or self.noise is None else "estimate"
        return {"x": self.x, "y": self.y, "mask": self.mask, "bounds": self.bounds, "grad": self.grad, "noise": noise}

    def take(self, members: Tensor, mask: Tensor) -> "Runs":
        """A flat batch of some members, on the same bounds, with another mask [K, n]."""
        given = {name: self.flat(t)[members] if isinstance(t, Tensor) else t for name, t in self.arguments().items()}
        return Runs(**given | {"mask": mask})

    def subset(self, mask: ArrayLike | None) -> dict[str, Any]:
        """Constructor arguments for some of the runs. Their scaling owes nothing to the others."""
        chosen = self.mask if mask is None else data.as_mask(mask, self.mask.shape[-1], self.x.device)
        data.broadcast(the_model=self.batch_shape, mask=chosen.shape[:-1])
        return self.arguments() | {"mask": self.mask & chosen, "bounds": None if self.has_own_bounds else self.bounds}

    def extended(
        self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, grad: ArrayLike | None, noise: ArrayLike | None
    ) -> dict[str, Any]:
        """Constructor arguments for these runs and more, on the same scale."""
        index = self._index_of(x)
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
        return self.arguments() | joined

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
    return Encoded(encoding, observations, None if encoded.noise is None else encoded.noise[rows])


def _range(x: Tensor, mask: Tensor) -> Tensor:
    """The bounds of each member's runs. A member with fewer than two takes those of the whole batch."""
    whole = span(x.reshape(-1, x.shape[-1]), mask.reshape(-1))
    return torch.where(mask.sum(-1)[..., None, None] < 2, whole, span(x, mask))
