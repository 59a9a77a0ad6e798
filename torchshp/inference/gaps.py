"""What a curve with missing values says of its scores on a field's components.

All is for one member, with each point in its own standard deviations. The components are `loadings`, [r, k], and what
they leave out of a curve has the covariance `residuals.T @ residuals`.
"""

import torch
from torch import Tensor

from torchshp.numerics import linalg

_LONG_GAP = 10.0  # times the variance of a score that a whole curve would leave
_WHITE_SHARE = 0.1  # of the variance left out at each point, since few runs do not show every shape that it can take
_RESOLUTION = 1e-7


def has_long_gap(is_seen: Tensor, loadings: Tensor) -> Tensor:
    """[n]: whether the points that each curve has, [n, k], leave a score far less certain than all the points would.

    Scattered gaps are safely filled in. A long one is an extrapolation, which must not be taken for a result. At most
    half the curves are marked, and none if the others would leave a point with fewer than three values.
    """

    def variances(seen: Tensor) -> Tensor:
        normal = loadings[:, seen] @ loadings[:, seen].T
        return torch.linalg.inv(linalg.add_diagonal(normal, _RESOLUTION**2)).diagonal()

    loadings = torch.nn.functional.normalize(loadings, dim=-1)
    whole = variances(is_seen.any(0))
    ratio = torch.stack([((whole if seen.all() else variances(seen)) / whole).abs().max() for seen in is_seen])
    is_long = (ratio > _LONG_GAP) & (ratio > ratio.median())
    return is_long & (is_seen[~is_long].sum(0) >= 3).all()


def scores_of(curve: Tensor, mean: Tensor, std: Tensor, loadings: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean of the scores, [r], of a centred curve, [k], given their prior `mean` and `std`.

    With it come marks of the scores that can be taken as known, because their error is within what is left out anyway.
    """
    seen = ~curve.isnan()
    left_out = residuals.square().sum(0)
    white = (_WHITE_SHARE * left_out[seen] + _RESOLUTION**2).sqrt()
    design = (torch.cat([std[:, None] * loadings, residuals])[:, seen] / white).T
    q, upper = torch.linalg.qr(torch.cat([design, linalg.identity(design)]))
    root = linalg.invert_lower(upper.T).T[: len(mean)] * std[:, None]
    shift = root @ (((curve - mean @ loadings)[seen] / white) @ q[: len(white)])
    return mean + shift, root.square().sum(-1) * loadings.square().sum(-1) <= left_out.sum()
