"""Where the runs are: a run in the middle of them, and which points are far from them all."""

import torch
from torch import Tensor

from torchshp.analysis.inputs import unit_points
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits

_MOST_SITES = 2_000
_LEAST_REACH = 0.15  # of an input's range
_MUCH = 0.25


class Ground:
    """For a model with no batch. A point is far if it is further from every run than nearly all runs are from the next.

    Attributes:
        centre: [d], the run with the least total distance to the others.
    """

    def __init__(self, model: Surrogate) -> None:
        self._domain = Traits(model).domain
        sites = model.x[model.mask].unique(dim=0)
        sites = sites[torch.randperm(len(sites), generator=torch.Generator().manual_seed(0))[:_MOST_SITES]]
        self._sites = self._placed(sites)
        distances = torch.cdist(self._sites, self._sites)
        self.centre = sites[distances.sum(-1).argmin()]
        gaps = distances.fill_diagonal_(torch.inf).amin(-1)
        self._reach = max(_LEAST_REACH, 1.25 * float(gaps.nan_to_num(posinf=0).quantile(0.9)))

    def _placed(self, x: Tensor) -> Tensor:
        return self._domain.spread(x[None])[0]

    def is_far(self, x: Tensor) -> Tensor:
        """[m], for points [m, d]."""
        return torch.cat(
            [torch.cdist(part, self._sites).amin(-1) > self._reach for part in self._placed(x).split(4096)]
        )

    def is_far_point(self, x: Tensor) -> Tensor:
        """The same for one point [d], in arithmetic that can be exported."""
        return (self._placed(x[None]) - self._sites).square().sum(-1).amin(-1) > self._reach**2

    def remark_on_gaps(self, bounds: object = None) -> str:
        """A sentence if much of the box is far from the runs, and otherwise nothing."""
        domain = self._domain.within(bounds)
        share = float(
            self.is_far(domain.from_unit(unit_points(1024, domain.size, 0, self.centre.device))).double().mean()
        )
        if share < _MUCH:
            return ""
        return f"About {min(share, 0.99):.0%} of the box of the inputs is far from every run."
