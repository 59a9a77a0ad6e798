"""A separable correlation matrix with its derivatives by the raw parameters, written out.

Each parameter moves one feature only, so all the derivatives together cost a few passes over each feature's pairs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshp.kernels import products, separable
from torchshp.kernels.base import warped
from torchshp.kernels.embedding import PLANE
from torchshp.kernels.families import ExponentialFamily
from torchshp.kernels.values import Values, within
from torchshp.numerics.elementary import exp


class Sensitivity(NamedTuple):
    """What each entry of one raw parameter does, given symmetric weights W and a vector q."""

    gradient: Tensor  # [K, size]: the derivatives of Σ W ⊙ R
    moved: Tensor  # [K, size, n]: those of Rq

    def summed(self, into: Tensor) -> "Sensitivity":
        """That of fewer parameters, each of which moves those that its row of `into` marks."""
        return Sensitivity(self.gradient @ into.mT, into @ self.moved)


class LinearisedMatrix:
    """For a kernel with log lengthscales.

    Attributes:
        matrix: [K, n, n].
    """

    def __init__(self, kernel: separable.SeparableKernel, family: ExponentialFamily, values: Values, x: Tensor) -> None:
        self._family = family
        self._is_isotropic = values["raw_lengthscale"].shape[-1] < x.shape[-1]
        is_warped = hasattr(kernel, "warp")
        inputs = kernel.warp.with_derivatives(within(values, "warp"), x) if is_warped else x.mT[:, :, None]
        # Along dimension 2 lie each input's feature, and then its derivatives by the warp's two coefficients.
        self._inputs = inputs * exp(values["raw_lengthscale"], -1).mT[..., None]
        self._features = self._inputs[:, :, 0]
        self._by_hidden: dict[str, Tensor] = {}
        if hasattr(kernel, "hidden"):
            coordinate = kernel.hidden.evaluate(within(values, "hidden"), inputs[:, :, 0].mT)
            self._features = torch.cat([self._features, coordinate], 1)
            self._project(kernel, values, inputs[:, :, 0].mT, inputs[:, :, 1:], range(x.shape[-1]))
        self._correlate(kernel, values)

    def _project(self, kernel: Any, values: Values, points: Tensor, by_warp: Tensor, lines: Sequence[int]) -> None:
        """The tangents of a projection of warped `points`, whose first coordinates are the inputs `lines`."""
        own = within(values, "hidden")
        self._by_hidden = {
            f"hidden.{name}": each
            for name, each in kernel.hidden.derivatives(own, points, self._features[:, -1:]).items()
        }
        if by_warp.shape[2]:
            rates = torch.zeros_like(by_warp[:, :, 0])
            rates[:, list(lines)] = kernel.hidden.slopes(own, points)[:, : len(lines)]
            self._by_hidden["warp.raw_slope"] = (by_warp * rates[:, :, None]).transpose(1, 2).flatten(1, 2)

    def _correlate(self, kernel: separable.SeparableKernel, values: Values) -> None:
        self._share = separable.shares(kernel, values)
        self.matrix = products.gram(self._family, self._features, self._share)
        self._factor = products.factor_of_slopes(self._family, self._features, self.matrix)

    def sensitivities(self, weights: Tensor, vector: Tensor) -> dict[str, Sensitivity]:
        """By the parameter's name."""
        inputs = self._inputs.shape[1]
        found, along = self._along(slice(inputs), self._inputs, weights, vector)
        lengthscale = Sensitivity(-along.gradient[:, :, 0], -along.moved[:, :, 0])
        if self._is_isotropic:
            lengthscale = Sensitivity(*(each.sum(1, keepdim=True) for each in lengthscale))
        result = {"raw_lengthscale": lengthscale}
        if self._inputs.shape[2] > 1:
            result["warp.raw_slope"] = Sensitivity(*(each[:, :, 1:].transpose(1, 2).flatten(1, 2) for each in along))
        if self._share is not None:
            slope = self._share[:, :inputs] * (1 - self._share[:, :inputs])
            result["raw_share"] = Sensitivity(found.by_shares * slope[..., 0], found.moved_by_shares * slope)
        return self._with_projection(result, weights, vector)

    def _with_projection(
        self, found: dict[str, Sensitivity], weights: Tensor, vector: Tensor
    ) -> dict[str, Sensitivity]:
        if not self._by_hidden:
            return found
        tangents = torch.cat(list(self._by_hidden.values()), 1)
        along = self._along(slice(-1, None), tangents[:, None], weights, vector)[1]
        sizes = [each.shape[1] for each in self._by_hidden.values()]
        for name, *own in zip(self._by_hidden, *(each[:, 0].split(sizes, 1) for each in along), strict=True):
            found[name] = Sensitivity(*(map(torch.add, found[name], own) if name in found else own))
        return found

    def _along(
        self, features: slice, tangents: Tensor, weights: Tensor, vector: Tensor
    ) -> tuple[products.Derivatives, Sensitivity]:
        """The effects of moving f features, each along T `tangents`, [K, f, T, n]. The size is then [f, T].

        R[a, b] depends on the difference of the two points, so a tangent t changes it by G[a, b] (t[a] − t[b]).
        """
        share = None if self._share is None else self._share[:, features]
        vectors = torch.nn.functional.pad(tangents, (0, 0, 1, 0), value=1.0) * vector[:, None, None]
        found = products.derivatives(self._family, self._features[:, features], share, self._factor, weights, vectors)
        gradient = (tangents * found.by_features[:, :, None]).sum(-1)
        return found, Sensitivity(gradient, tangents * found.moved[:, :, :1] - found.moved[:, :, 1:])


class LinearisedEmbedding(LinearisedMatrix):
    """For such a kernel with an embedding, where one input has several features."""

    def __init__(self, kernel: separable.SeparableKernel, family: ExponentialFamily, values: Values, x: Tensor) -> None:
        self._family = family
        self._embedding = kernel.embedding
        self._x = x
        self._is_isotropic = values["raw_lengthscale"].shape[-1] < x.shape[-1]
        self._rates = exp(values["raw_lengthscale"], -1).mT.expand(-1, x.shape[-1], 1)
        points = warped(kernel, values, x)
        self._features = separable.features(kernel, values, points)
        topology = self._embedding.topology
        self._inputs = self._features[:, : len(self._embedding.parents), None]
        by_warp = x.mT[:, :, None][:, :, :0]
        if hasattr(kernel, "warp"):
            by_warp = kernel.warp.with_derivatives(within(values, "warp"), x)[:, :, 1:]
            others = self._inputs.shape[1] - len(topology.lines)
            scaled = (by_warp * self._rates[..., None])[:, topology.lines]
            self._inputs = torch.cat([self._inputs, torch.nn.functional.pad(scaled, (0, 0, 0, 0, 0, others))], 2)
        self._by_hidden = {}
        if hasattr(kernel, "hidden"):
            self._project(kernel, values, topology.spread(points), by_warp, topology.lines)
        self._correlate(kernel, values)

    def sensitivities(self, weights: Tensor, vector: Tensor) -> dict[str, Sensitivity]:
        parents = self._embedding.parents
        of_input = vector.new_tensor([[parent == j for parent in parents] for j in range(self._x.shape[-1])])
        found, along = self._along(slice(len(parents)), self._inputs, weights, vector)
        stretch, *by_warp = map(Sensitivity, *(each.unbind(2) for each in along))
        result = {
            "raw_lengthscale": stretch.summed(-of_input.sum(0, keepdim=True) if self._is_isotropic else -of_input)
        }
        if by_warp:
            first, second = (each.summed(of_input) for each in by_warp)
            result["warp.raw_slope"] = Sensitivity(*(torch.cat(pair, 1) for pair in zip(first, second, strict=True)))
        if self._share is not None:
            slope = (self._share * (1 - self._share))[:, : len(parents)]
            by_shares = Sensitivity(found.by_shares * slope[..., 0], found.moved_by_shares * slope)
            result["raw_share"] = by_shares.summed(of_input)
        if self._embedding.topology.simplices:
            corners = self._embedding.corners(vector)
            result["embedding.raw_apart"] = stretch.summed(torch.nn.functional.pad(corners, (0, PLANE * len(corners))))
            result["embedding.raw_place"] = self._of_places(weights, vector)
        return self._with_projection(result, weights, vector)

    def _of_places(self, weights: Tensor, vector: Tensor) -> Sensitivity:
        topology = self._embedding.topology
        parts = []
        for i, column in enumerate(topology.simplices):
            first = len(topology.parents) + PLANE * i
            tangents = topology.indicators(self._x, column).mT * self._rates[:, column, None]
            tangents = tangents[:, None].expand(-1, PLANE, -1, -1)
            parts.append(self._along(slice(first, first + PLANE), tangents, weights, vector)[1])
        return Sensitivity(*(torch.cat(each, 2).flatten(1, 2) for each in zip(*parts, strict=True)))
