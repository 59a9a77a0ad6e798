"""Each draw's joint moments at new points, and with fixed points that are asked about again and again."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.predict.ensemble import Anchors, Ensemble
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.results.prediction import tie
from torchshp.models.runs import Runs
from torchshp.numerics import memory


class Joint(NamedTuple):
    mean: Tensor  # [..., D, m]
    covariance: Tensor  # [..., D, m, m]
    with_anchors: Tensor | None = None  # [..., D, m, a]

    @classmethod
    def in_turn(cls, draws: Any, anchors: Tensor | None, x: Tensor) -> Self:
        """From anything that has the `moments` and the `covariance` of `Draws`."""
        return cls(draws.moments(x)[0], draws.covariance(x), None if anchors is None else draws.covariance(x, anchors))


class AnchoredDraws:
    """The same from one pass over the points. The anchors' leading dimensions are at most those of the batch."""

    def __init__(self, posterior: Posterior, runs: Runs, anchors: Tensor | None) -> None:
        self._posterior = posterior
        self._runs = runs
        self._points = None if anchors is None else runs.fold(anchors, name="anchors")[1][0]
        self._anchors: dict[tuple[int, int], Anchors] = {}

    def _of_group(self, members: slice, ensemble: Ensemble) -> Anchors | None:
        key = members.start, members.stop
        if self._points is not None and key not in self._anchors:
            with torch.inference_mode(False), torch.no_grad():
                self._anchors[key] = ensemble.anchor(self._points[members])
        return self._anchors.get(key)

    def __call__(self, x: Tensor) -> Joint:
        posterior = self._posterior
        folding, (points,) = self._runs.fold(x, name="x")
        size = points.shape[:3].numel() * points.shape[2] * posterior.weight.shape[-1]
        memory.require(3 * size, x.device, "The draws' covariance", "Use fewer points or fewer draws.")
        groups = [each.joint(points[members], self._of_group(members, each)) for members, each in posterior.ensembles()]
        found = [
            (parts[0] if len(parts) == 1 else torch.cat(parts)).transpose(1, 2) for parts in zip(*groups, strict=True)
        ]
        found[1] = tie(found[1], posterior.first_occurrences(points), -2, -1)
        if self._points is not None and (same := posterior.is_same_value(points, self._points)).any():
            nugget = found[1].diagonal(dim1=-2, dim2=-1)[..., None] - found[2]  # It is shared with such an anchor.
            found[2] = found[2] + nugget.detach() * same[:, :, None]
        return Joint(*map(folding.unfold, found))
