"""From a model's weighted draws to its posterior, with the runs' units and the uncertainty of unrun levels."""

from collections.abc import Sequence

import torch

from torchshp.inference.fit.noise import LogNoise
from torchshp.inference.predict.discrepancy import Term, UnrunLevels, VaryingNoise
from torchshp.inference.predict.levels import Levels
from torchshp.inference.predict.mapped import OutputMap
from torchshp.inference.predict.posterior import Component, Posterior
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import output_variance, working
from torchshp.space import categories
from torchshp.space.kinds import SampledCategory

_UNRUN = 2.0  # times the outputs' variance: that of the difference between two unrelated runs


def assemble(
    components: Sequence[Component], runs: Runs, discrepancy: Sequence[Term] = (), levels: Levels | None = None
) -> Posterior:
    sites = runs.merged
    terms = [*discrepancy, *_unrun_levels(sites)]
    return Posterior(components, runs.members, terms, _output_map(sites), varying_noise(runs), levels=levels)


def varying_noise(runs: Runs) -> VaryingNoise | None:
    if not runs.noise.varies:
        return None
    log_noise = LogNoise(**runs.noise.map(runs.flat).log_variance)  # type: ignore[attr-defined]
    return VaryingNoise(log_noise, runs.domain.encoding(), output_variance(runs))


def _unrun_levels(runs: Runs) -> list[UnrunLevels]:
    """A term for each category with a level that has no run, or only one to hold out."""
    terms = []
    mask = runs.flat(runs.mask)
    for column, kind in categories.among(runs.domain.kinds).items():
        positions = torch.arange(len(kind.levels) + isinstance(kind, SampledCategory), device=mask.device)
        counts = ((runs.flat(runs.x)[..., column, None] == positions) & mask[..., None]).sum(1)
        if (counts <= 1).any():
            terms.append(UnrunLevels(column, counts, _UNRUN * output_variance(runs)))
    return terms


def _output_map(runs: Runs) -> OutputMap | None:
    if not runs.is_mapped:
        return None
    top = working(runs).y.masked_fill(~runs.flat(runs.mask), -torch.inf).amax(-1)
    return OutputMap(runs.output_scale, top)
