"""A separable correlation matrix with its derivatives by the raw parameters, written out.

Each parameter moves one feature only, so all the derivatives together cost a few passes over each feature's pairs.
"""

from typing import NamedTuple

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
    """For a kernel with log lengthscales, and with a warp or a learnt projection but not both.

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
            own = within(values, "hidden")
            coordinate = kernel.hidden.evaluate(own, x)
            self._by_hidden = kernel.hidden.derivatives(own, x, coordinate)
            self._features = torch.cat([self._features, coordinate], 1)
        self._share = separable.shares(kernel, values)
        self.matrix = products.gram(family, self._features, self._share)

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
        return result | self._of_hidden(weights, vector)

    def _of_hidden(self, weights: Tensor, vector: Tensor) -> dict[str, Sensitivity]:
        if not self._by_hidden:
            return {}
        tangents = torch.cat(list(self._by_hidden.values()), 1)
        along = self._along(slice(-1, None), tangents[:, None], weights, vector)[1]
        sizes = [each.shape[1] for each in self._by_hidden.values()]
        parts = map(Sensitivity, *(each[:, 0].split(sizes, 1) for each in along))
        return dict(zip((f"hidden.{name}" for name in self._by_hidden), parts, strict=True))

    def _along(
        self, features: slice, tangents: Tensor, weights: Tensor, vector: Tensor
    ) -> tuple[products.Derivatives, Sensitivity]:
        """The effects of moving f features, each along T `tangents`, [K, f, T, n]. The size is then [f, T].

        R[a, b] depends on the difference of the two points, so a tangent t changes it by G[a, b] (t[a] − t[b]).
        """
        share = None if self._share is None else self._share[:, features]
        vectors = torch.nn.functional.pad(tangents, (0, 0, 1, 0), value=1.0) * vector[:, None, None]
        found = products.derivatives(self._family, self._features[:, features], share, self.matrix, weights, vectors)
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
        self._features = separable.features(kernel, values, warped(kernel, values, x))
        topology = self._embedding.topology
        self._inputs = self._features[:, : len(self._embedding.parents), None]
        if hasattr(kernel, "warp"):
            by_warp = kernel.warp.with_derivatives(within(values, "warp"), x)[:, :, 1:] * self._rates[..., None]
            others = self._inputs.shape[1] - len(topology.lines)
            by_warp = torch.nn.functional.pad(by_warp[:, topology.lines], (0, 0, 0, 0, 0, others))
            self._inputs = torch.cat([self._inputs, by_warp], 2)
        self._by_hidden = {}
        if hasattr(kernel, "hidden"):
            own = within(values, "hidden")
            self._by_hidden = kernel.hidden.derivatives(own, topology.spread(x), self._features[:, -1:])
        self._share = separable.shares(kernel, values)
        self.matrix = products.gram(family, self._features, self._share)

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
        return result | self._of_hidden(weights, vector)

    def _of_places(self, weights: Tensor, vector: Tensor) -> Sensitivity:
        topology = self._embedding.topology
        parts = []
        for i, column in enumerate(topology.simplices):
            first = len(topology.parents) + PLANE * i
            tangents = topology.indicators(self._x, column).mT * self._rates[:, column, None]
            tangents = tangents[:, None].expand(-1, PLANE, -1, -1)
            parts.append(self._along(slice(first, first + PLANE), tangents, weights, vector)[1])
        return Sensitivity(*(torch.cat(each, 2).flatten(1, 2) for each in zip(*parts, strict=True)))
