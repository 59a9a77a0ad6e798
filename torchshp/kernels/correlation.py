"""How a kernel is evaluated. `correlation_of` chooses the way once, and nothing that uses it asks which it is."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchshp.kernels import derivatives, families, products, separable
from torchshp.kernels.base import ParametricKernel, warped
from torchshp.kernels.compiled import CompiledKernel, KernelAt
from torchshp.kernels.linearised import LinearisedEmbedding, LinearisedMatrix
from torchshp.kernels.point_slopes import Correlate
from torchshp.kernels.values import FixedValues, Values, within
from torchshp.numerics import jit


class Correlation:
    """A correlation as a function of raw parameter values, which have a row for each of K sets of points."""

    works_in_place: ClassVar[bool] = False
    """Whether `matrix` and `cross` need no memory for each input of each pair."""

    def smooth(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        """[..., n, m], for any leading dimensions, with derivatives of every order by the values and the points."""
        raise NotImplementedError

    def matrix(self, values: Values, x: Tensor) -> Tensor:
        """[K, n, n], among points [K, n, d]. It has a first derivative by the values, and need have no other."""
        return self.smooth(values, x, x)

    def cross(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        """[K, n, m], between two sets of points, with derivatives by whatever requires them."""
        return self.smooth(values, x1, x2)

    def within_sets(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        """[K, E, n, m]: `cross`, for each of E pairs of sets."""
        if x1.shape[1] == 1:
            return self.cross(values, x1[:, 0], x2[:, 0])[:, None]
        return self._plain_within_sets(values, x1, x2)

    def _plain_within_sets(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        return self.smooth({name: value[:, None] for name, value in values.items()}, x1, x2)

    def cross_with_slopes(self, values: Values, runs: Tensor, x: Tensor) -> Tensor:
        """[K, (1 + d)n, m]: `cross`, and then its derivatives by each input of the runs in turn."""
        return derivatives.between(self.smooth, values, runs, x, True, False)

    @property
    def can_linearise(self) -> bool:
        return False

    def linearise(self, values: Values, x: Tensor) -> LinearisedMatrix:
        """`matrix`, with the means to find what each parameter does to it."""
        raise NotImplementedError

    def compile(self, entries: Mapping[str, slice], inputs: int) -> CompiledKernel | None:
        """Its form for compiled loops, if it has one, given each parameter's entries of θ."""
        return None

    def compile_at(self, values: Values, inputs: int) -> KernelAt | None:
        """The same, at given values."""
        return None

    def differentiable(self) -> "Correlation":
        """The same correlation, in a form whose `matrix` has derivatives of every order."""
        return self

    def has_derivative(self, values: Values, point: Tensor) -> bool:
        """Whether the process has a derivative that autograd can find, to judge by one point [1, 1, d]."""
        try:
            joint = derivatives.paired(self.smooth, values, point, point, True, True)
        except NotImplementedError:  # Distances by `cdist` have no second derivative.
            return False
        return bool((joint.diagonal(dim1=-2, dim2=-1) > 0).all())


@dataclass(frozen=True)
class AutogradCorrelation(Correlation):
    """Any `ParametricKernel`, whose parameters' names start with `prefix`."""

    kernel: Any
    prefix: str

    def smooth(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        return self.kernel.evaluate(within(values, self.prefix), x1, x2)


@dataclass(frozen=True)
class ProductCorrelation(AutogradCorrelation):
    """A `SeparableKernel`, whose family knows whether it is smooth."""

    def has_derivative(self, values: Values, point: Tensor) -> bool:
        return self.kernel.family.is_smooth


@dataclass(frozen=True)
class ClosedFormCorrelation(ProductCorrelation):
    """A `SeparableKernel` of an `ExponentialFamily`, whose products and their gradients are written out."""

    works_in_place: ClassVar[bool] = True

    def _features(self, values: Values, x: Tensor) -> Tensor:
        return separable.features(self.kernel, values, warped(self.kernel, values, x))

    def matrix(self, values: Values, x: Tensor) -> Tensor:
        own = within(values, self.prefix)
        return products.gram(self.kernel.family, self._features(own, x), separable.shares(self.kernel, own))

    def _by_points(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor | None:
        """`cross` or `within_sets` from a compiled loop, if it can take them and only the points are tracked."""
        is_tracked = torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad)
        if not (is_tracked and x1.numel() and x2.numel() and jit.can_take(x1.detach(), x2.detach(), *values.values())):
            return None
        kernel = None if hasattr(self.kernel, "embedding") else self.compile_at(values, x1.shape[-1])
        if kernel is None or not len(kernel.theta) == len(x1) == len(x2) or x1.shape[1:-2] != x2.shape[1:-2]:
            return None
        return Correlate.apply(
            kernel, partial(self._plain_within_sets if x1.ndim == 4 else self.smooth, values), x1, x2
        )

    def within_sets(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        found = self._by_points(values, x1, x2)
        return super().within_sets(values, x1, x2) if found is None else found

    def cross(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        found = self._by_points(values, x1, x2)
        return self._cross(values, x1, x2) if found is None else found

    def _cross(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        own = within(values, self.prefix)
        left = self._features(own, x1)
        right = self._features(own, x2)
        share = separable.shares(self.kernel, own)
        route = products.plain if left.requires_grad or right.requires_grad else products.cross
        return route(self.kernel.family, left, right, share)

    @property
    def can_linearise(self) -> bool:
        return True

    def linearise(self, values: Values, x: Tensor) -> LinearisedMatrix:
        kind = LinearisedEmbedding if hasattr(self.kernel, "embedding") else LinearisedMatrix
        return kind(self.kernel, self.kernel.family, within(values, self.prefix), x)

    def compile(self, entries: Mapping[str, slice], inputs: int) -> CompiledKernel | None:
        places = tuple((name, each.start, each.stop) for name, each in within(entries, self.prefix).items())
        return CompiledKernel.of(self.kernel, places, inputs)

    def compile_at(self, values: Values, inputs: int) -> KernelAt | None:
        known = values.compiled if isinstance(values, FixedValues) else {}
        if self.prefix not in known:
            known[self.prefix] = KernelAt.of(self.kernel, within(values, self.prefix), inputs)
        return known[self.prefix]

    def differentiable(self) -> Correlation:
        return ProductCorrelation(self.kernel, self.prefix)


@dataclass(frozen=True)
class ExpandedGaussianCorrelation(ClosedFormCorrelation):
    """A Gaussian correlation by one matrix product. Near points lose digits, which a latent can spare."""

    def matrix(self, values: Values, x: Tensor) -> Tensor:
        return self.cross(values, x, x)

    def _cross(self, values: Values, x1: Tensor, x2: Tensor) -> Tensor:
        if x1.requires_grad or x2.requires_grad:
            return self.smooth(values, x1, x2)
        own = within(values, self.prefix)
        return products.expanded_gaussian(self._features(own, x1), self._features(own, x2))


def correlation_of(kernel: ParametricKernel, prefix: str) -> Correlation:
    """The quickest way to evaluate a kernel whose parameters' names start with `prefix`."""
    if not isinstance(kernel, separable.SeparableKernel):
        return AutogradCorrelation(kernel, prefix)
    if not (isinstance(kernel.family, families.ExponentialFamily) and kernel.family.has_closed_form):
        return ProductCorrelation(kernel, prefix)
    if type(kernel.family) is families.Gaussian and not kernel.needs_every_digit:
        return ExpandedGaussianCorrelation(kernel, prefix)
    return ClosedFormCorrelation(kernel, prefix)
