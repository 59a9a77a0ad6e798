"""Each candidate's evidence and predictions, from which any weights and widths follow without another fit."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.tuning.cases import TEST_POINTS, Case
from torchshp.inference.fit.curvature import spread_of
from torchshp.inference.fit.search import Effort
from torchshp.inference.predict.discrepancy import Discrepancy
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.auto import weights, width
from torchshp.models.auto.candidates import burden
from torchshp.models.auto.design import Design
from torchshp.models.auto.policy import Policy
from torchshp.models.average import effort_for
from torchshp.models.bridge.binding import bind
from torchshp.models.default import unfitted
from torchshp.models.guarded import efforts_of
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import ordered_x, output_variance

MOST_INPUTS = 40
_DRAWS = 4
_FULL_GROUP = 60


class Records(NamedTuple):
    """A row for each fit. Predictions are on the working scale, at m points, by C candidates."""

    y: Tensor  # [B, m], in the user's units
    code: Tensor  # [B], of the transform
    learnt: Tensor  # [B, 7]
    size: Tensor  # These five are the design's.
    levels: Tensor
    inputs: Tensor
    gaps: Tensor
    joint_variation: Tensor
    discrepancy: Tensor  # [B, 1 + d, m]: the variance of each term, if its share is 1
    columns: Tensor  # [B], d
    burden: Tensor  # [B, C]
    beyond: Tensor  # [B, m]: the squared distance beyond the runs
    evidence: Tensor  # [B, C]
    excess: Tensor  # [B, C], of precision
    mean: Tensor  # [B, C, m]
    between: Tensor  # [B, C, m]: the variance among a candidate's draws
    within: Tensor  # [B, C, m]: the variance in each draw, which inflation acts on

    @property
    def design(self) -> Design:
        return Design(self.size, self.levels, self.inputs, self.gaps, self.joint_variation)

    def take(self, rows: Tensor) -> "Records":
        return Records(*(each[rows] for each in self))


class Corpus(NamedTuple):
    """The records of many cases, with each row's group and simulator."""

    records: Records
    groups: np.ndarray
    simulators: np.ndarray

    @classmethod
    def of(cls, cases: Sequence[Case], each: Sequence[Records]) -> "Corpus":
        sizes = [len(records.y) for _, records in zip(cases, each, strict=True)]
        labels = np.repeat([(case.group, case.simulator) for case in cases], sizes, axis=0)
        return cls(Records(*map(torch.cat, zip(*each, strict=True))), *labels.T)

    @property
    def importance(self) -> Tensor:
        """[B], with a sum of 1. Groups count equally, but one of few rows counts less, since luck sways it."""
        _, group, counts = np.unique(self.groups, return_inverse=True, return_counts=True)
        weight = torch.tensor(1 / counts.clip(_FULL_GROUP)[group])
        return weight / weight.sum()

    def take(self, rows: np.ndarray) -> "Corpus":
        return Corpus(self.records.take(torch.tensor(rows)), self.groups[rows], self.simulators[rows])


def _quietly(case: Case, policy: Policy) -> Records:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    return record(case, policy)


def collect(chosen: list[Case], policy: Policy, jobs: int, kept: Path | None = None) -> Corpus:
    """Fit every case, unless the file `kept` already holds their records."""
    if kept and kept.exists():
        each = [Records(*tensors) for tensors in torch.load(kept)]
    else:
        with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
            each = list(pool.map(partial(_quietly, policy=policy), chosen))
        if kept:
            torch.save([list(records) for records in each], kept)
    return Corpus.of(chosen, each)


@torch.no_grad()
def record(case: Case, policy: Policy) -> Records:
    model = unfitted(Runs.of(case.x, case.y, transform="auto"), policy=policy)
    runs = model.runs
    points = np.arange(TEST_POINTS) % case.y_test.shape[-1]
    x = runs.fold(case.x_test)[1][0][:, 0, points]
    scale, design = runs.output_scale, Design.of(runs)
    padding = 0, MOST_INPUTS - runs.inputs
    pairs = zip(model.models, efforts_of(runs, len(model.models)), strict=True)
    beyond, *candidates = zip(*(_of_candidate(*pair, x, policy) for pair in pairs), strict=True)
    return Records(
        torch.as_tensor(case.y_test).reshape(len(x), -1)[:, points],
        scale.code,
        x.new_ones(len(x), 7) if scale.learnt is None else scale.learnt,
        *design._replace(levels=torch.nn.functional.pad(design.levels, padding, value=torch.nan)),
        torch.nn.functional.pad(_discrepancy(runs, x), (0, 0, *padding)),
        x.new_full((len(x),), runs.inputs),
        x.new_tensor([burden(each) for each in model.models]).expand(len(x), -1),
        beyond[0],
        *(torch.stack(each, 1) for each in candidates),
    )


def _discrepancy(runs: Runs, x: Tensor) -> Tensor:
    given = ordered_x(runs), runs.flat(runs.merged.mask), output_variance(runs)
    terms = (Discrepancy.of(*given, column) for column in (None, *range(runs.inputs)))
    return torch.stack([replace(term, axes=runs.domain.map(runs.flat).axes).variances(x) for term in terms], 1)


def _of_candidate(model: Process, effort: Effort, x: Tensor, policy: Policy) -> tuple[Tensor, ...]:
    binding = bind(model)
    fit = binding.fit_as_candidate(effort_for(binding, effort), warm_start=False)
    spread = spread_of(fit)
    encoding = binding.encoded.encoding
    model.drawn.parameter_draws.fill_(4 * _DRAWS)
    binding.draw(torch.full((len(x),), _DRAWS), spread)
    _, rise = width.rates_beyond(binding.runs.inputs, policy)
    inflation = VarianceInflation.beyond(fit.problem.observations, x.new_ones(len(x)), 0.0, rise)
    posterior = Posterior([replace(binding.component(), inflation=inflation)], len(x))
    beyond = torch.as_tensor(inflation.square_distance(encoding.encode_points(x).unit))[:, 0]
    evidence = weights.log_evidence(fit, spread, encoding), weights.excess_of(fit, encoding, policy)
    return beyond, *evidence, *posterior.reduce(_parts, x).unbind(-1)


def _parts(mixture: Mixture) -> Tensor:
    mean, between = mixture._replace(square_scale=0 * mixture.square_scale).moments().unbind(-1)
    within = mixture._replace(location=0 * mixture.location).moments()[..., 1]
    return torch.stack([mean, between, within], -1)
