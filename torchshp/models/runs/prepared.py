"""The runs, checked and in the user's units and shapes."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data, legacy
from torchshp.data import ArrayLike
from torchshp.models.runs.noise import Noise
from torchshp.numerics.batch import Folding
from torchshp.space import categories, labels, reading, replicates
from torchshp.space.domain import Domain
from torchshp.space.encoding import with_exact_constants
from torchshp.space.outputs import OutputScale, Response, require_possible


class TooFewRunsError(ValueError):
    """No member has enough runs to be fitted."""


class Runs(torch.nn.Module):
    """They never change, except that they follow `.to(device)`. As in GPyTorch, they stay out of a `state_dict`."""

    x: Tensor
    y: Tensor
    mask: Tensor
    grad: Tensor | None
    domain: Domain
    response: Response
    noise: Noise

    def __init__(
        self, x: Tensor, y: Tensor, mask: Tensor, grad: Tensor | None, domain: Domain, response: Response, noise: Noise
    ) -> None:
        super().__init__()
        for name, tensor in {"x": x, "y": y, "mask": mask, "grad": grad}.items():
            own = None if tensor is None else tensor.clone(memory_format=torch.contiguous_format)
            self.register_buffer(name, own, persistent=False)
        vars(self).update(
            domain=domain.map(self._for_each("bounds")),
            response=response.map(self._for_each("limits")),
            noise=noise.map(self._for_each("noise")),
        )

    @classmethod
    def of(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        grad: ArrayLike | None = None,
        noise: Noise | ArrayLike | str | None = None,
        transform: str | Response = "identity",
        limits: Any = None,
    ) -> Self:
        """Read and check a model's arguments."""
        if isinstance(x, Runs):
            return x._twin()  # noqa: SLF001
        x = labels.as_frame(x)
        index = labels.run_index(x)
        given_names = labels.column_names(x)
        read = reading.read(x, bounds)
        y, outputs = labels.outputs_of(y, index, x)
        mask, noise = (labels.by_output(*pair, outputs, index, x) for pair in ((mask, "mask"), (noise, "noise")))
        x, y, mask = data.as_runs(read.x, y, mask, index)
        if (most := int(mask.sum(-1).max())) < 2:
            raise TooFewRunsError(f"Too few runs: no more than {most} of {x.shape[-2]} count. Give at least 2.")
        x = with_exact_constants(x, mask)
        domain = reading.domain_of(read, bounds, x, mask)
        domain.require_positive(x.masked_fill(~mask[..., None], 1), "x")
        if grad is not None and given_names and given_names != domain.names:  # It is in the order that x had.
            grad = data.as_gradients(grad, x, mask, given_names, index)
            grad = grad[..., [given_names.index(name) for name in domain.names or ()]]
        grad = None if grad is None else data.as_gradients(grad, x, mask, domain.names, index)
        response = Response.of(transform, limits, x.device, outputs)
        runs = cls(x, y, mask, grad, domain, response, Noise.of(noise, mask, index))
        if runs.is_mapped:
            require_possible(runs.output_scale, y, mask)
        return runs

    def arguments(self) -> dict[str, Any]:
        """What `of`, or a model's constructor, takes to give these runs again."""
        tensors = {"x": self.x, "y": self.y, "mask": self.mask, "grad": self.grad}
        return tensors | {"noise": self.noise, "bounds": self.domain, "transform": self.response}

    def shared(self) -> dict[str, Any]:
        """The same, for several models that need not each check the runs and encode them."""
        return {"x": self, "y": self.y}

    def _twin(self) -> Any:
        """A model owns its runs, so that it can be moved alone."""
        twin = self.replace()
        twin.cache["encodings"] = self.cache.setdefault("encodings", [])
        return twin

    def replace(self, **parts: Any) -> "Runs":
        """The same, but for some of the constructor's arguments."""
        names = "x", "y", "mask", "grad", "domain", "response", "noise"
        return Runs(**{name: getattr(self, name) for name in names} | parts)

    def _for_each(self, name: str) -> Callable[[Tensor], Tensor]:
        def copy(tensor: Tensor) -> Tensor:
            if data.broadcast(the_runs=self.batch_shape, **{name: tensor.shape[:-2]}) != self.batch_shape:
                raise ValueError(
                    f"{name} has the leading dimensions {list(tensor.shape[:-2])}, and so more members than the runs. "
                    "Leave them out, so that all members share it."
                )
            return (
                tensor.to(self.x.device).expand(*self.batch_shape, -1, -1).clone(memory_format=torch.contiguous_format)
            )

        return copy

    # Shapes

    @property
    def batch_shape(self) -> torch.Size:
        return self.x.shape[:-2]

    @property
    def members(self) -> int:
        return self.batch_shape.numel()

    @property
    def inputs(self) -> int:
        return self.x.shape[-1]

    def flat(self, tensor: Tensor) -> Tensor:
        """From [..., *tail] to [B, *tail]."""
        shape = self.batch_shape
        return tensor.reshape(shape.numel(), *tensor.shape[len(shape) :])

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

    def fold(self, *points: ArrayLike, name: str = "x_new") -> tuple[Folding, list[Tensor]]:
        """Check sets of new points, and bring each to [B, E, m, d]."""
        checked = [self.domain.points(x, name) for x in points]
        leading = data.broadcast(
            the_model=self.batch_shape, **{name + "′" * i: x.shape[:-2] for i, x in enumerate(checked)}
        )
        if leading.numel() == 0:
            raise ValueError(f"{name} has an empty leading dimension. Pass at least one set of points.")
        folding = Folding(self.batch_shape, leading)
        return folding, [folding.fold(x, 2) for x in checked]

    # Scales and sites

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
        return self.noise.is_present or self.noise.sites is not None

    @property
    def has_known_variances(self) -> bool:
        return self.noise.is_known or self.noise.sites is not None

    @property
    def merged(self) -> "Runs":
        """A run for each site, which is the mean of its replicates. These are the rows that the kriging sees."""
        if self.noise.site is None or self.noise.sites is None:
            return self
        if "merged" not in self.cache:
            with torch.inference_mode(False):
                first, is_site = replicates.first_runs(self.flat(self.noise.site)[:, 0])
                sites = self.noise.sites[..., : first.shape[1]]
                x = self.flat(self.x).take_along_dim(first[..., None], 1)
                y = self.output_scale.to_output(self.flat(sites)[:, 0])
                x, y, mask = map(self.shaped, (x, y, is_site & self.flat(self.mask).gather(1, first)))
                self.cache["merged"] = self.replace(x=x, y=y, mask=mask, noise=Noise(sites))
        return self.cache["merged"]

    def for_each_run(self, values: Tensor) -> Tensor:
        """From values [B, s] of the sites to [B, n]."""
        return values if self.noise.site is None else values.gather(1, self.flat(self.noise.site)[:, 0])

    @property
    def most(self) -> int:
        """How many runs the largest member has, with those that share a site counted once."""
        if "most" not in self.cache:
            self.cache["most"] = int(self.merged.mask.sum(-1).max())
        return self.cache["most"]

    def same_as(self, other: "Runs") -> bool:
        pairs = (self.x, other.x), (self.y, other.y), (self.mask, other.mask)
        return all(a.device == b.device and torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs)

    def is_on_scale_of(self, other: "Runs") -> bool:
        """Whether the same numbers mean the same levels in both, and the outputs have one working scale."""
        pairs = zip(vars(self.output_scale).values(), vars(other.output_scale).values(), strict=True)
        has_same_levels = categories.among(self.domain.kinds) == categories.among(other.domain.kinds)
        return has_same_levels and all(a is b if a is None or b is None else torch.equal(a, b) for a, b in pairs)

    # As a module

    @property
    def cache(self) -> dict[str, Any]:
        """For what is worked out from the runs. It is emptied when they move, and is not copied or saved."""
        return vars(self).setdefault("_cache", {})

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "training" and not name.startswith("_"):
            raise AttributeError(f"Runs never change. Use `replace` for others with another {name}.")
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.cache.clear()
        vars(self).update(domain=self.domain.map(fn), response=self.response.map(fn), noise=self.noise.map(fn))
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.upgrade_runs(state))
