"""The geometry of Vecchia's approximation: the order of the runs, and whom each conditions on."""

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchshp.numerics import memory


def maximin_order(x: np.ndarray) -> np.ndarray:
    """Each point as far as can be from those before it, from the one nearest the centre.

    A new point can only shorten the gaps within its own gap, the widest, so a tree finds all that need updating.
    """
    tree, order = cKDTree(x), np.empty(len(x), dtype=np.int64)
    order[0] = np.square(x - x.mean(0)).sum(-1).argmin()
    gap = np.linalg.norm(x - x[order[0]], axis=-1)
    gap[order[0]] = -1
    for step in range(1, len(x)):
        order[step] = chosen = gap.argmax()
        near = np.asarray(tree.query_ball_point(x[chosen], gap[chosen], return_sorted=False))
        gap[near] = np.minimum(gap[near], np.linalg.norm(x[near] - x[chosen], axis=-1))
        gap[chosen] = -1
    return order


def earlier(x: Tensor, active: Tensor, count: int) -> Tensor:
    """[B, n, count + 1]: each run's nearest predecessors in maximin order, −1 where there are too few, then itself."""
    sets = torch.full((*active.shape, count + 1), -1, device=x.device)
    for member, (points, counts) in enumerate(zip(x, active, strict=True)):
        runs = counts.nonzero()[:, 0]
        order = runs[torch.as_tensor(maximin_order(points[runs].cpu().numpy()), device=x.device)]
        ordered, rank = points[order], torch.arange(len(order), device=x.device)
        for rows in memory.pieces(len(order), memory.capacity(3 * len(order), cache=2**22, device=x.device)):
            distance = torch.cdist(ordered[rows], ordered[: rows.stop]).masked_fill_(
                rank[: rows.stop] >= rank[rows, None], torch.inf
            )
            gaps, found = distance.topk(min(count, rows.stop), largest=False)
            sets[member, order[rows], : found.shape[1]] = order[found].masked_fill(gaps.isinf(), -1)
        sets[member, order, -1] = order
    return sets


def nearest(new: Tensor, x: Tensor, active: Tensor, count: int) -> Tensor:
    """[K, M, count]: the runs nearest to each new point, or −1 where there are too few."""
    gaps, found = (
        torch.cdist(new, x).masked_fill_(active[:, None] == 0, torch.inf).topk(min(count, x.shape[1]), largest=False)
    )
    return found.masked_fill(gaps.isinf(), -1)
