"""How well a policy would have done on the records, and the search for the best one."""

from collections.abc import Collection
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.tuning.records import Corpus, Records
from torchshp.inference.predict.mapped import OutputMap
from torchshp.models.auto import weights, width
from torchshp.models.auto.policy import Policy
from torchshp.numerics.scoring import normal_crps
from torchshp.space.outputs import OutputScale

SIGNED = ("log_inflation", "inflation_alone", "inflation_scarce")
POSITIVE = (
    *("least_gain", "sharpness", "levels_needed", "burden_penalty", "discount"),
    *("unexplored_share", "wide_gaps", "between_levels_share"),
)
TUNED = SIGNED + POSITIVE
_NODES, _WEIGHTS = map(torch.tensor, np.polynomial.hermite_e.hermegauss(7))
_SHORTFALL = 25.0  # The cost in log CRPS of each squared unit by which a fit's coverage falls short of 95%
_SHRINKAGE = 1e-3


class Outcome(NamedTuple):
    """[B]."""

    crps: Tensor  # the normal one, over the outputs' standard deviation
    rmse: Tensor
    coverage: Tensor
    smooth_coverage: Tensor  # the same with a soft edge, so that it has a gradient

    @property
    def loss(self) -> Tensor:
        return self.crps.log() + _SHORTFALL * (0.95 - self.smooth_coverage).clamp_min(0).square()


def working_moments(records: Records, policy: Policy) -> tuple[Tensor, Tensor]:
    """Those of `emulate`'s prediction, by its own rules for the weights and the width."""
    odds = weights.log_prior(records.burden, records.design, policy)
    evidence = weights.useful_evidence(records.evidence, records.excess, policy)
    weight = weights.normalised(odds + weights.gain(records.design, policy)[:, None] * evidence)
    growth = 1 + width.rates_beyond(records.columns, policy)[0][:, None] * records.beyond
    factor = width.inflation(weight, records.design, policy)[:, None] * growth
    mean = (weight[:, None] @ records.mean)[:, 0]
    between = (weight[:, None] @ (records.between + (records.mean - mean[:, None]).square()))[:, 0]
    added = (width.discrepancy_shares(records.design, policy)[:, None] @ records.discrepancy)[:, 0]
    return mean, between + factor.square() * (weight[:, None] @ records.within)[:, 0] + added


def outcome(records: Records, mean: Tensor, variance: Tensor) -> Outcome:
    unlimited = torch.full_like(records.size, torch.inf)
    scale = OutputScale(records.code, -unlimited, unlimited, records.learnt)
    std = variance.clamp_min(1e-40).sqrt()
    top = scale.to_working(records.learnt[:, :2].sum(-1))
    floor, ceiling = (end[..., None] for end in OutputMap(scale, top).counted_range(mean))
    values = scale.to_output((mean[..., None] + std[..., None] * _NODES).clamp(floor, ceiling))
    centre = values @ _WEIGHTS / _WEIGHTS.sum()
    spread = (values - centre[..., None]).square() @ _WEIGHTS / _WEIGHTS.sum()
    spread = spread + 1e-24 * records.y.var(-1, keepdim=True)
    excess = (
        ((scale.to_working(records.y).nan_to_num(0, 1e30, -1e30) - mean).abs() / (1.96 * std)).clamp(1e-9, 1e9).log()
    )
    return Outcome(
        normal_crps(records.y, centre, spread).mean(-1) / records.y.std(-1),
        (records.y - centre).square().mean(-1).sqrt() / records.y.std(-1),
        (excess < 0).double().mean(-1),
        (-12 * excess).sigmoid().mean(-1),
    )


def evaluate(records: Records, policy: Policy) -> Outcome:
    return outcome(records, *working_moments(records, policy))


def tune(corpus: Corpus, start: Policy, held: Collection[str] = (), steps: int = 25) -> Policy:
    """Minimise the weighted loss over the constants that need no refit, except those that are `held`."""
    names = [name for name in TUNED if name not in held]
    first = asdict(start)
    shift = torch.zeros(len(names), dtype=torch.float64, requires_grad=True)

    def moved(by: Tensor) -> dict[str, Tensor]:
        pairs = zip(names, by, strict=True)
        return {name: first[name] + each if name in SIGNED else first[name] * each.exp() for name, each in pairs}

    def closure() -> Tensor:
        search.zero_grad()
        loss = evaluate(corpus.records, replace(start, **moved(shift))).loss @ corpus.importance
        loss = loss + _SHRINKAGE * shift.square().sum()
        loss.backward()
        return loss

    search = torch.optim.LBFGS([shift], max_iter=steps, line_search_fn="strong_wolfe")
    search.step(closure)
    return replace(start, **{name: float(f"{value:.2g}") for name, value in moved(shift.detach()).items()})


def left_out(corpus: Corpus, start: Policy, folds: int) -> Outcome:
    """Each row's outcome under a policy that was tuned without its simulator."""
    fold = np.unique(corpus.simulators, return_inverse=True)[1] % folds
    each = [torch.stack(evaluate(corpus.records, tune(corpus.take(fold != k), start))) for k in range(folds)]
    return Outcome(*torch.stack(each).take_along_dim(torch.tensor(fold)[None, None], 0)[0])
