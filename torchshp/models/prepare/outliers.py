"""Finding outliers: runs whose outputs no neighbour gives any hint of.

A true feature, however sharp, disturbs the runs around it. So a run is an outlier only if a plain GP of the others
misses it by many times what it misses that run's neighbours by, and no neighbour is off in the same direction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchshp.findings.finding import Finding
from torchshp.inference.fit.fitting import fit
from torchshp.inference.predict.posterior import plug_in
from torchshp.models.average import EFFORT
from torchshp.models.bridge.binding import bind
from torchshp.models.emulator import Emulator
from torchshp.models.gp import GPModel
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import working
from torchshp.numerics.batch import indices
from torchshp.numerics.elementary import TINY

MOST_RUNS_UNASKED = 500
"""Above this many runs the search takes long, and is made only on request."""
_FEWEST_RUNS = 10
_LARGEST_SHARE = 0.15
_ROUNDS = 4
_UNUSUAL = 2.5  # standard deviations, for a run to be tried without
_ERROR_RATIO = 7.0  # times the neighbours' errors
_ERROR_RATIO_ANYWHERE = 50.0  # The same, where the neighbours are themselves hard to predict
_CALM = 3.0  # times the median standardised error
_NEGLIGIBLE = 1e-3  # of the outputs' range
_MEMBERS_SHOWN = 4


class _Errors(NamedTuple):
    """Of each run, [B, n], when it is predicted from the others that are kept."""

    error: Tensor
    std: Tensor


class _Search:
    def __init__(self, runs: Runs) -> None:
        searched = runs.mask.sum(-1) >= _FEWEST_RUNS
        self.members = indices(runs.flat(searched))
        self.runs = changes.take(runs, self.members, runs.flat(runs.mask)[self.members])
        self.x = self.runs.domain.filled(self.runs.x)
        self.y = working(self.runs).y.nan_to_num(0, 0, 0)
        self.mask = self.runs.mask
        self.model = GPModel(**self.runs.arguments())
        self.errors = _Errors(torch.zeros_like(self.y), torch.ones_like(self.y))
        self.features = self.x.clone()  # Each input in lengthscales

    def refit(self, rows: Tensor, suspects: Tensor) -> None:
        """Bring the errors of some members up to date."""
        without = bind(self.model).problem_without(rows, (self.mask & ~suspects)[rows])
        if without is None:
            return
        problem, encoding = without
        result = fit(problem, None, EFFORT)
        posterior = plug_in(result, encoding)
        moments = posterior.by_members(lambda each, x, y: each.held_out(x, y).moments(), self.x[rows], self.y[rows])
        self.errors.error[rows] = (self.y[rows] - moments[..., 0]).nan_to_num(0.0)
        self.errors.std[rows] = moments[..., 1].sqrt().nan_to_num(1.0).clamp_min(TINY)
        metric = problem.structure.metric(result.theta, problem.observations)
        self.features[rows] = encoding.encode_points(self.x[rows]).unit * metric

    def gather(self) -> Tensor:
        """Set aside the least predictable runs, a few at a time, since one outlier can hide another."""
        suspects = torch.zeros_like(self.mask)
        room = (_LARGEST_SHARE * self.mask.sum(-1, keepdim=True)).floor()
        rows = torch.arange(len(self.y), device=self.y.device)
        self.refit(rows, suspects)
        for _ in range(_ROUNDS):
            surprise = (self.errors.error.abs() / self.errors.std).masked_fill(suspects | ~self.mask, 0)
            place = surprise.argsort(dim=-1, descending=True, stable=True).argsort(-1)
            new = (surprise > _UNUSUAL) & (surprise > 0.7 * surprise.amax(-1, keepdim=True))
            new &= place < room - suspects.sum(-1, keepdim=True)
            if not len(rows := indices(new.any(-1))):
                break
            suspects |= new
            self.refit(rows, suspects)
        return suspects

    def confirm(self, suspects: Tensor) -> Tensor:
        """Take back those that are not outliers, until all that are left are."""
        while suspects.any():
            confirmed = suspects & self._are_outliers(suspects)
            changed = (confirmed != suspects).any(-1)
            suspects = confirmed
            if not len(rows := indices(changed & suspects.any(-1))):
                break
            self.refit(rows, suspects)
        return suspects

    def _are_outliers(self, suspects: Tensor) -> Tensor:
        error, std = self.errors
        kept = self.mask & ~suspects
        confirmed = torch.zeros_like(suspects)
        standardised = error / std
        usual = standardised.abs().masked_fill(~kept, torch.nan).nanmedian(-1).values
        outputs = self.y.masked_fill(~kept, torch.nan)
        spread = (outputs - outputs.nanmean(-1, keepdim=True)).abs().nan_to_num(0.0).amax(-1)
        member, run = suspects.nonzero().unbind(-1)
        distance = (self.features[member] - self.features[member, run][:, None]).square().sum(-1)
        near = distance.masked_fill(~kept[member], torch.inf).topk(4, largest=False).indices

        def typical(values: Tensor) -> Tensor:
            return values[member].gather(-1, near).square().mean(-1).sqrt()

        local = typical(error).maximum(std[member, run]).maximum(_NEGLIGIBLE * spread[member])
        ratio = error[member, run].abs() / local
        is_calm = typical(standardised) <= _CALM * usual[member].clamp_min(0.3)
        nearest = distance.masked_fill(~self.mask[member], torch.inf).scatter(-1, run[:, None], torch.inf)
        nearest = nearest.topk(2, largest=False).indices
        share = error[member].gather(-1, nearest) / error[member, run][:, None]
        has_company = (suspects[member].gather(-1, nearest) & (share > 0.1)).any(-1)
        confirmed[member, run] = (ratio > torch.where(is_calm, _ERROR_RATIO, _ERROR_RATIO_ANYWHERE)) & ~has_company
        return confirmed


@torch.inference_mode(False)
@torch.no_grad()
def find(runs: Runs) -> Tensor:
    """[..., n], true for the outliers."""
    if runs.merged is not runs:  # A site is an outlier as a whole.
        return runs.shaped(runs.for_each_run(runs.flat(find(runs.merged))))
    if "outliers" not in runs.cache:
        found = torch.zeros_like(runs.flat(runs.mask))
        if runs.most >= _FEWEST_RUNS:
            search = _Search(runs)
            found[search.members] = search.confirm(search.gather())
        runs.cache["outliers"] = runs.shaped(found)
    return runs.cache["outliers"]


def suspects(runs: Runs) -> Tensor:
    """As `find`, unless the search would take long, or the runs are replicates, which scatter by nature."""
    return find(runs) if runs.most <= MOST_RUNS_UNASKED and runs.merged is runs else torch.zeros_like(runs.mask)


def name_runs(marks: Tensor) -> str:
    """As in "the runs at index 3 and at index 7"."""
    places = [f"at index {run}" for run in indices(marks).tolist()]
    listed = " and ".join(filter(None, [", ".join(places[:-1]), places[-1]]))
    return f"the run{'s' * (len(places) > 1)} {listed}"


def remarks(model: Emulator) -> list[str]:
    """Sentences on the outliers of the first members."""
    runs = model.runs
    first = torch.arange(min(runs.members, _MEMBERS_SHOWN), device=runs.x.device)
    mask = runs.flat(runs.mask)[first]
    can_search = _FEWEST_RUNS <= mask.sum(-1).max() <= MOST_RUNS_UNASKED and runs.merged is runs
    found = find(changes.take(runs, first, mask)) if can_search else torch.zeros_like(mask)
    sentences = []
    for member, (aside, held) in enumerate(zip(runs.flat(model.outliers), found, strict=False)):
        label = f"Member {runs.member_index(member)}: " if runs.batch_shape else ""
        if aside.any():
            sentences.append(f"{label}Set aside as outliers: {name_runs(aside)}.")
        elif held.any():
            sentences.append(label + str(Finding("outliers", runs=indices(held).tolist())))
    return sentences
