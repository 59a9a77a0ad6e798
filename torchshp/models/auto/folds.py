"""The folds on which an average tries its structures, for the members whose evidence is in doubt."""

import numpy as np
import torch
from torch import Tensor

from torchshp.inference.fit.search import Effort
from torchshp.models.auto.refits import refitted_crps
from torchshp.models.bridge.binding import Binding
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import working
from torchshp.numerics.elementary import TINY
from torchshp.space import geometry

_FOLDS = 5


class FoldsOfMembers:
    """The folds of some of a batch's `members`, as one flat batch."""

    def __init__(self, runs: Runs, members: Tensor, seed: int) -> None:
        x = runs.flat(runs.domain.transform(runs.x))[members]
        mask = runs.flat(runs.mask)[members]
        folds = geometry.folds_of_each(x.cpu().numpy(), mask.cpu().numpy(), _FOLDS, seed, list(runs.domain.stepped))
        counts = torch.tensor([len(each.removed) for each in folds], device=x.device)
        self._count = len(members)
        self._owner = torch.repeat_interleave(counts)
        self._parent = members[self._owner]
        removed = np.concatenate([each.removed for each in folds])
        predicted = np.concatenate([each.fold == np.arange(len(each.removed))[:, None] for each in folds])
        self._kept = mask[self._owner] & ~torch.as_tensor(removed, device=x.device)
        self._predicted = mask[self._owner] & torch.as_tensor(predicted, device=x.device)
        if runs.response.limits is not None:  # A censored run has no value to score.
            self._predicted &= runs.output_scale.side(runs.flat(runs.y))[self._parent] == 0

    def crps(self, binding: Binding, effort: Effort) -> Tensor:
        """[members]: the total held-out CRPS of a structure. A fold that it cannot fit counts as no prediction."""
        whole = binding.runs.merged
        x = whole.flat(whole.domain.filled(whole.x))[self._parent]
        y = working(whole).y[self._parent].nan_to_num(0, 0, 0)
        blind = binding.encoded.encoding.take(self._parent).decode_deviations(torch.ones_like(y))
        crps = blind
        if fold := binding.problem_without(self._parent, self._kept):
            problem, encoding = fold
            problem.is_small_sample = torch.ones_like(self._parent, dtype=torch.bool)
            crps = refitted_crps(
                problem,
                encoding,
                effort,
                x,
                y,
                None if whole.noise.sites is None else whole.flat(whole.noise.sites)[self._parent, 1],
            )
            crps = torch.where(crps.isfinite(), crps, blind)
        # Errors at the level of rounding do not tell structures apart.
        total = crps.maximum(1e-12 * blind).masked_fill(~self._predicted, 0).sum(-1)
        return total.new_zeros(self._count).index_add_(0, self._owner, total).clamp_min(TINY)
