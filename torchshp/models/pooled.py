"""What `emulate` returns where other runs inform the wanted ones: those of a cheaper level, or of a related output."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.predict.mapped import MappedMixture
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import Component, Posterior
from torchshp.models.auto import pooling, width
from torchshp.models.auto.policy import Policy
from torchshp.models.auto.sources import KINDS, Sources
from torchshp.models.average import USUAL_DRAWS, AverageModel, ComponentOf, posterior_of, summary_rows_of
from torchshp.models.bridge.assembly import assemble
from torchshp.models.bridge.binding import Binding
from torchshp.models.emulator import Emulator
from torchshp.models.gp import GPModel
from torchshp.models.guarded import GuardedAverage, inflated_components, of_candidates
from torchshp.models.prepare import outliers as outlying
from torchshp.models.prepare.preparation import prepare
from torchshp.models.results import summary
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.models.results.report import FitReport, FitWarning
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import ordered_mask, working
from torchshp.models.runs.noise import Noise
from torchshp.models.saving import runs as saved_runs
from torchshp.models.saving.archive import Archive, registered

_FEWEST_ALONE = 4  # With fewer runs, a model of them alone is no check on anything.


@registered
class PooledAverage(AverageModel):
    """The average of two of `emulate`'s averages, weighted by how well they predict the wanted runs held out.

    Attributes:
        pooled: That of all the runs, stacked, with their source as one more input.
        alone: That of the wanted runs alone, or None if they are too few.
        share: [...], the weight of the first.
        widening: [...], the factor on its spreads.
    """

    kind = "PooledAverage"
    pooled: GuardedAverage
    alone: GuardedAverage | None
    share: Tensor
    widening: Tensor
    set_aside: Tensor

    @torch.inference_mode(False)
    def __init__(self, runs: Runs, sources: Sources, pooled: GuardedAverage, alone: GuardedAverage | None) -> None:
        Emulator.__init__(self)
        self.given = runs
        self.pooled = pooled
        self.alone = alone
        self._options = {"sources": sources.kind}
        for name, tensor in sources.tensors().items():
            self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))
        self.register_buffer("share", runs.y.new_ones(runs.batch_shape))
        self.register_buffer("widening", runs.y.new_ones(runs.batch_shape))
        self.register_buffer("set_aside", torch.zeros_like(runs.mask))

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def of(cls, given: Runs, sources: Sources, policy: Policy, **choices: Any) -> Self:
        """Unfitted, for runs whose scales are still to be chosen. `choices` go to every candidate model."""
        with _quietly():
            sources, runs = sources.aligned(given, policy)
        runs = prepare(runs, GPModel, policy)
        pooled = of_candidates(sources.stacked(runs)[0], policy, **choices)
        return cls(runs, sources, pooled, _alone(runs, sources, pooled))

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self.given

    @property
    def sources(self) -> Sources:
        kind = KINDS[self._options["sources"]]
        return kind(**{each.name: self.get_buffer(each.name) for each in fields(kind)})

    @property
    def _parts(self) -> list[tuple[GuardedAverage, Tensor]]:
        return [(self.pooled, self.share)] + ([] if self.alone is None else [(self.alone, 1 - self.share)])

    @property
    def models(self) -> torch.nn.ModuleList:  # type: ignore[override]
        return torch.nn.ModuleList(model for part, _ in self._parts for model in part.models)

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        return torch.cat([part.weights * share[..., None] for part, share in self._parts], -1)

    @property
    def policy(self) -> Policy:
        return self.pooled.policy

    @property
    def usable(self) -> Tensor:
        return self.pooled.usable

    @property
    def outliers(self) -> Tensor:
        return self.set_aside

    @property
    def lengthscale(self) -> Tensor:
        return self.pooled.lengthscale[..., : self.runs.inputs]

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, *, warm_start: bool = False, parameter_draws: int = USUAL_DRAWS) -> FitReport:
        """Fit both averages and weigh them. The report is the pooled one's."""
        report = self.pooled.fit(warm_start=warm_start, parameter_draws=parameter_draws)
        is_warm = warm_start and self.alone is not None
        self.alone = self.alone or _alone(self.runs, self.sources, self.pooled)
        if self.alone is not None:
            with _quietly():
                self.alone.fit(warm_start=is_warm, parameter_draws=parameter_draws)
        runs = self.runs
        z = runs.output_scale.to_working(runs.flat(runs.y))
        held_out = [mixture.moments() for mixture in self._held_out(Binding.component, 1.0)]
        is_wanted = runs.flat(runs.mask & runs.domain.is_last_level(runs.x))
        self.share, self.widening = map(runs.shaped, pooling.weigh(z, is_wanted, self.policy, *held_out))
        self._cached = None
        return report

    # Predictions

    def _components(self, component_of: ComponentOf) -> list[list[Component]]:
        """Those of each part, which take the user's points, with weights that sum to 1 in each."""
        runs, sources = self.runs, self.sources
        pooled = inflated_components(self.pooled, component_of, runs.flat(self.widening))
        parts = [[replace(each, encoding=sources.pooled_view(each.encoding, runs)) for each in pooled]]
        if self.alone is not None and (self.share < 1).any():
            alone = inflated_components(self.alone, component_of)
            parts.append([replace(each, encoding=sources.alone_view(each.encoding, runs)) for each in alone])
        return parts

    def _posterior_from(self, component_of: ComponentOf) -> Posterior:
        runs, parts = self.runs, self._components(component_of)
        shares = [runs.flat(share) for _, share in self._parts]
        components = [each.weighted(share) for part, share in zip(parts, shares, strict=False) for each in part]
        if runs.domain.fidelity is None:
            return assemble(components, runs, self._discrepancy())
        # The levels' noise and their outputs' variance are those of the aligned runs.
        terms = self._discrepancy()
        pooled = assemble(parts[0], self.pooled.runs, terms).working if len(parts) > 1 else None
        return assemble(components, self.pooled.runs, terms, self.sources.levels(runs, pooled))

    def _discrepancy(self) -> list[Any]:
        """What the design of each part cannot show, in proportion to its share."""
        runs = self.runs
        stacked = self.pooled.runs
        if stacked.inputs > runs.inputs:
            sites, places = stacked.merged, runs.shaped(ordered_mask(stacked))
            stacked = runs.replace(x=sites.x[..., :-1], y=sites.y, mask=places, noise=Noise())
        shares = self.pooled.discrepancy[..., : 1 + runs.inputs]
        if runs.domain.fidelity is not None or self.alone is None:
            return width.discrepancy(stacked, runs.flat(shares))
        own = (1 - self.share[..., None]) * self.alone.discrepancy
        return width.discrepancy(stacked, runs.flat(self.share[..., None] * shares)) + width.discrepancy(
            runs, runs.flat(own)
        )

    def _held_out(self, component_of: ComponentOf, widening: Tensor | float) -> Iterator[Mixture]:
        """Each part's mixture for each run, on the working scale. That of the runs alone is only of the wanted ones."""
        runs = self.runs
        yield _held_out(self.pooled, component_of, widening).take_points(runs.flat(self.sources.stacked(runs)[1]))
        if self.alone is not None:
            yield _held_out(self.alone, component_of, 1.0).take_points(runs.flat(self.sources.wanted(runs)[1]))

    def leave_one_out(self, *, differentiable: bool = False) -> PointwisePrediction:
        """As for any model. A run leaves together with those of the other sources at its inputs."""
        runs = self.runs
        x = runs.flat(runs.domain.filled(runs.x))
        is_tracked = data.require_flag(differentiable, "differentiable") and torch.is_grad_enabled()
        with torch.set_grad_enabled(is_tracked):
            parts = list(
                self._held_out(Binding.tracked_component if is_tracked else Binding.component, runs.flat(self.widening))
            )
            share = runs.flat(self.share[..., None].where(runs.domain.is_last_level(runs.x), 1))[:, None]
            mixture = pooling.joined(parts, [share, 1 - share])
            if (levels := self.sources.levels(runs, None)) is not None:
                mixture = levels.restored(mixture, x)
            if not runs.mask.all():
                usual = self._tracked_posterior(runs, True, is_tracked).working
                mixture = pooling.with_masked(mixture, usual.reduce(Mixture.moments, x), runs.flat(runs.mask))
        output = self._posterior().output
        return PointwisePrediction.of(mixture if output is None else MappedMixture(mixture, output), self.batch_shape)

    # Other models of the same form

    @torch.inference_mode(False)
    def subset(self, mask: ArrayLike | None = None) -> Self:
        runs = Runs.of(**changes.subset(self.runs, mask))
        kept = torch.ones_like(self.mask) if mask is None else data.as_mask(mask, self.mask.shape[-1], self.x.device)
        return self._unfitted(runs, self.sources.changed(self.runs, runs, kept))

    def _unfitted(self, runs: Runs, sources: Sources) -> Self:
        model = self.of(runs, sources, self.policy, **_choices(self.pooled))
        model.set_aside[..., : self.mask.shape[-1]] = self.set_aside
        return model

    def _every_runs(self) -> list[Runs]:
        return [self.runs]

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        runs = Runs.of(**change(self.runs))
        sources = self.sources.changed(self.runs, runs)
        if not fitted:
            return self._unfitted(runs, sources)
        runs = prepare(runs, GPModel, self.policy)
        pooled = self.pooled._derive(lambda _: sources.stacked(runs)[0].arguments(), fitted=True)  # noqa: SLF001
        with _quietly():
            alone = self.alone and self.alone._derive(lambda _: sources.wanted(runs)[0].arguments(), fitted=True)  # noqa: SLF001
        model = type(self)(runs, sources, pooled, alone)
        model.share.copy_(self.share)
        model.widening.copy_(self.widening)
        model.set_aside[..., : self.mask.shape[-1]] = self.set_aside
        return model

    def _of_members(self, members: Tensor) -> Self:
        runs = Runs.of(**changes.of_members(self.runs, members))
        pooled = self.pooled._of_members(members)  # noqa: SLF001
        has_enough = _has_enough(runs)
        with _quietly():
            alone = self.alone._of_members(members) if self.alone and has_enough else None  # noqa: SLF001
        model = type(self)(runs, self.sources.map(lambda tensor: self.runs.flat(tensor)[members]), pooled, alone)
        for name, tensor in self.named_buffers(recurse=False):
            model.get_buffer(name).copy_(self.runs.flat(tensor)[members])
        return model

    def _describe(self, saved: Archive) -> dict[str, Any]:
        saved.put(self.named_buffers(recurse=False), "own.")
        parts = {name: saved.add(part, f"{name}.") for name in ("pooled", "alone") if (part := getattr(self, name))}
        return saved_runs.describe(self.runs, saved) | {"options": self._options, "models": parts}

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: Archive) -> Self:
        with _quietly():
            parts = {name: saved.restore(each, f"{name}.") for name, each in description["models"].items()}
        tensors, kind = saved.get("own."), KINDS[description["options"]["sources"]]
        sources = kind(**{each.name: tensors[each.name] for each in fields(kind)})
        model = cls(Runs.of(**saved_runs.restore(description, saved)), sources, parts["pooled"], parts.get("alone"))
        for name, buffer in model.named_buffers(recurse=False):
            buffer.copy_(tensors[name])
        return model

    def _summary_rows(self) -> list[summary.Row]:
        runs, rows = self.runs, []
        for label, (part, share) in zip(("pooled", "alone"), self._parts, strict=False):
            for row in summary_rows_of(part):
                lengths = row.lengthscale[:, : runs.inputs]
                if lengths.shape[1] < runs.inputs:
                    column = runs.domain.fidelity
                    lengths = torch.cat([lengths[:, :column], lengths[:, :1] + torch.inf, lengths[:, column:]], -1)
                rows.append(
                    row._replace(name=f"{label}: {row.name}", weight=row.weight * runs.flat(share), lengthscale=lengths)
                )
        return rows

    def summary(self) -> str:
        return "\n\n".join(
            [Emulator.summary(self), *self.sources.remarks(self.runs, self.share), *outlying.remarks(self)]
        )


@posterior_of.register
def _(model: PooledAverage, component_of: ComponentOf = Binding.component) -> Posterior:
    return model._posterior_from(component_of)  # noqa: SLF001 (of this module's own class)


def _choices(model: GuardedAverage) -> dict[str, Any]:
    return {name: model.models[0].options[name] for name in ("neighbours", "seed")}  # type: ignore[index]


def _has_enough(runs: Runs) -> bool:
    return bool((runs.mask & runs.domain.is_last_level(runs.x)).sum(-1).max() >= _FEWEST_ALONE) and (
        runs.inputs > (runs.domain.fidelity is not None)
    )


def _alone(runs: Runs, sources: Sources, pooled: GuardedAverage) -> GuardedAverage | None:
    if not _has_enough(runs):
        return None
    with _quietly():
        return of_candidates(sources.wanted(runs)[0], pooled.policy, **_choices(pooled))


@contextmanager
def _quietly() -> Iterator[None]:
    """Where the wanted runs cannot be fitted alone nothing is lost: the pooled average takes all the weight."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def _held_out(model: GuardedAverage, component_of: ComponentOf, widening: Tensor | float) -> Mixture:
    """For each of its runs, on the working scale."""
    runs, sites = model.runs, model.runs.merged
    terms = width.discrepancy(runs, runs.flat(model.discrepancy))
    posterior = assemble(inflated_components(model, component_of, widening), runs, terms).working.with_noise
    x, y = sites.flat(sites.domain.filled(sites.x)), working(sites).y.nan_to_num(0, 0, 0)
    stacked = posterior.by_members(
        lambda each, x, y: torch.stack(torch.broadcast_tensors(*each.held_out(x, y)), -1), x, y
    )
    site = runs.for_each_run(torch.arange(y.shape[1], device=y.device).expand(y.shape))
    weight, location, square_scale, df = stacked.unbind(-1)
    return Mixture(weight, location, square_scale, df[..., :1]).take_points(site)
