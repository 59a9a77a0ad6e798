"""Every fitted model as one thing: a weighted set of draws for each member, evaluated in pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchshp import legacy
from torchshp.inference.fit.draws import WeightedDraws, draw
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.fit.theta_draws import ThetaDraws
from torchshp.inference.likelihood.problem import Problem
from torchshp.inference.predict.discrepancy import EnsembleWithDiscrepancy, Term, VaryingNoise
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.inflation import VarianceInflation
from torchshp.inference.predict.kriging import Kriging
from torchshp.inference.predict.levels import Levels
from torchshp.inference.predict.mapped import MappedEnsemble, OutputMap
from torchshp.inference.predict.mixture import LEAST_DF
from torchshp.inference.predict.predictor import Predictor
from torchshp.numerics import memory
from torchshp.numerics.batch import indices, rank_in_group
from torchshp.space.encoding import Encoding

_CACHE = 2**21


@dataclass(frozen=True)
class Component:
    """One candidate model's part of the mixture. Members may have different numbers of draws, or none."""

    problem: Problem
    encoding: Encoding
    draws: WeightedDraws
    inflation: VarianceInflation | None = None
    slot: Tensor | None = None  # [K, S]: each draw's place among its member's, if it is not the next that is free

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.upgrade_fields(state))

    @classmethod
    def of(cls, problem: Problem, encoding: Encoding, draws: WeightedDraws) -> "Component":
        return cls(problem, encoding, draws.separate() if problem.solver.adds_noise else draws)

    def weighted(self, share: Tensor) -> "Component":
        """With each member's weights times `share`, [B], and without the draws that leaves none."""
        share = share[self.draws.member]
        draws = replace(self.draws, weight=self.draws.weight * share[:, None])
        return replace(self, draws=draws.take(indices(share > 0)))

    def of_members(self, members: slice) -> "Component":
        member = self.draws.member
        rows = indices((member >= members.start) & (member < members.stop))
        draws = replace(self.draws.take(rows), member=member[rows] - members.start)
        inflation = None if self.inflation is None else self.inflation.take(members)
        slot = None if self.slot is None else self.slot[rows]
        return Component(self.problem.take(members), self.encoding.take(members), draws, inflation, slot)

    def thinned(self, found: Tensor, slot: Tensor, count: int) -> Iterator["Component"]:
        """The draws at the flat positions `found`, in those slots, with each distinct θ in one row and so one factor.

        Rows have one length, so there is a component for each number of draws that a θ has.
        """
        rows, columns = found // self.draws.weight.shape[1], found % self.draws.weight.shape[1]
        repeats = rows.unique_consecutive(return_counts=True)[1]
        for each in repeats.unique().tolist():
            own = indices(repeats.repeat_interleave(repeats) == each).view(-1, each)
            latent = self.draws.latent[rows[own], columns[own]]
            draws = replace(
                self.draws.take(rows[own[:, 0]]), latent=latent, weight=latent.new_full(own.shape, 1 / count)
            )
            yield replace(self, draws=draws, slot=slot[own])

    @property
    def is_tracked(self) -> bool:
        """Whether autograd is following the runs or θ."""
        return self.problem.observations.is_tracked or self.draws.theta.requires_grad

    def kriging(self, rows: slice, noisy: bool) -> Kriging:
        with torch.set_grad_enabled(self.is_tracked):
            draws = self.draws.take(rows)
            inflation = (
                VarianceInflation(torch.ones_like(draws.nugget))
                if self.inflation is None
                else self.inflation.take(draws.member)
            )
            return Kriging.of(self.problem.take(draws.member), draws, inflation, noisy)

    def degrees_of_freedom(self) -> Tensor:
        """[K]."""
        df = self.problem.observations.df[self.draws.member].clamp_min(LEAST_DF)
        return self.problem.variance.degrees_of_freedom(df)


class Posterior:
    """Gives every draw of every component a slot among its member's D, and never changes afterwards.

    Attributes:
        noisy: Whether it predicts new observations, measurement noise included.
        weight: [B, D].
        df: [B, D].
        floats: [B], roughly the memory that each member's factors take.
        output: The way from the scale of the draws to the user's, if they differ.
        levels: What the cheaper levels of a fidelity need, where the draws alone do not predict them.
    """

    output: OutputMap | None = None
    levels: Levels | None = None
    _noise: VaryingNoise | None = None

    def __init__(
        self,
        components: Sequence[Component],
        members: int,
        discrepancy: Sequence[Term] = (),
        output: OutputMap | None = None,
        noise: VaryingNoise | None = None,
        *,
        noisy: bool = False,
        levels: Levels | None = None,
    ) -> None:
        self.levels = levels
        self.discrepancy = discrepancy
        self.output = output
        self._noise = noise
        self.components = [component for component in components if len(component.draws.member)]
        self.members = members
        self.noisy = noisy and self.has_noise
        self.device = self.components[0].draws.member.device

        used = torch.zeros(members, dtype=torch.long, device=self.device)
        self.floats = torch.zeros_like(used)
        self._slots = []
        for component in self.components:
            member = component.draws.member
            each = component.draws.weight.shape[1]
            first = used[member] + each * rank_in_group(member)
            free = first[:, None] + torch.arange(each, device=self.device)
            self._slots.append(free if component.slot is None else component.slot)
            counts = torch.bincount(member, minlength=members)
            used = used + each * counts
            self.floats = self.floats + component.problem.floats(each) * counts

        self.weight = self.components[0].draws.weight.new_zeros(members, int(used.max()))
        self.df = torch.full_like(self.weight, LEAST_DF)
        for component, slot in zip(self.components, self._slots, strict=True):
            where = component.draws.member[:, None], slot
            self.weight[where] = component.draws.weight
            self.df[where] = component.degrees_of_freedom()[:, None]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_whole", "with_noise", "working")}

    @property
    def has_noise(self) -> bool:
        return any(component.problem.solver.adds_noise for component in self.components)

    @property
    def is_tracked(self) -> bool:
        return any(component.is_tracked for component in self.components)

    @property
    def _terms(self) -> list[Term]:
        """What is added to every draw."""
        return [*self.discrepancy, *([self._noise] if self.noisy and self._noise else [])]

    @property
    def extra_normals(self) -> int:
        """How many normal numbers a joint sample takes besides those for each point."""
        return max(component.problem.observations.mixing.shape[-1] for component in self.components)

    @property
    def normal_layers(self) -> int:
        """How many normal numbers a joint sample takes for each point."""
        latents = (component.problem.structure.latent for component in self.components)
        has_white_noise = self.noisy or any(latent.leaves_variance for latent in latents)
        return 1 + has_white_noise + bool(self._terms)

    @cached_property
    def with_noise(self) -> "Posterior":
        """The same draws, as predictors of new observations."""
        return self._with(noisy=True)

    @cached_property
    def working(self) -> "Posterior":
        """The same draws, as predictors on the working scale."""
        return self if self.output is None else self._with(output=None)

    def _with(self, **changes: Any) -> "Posterior":
        """The same, but for some of the constructor's arguments."""
        names = "components", "members", "discrepancy", "output", "noisy", "levels"
        own: dict[str, Any] = {name: getattr(self, name) for name in names} | {"noise": self._noise}
        return Posterior(**own | changes)

    @cached_property
    def _is_repeatable(self) -> Tensor:
        """[B], true where one point has one value: not for new observations, nor if the nugget stands for noise."""
        is_deterministic = ~self.components[0].problem.observations.conflicts().any(-1)
        is_noise_apart = all(component.problem.solver.adds_noise for component in self.components)
        return (is_deterministic | is_noise_apart) & (not self.noisy)

    def first_occurrences(self, x: Tensor) -> Tensor | None:
        """[B, E, m]: for each of the points [B, E, m, d], the first that has its value. None if all differ."""
        if x.shape[2] < 2 or x.detach()[..., 0].sort(-1).values.diff().all():
            return None
        if not (same := self.is_same_value(x, x)).tril(-1).any():
            return None
        own = torch.arange(x.shape[2], device=x.device)
        return torch.where(self._is_repeatable[:, None, None], same.byte().argmax(-1), own)

    def is_same_value(self, x1: Tensor, x2: Tensor) -> Tensor:
        """[B, E, m, m′]: whether points [B, E, m, d] and [B, E or 1, m′, d] are one, and so have one value."""
        same = self._is_repeatable[:, None, None, None]
        for first, second in zip(x1.detach().unbind(-1), x2.detach().unbind(-1), strict=True):
            if not (same := same & (first[..., None] == second[..., None, :])).any():
                break
        return same

    def select(self, choice: Tensor) -> "Posterior":
        """The equally weighted set of the draws in the slots `choice`, [B, C]."""
        components: list[Component] = []
        for component, slot in zip(self.components, self._slots, strict=True):
            position = torch.full_like(self.weight, -1, dtype=torch.long)
            numbers = torch.arange(slot.numel(), device=self.device)
            position[component.draws.member[:, None], slot] = numbers.view(slot.shape)
            found = position.gather(1, choice)
            components += component.thinned(found[found >= 0], (found >= 0).nonzero()[:, 1], choice.shape[1])
        return self._with(components=components)

    def of_members(self, members: slice) -> "Posterior":
        output = None if self.output is None else self.output.take(members)
        noise = None if self._noise is None else self._noise.take(members)
        components = [component.of_members(members) for component in self.components]
        terms = [term.take(members) for term in self.discrepancy]
        levels = None if self.levels is None else self.levels.of_members(members)
        return Posterior(
            components, members.stop - members.start, terms, output, noise, noisy=self.noisy, levels=levels
        )

    def factorise(self, members: slice) -> Ensemble:
        """The predictors of some members."""
        ensemble = self._factorise(members)
        if self.levels is not None:
            ensemble = self.levels.around(ensemble, members, self.noisy)
        return ensemble if self.output is None else MappedEnsemble.of(ensemble, self.output.take(members))

    def _factorise(self, members: slice) -> Ensemble:
        ends = torch.tensor([members.start, members.stop], device=self.device)
        predictors = []
        for component, slot in zip(self.components, self._slots, strict=True):
            rows = slice(*torch.searchsorted(component.draws.member, ends).tolist())
            if rows.stop > rows.start:
                member = component.draws.member[rows]
                kriging = component.kriging(rows, self.noisy)
                encoding = component.encoding.take(member)
                predictors.append(Predictor(kriging, encoding, member - members.start, slot[rows]))
        if not self._terms:
            return Ensemble(predictors, self.weight[members], self.df[members])
        terms = [term.take(members) for term in self._terms]
        return EnsembleWithDiscrepancy(predictors, self.weight[members], self.df[members], terms)

    @cached_property
    def _whole(self) -> Ensemble:
        with torch.inference_mode(False):
            return self.factorise(slice(0, self.members))

    def ensembles(self) -> Iterator[tuple[slice, Ensemble]]:
        """Groups of members with their factors, which are kept between calls if they all fit the budget at once."""
        groups = memory.pieces(self.members, memory.capacity(int(self.floats.max())))
        for members in groups:
            yield members, self._whole if len(groups) == 1 else self.factorise(members)

    def by_members(self, function: Callable[..., Tensor], *arguments: Tensor | None) -> Tensor:
        """Join `function(ensemble, *arguments)` over groups of members. Arguments have a row for each member."""
        results = []
        for members, ensemble in self.ensembles():
            results.append(function(ensemble, *(each if each is None else each[members] for each in arguments)))
        return torch.cat(results)

    def by_points(self, function: Callable[..., Tensor], x: Tensor, *arguments: Tensor, cost: int = 0) -> Tensor:
        """Join `function(ensemble, x, *arguments)`, [b, m, ...], over pieces of members and points [B, m, d]."""
        result = None
        for members, ensemble in self.ensembles():
            # `cost` is how many times the memory of a differentiable prediction the function needs.
            floats = ensemble.floats_per_point(x.requires_grad or cost > 0) * max(cost, 1)
            # Long rows of points make the products efficient, and few members keep them in the cache.
            length = min(
                memory.capacity(floats),
                max(512 if floats < _CACHE / 16 else 8, memory.capacity(floats, cache=_CACHE, device=x.device)),
            )
            size = memory.capacity(floats * min(length, x.shape[1]), cache=_CACHE, device=x.device)
            groups = memory.pieces(members.stop - members.start, size)
            for local in groups:
                piece = ensemble if len(groups) == 1 else ensemble.take(local)
                rows = slice(members.start + local.start, members.start + local.stop)
                for points in memory.pieces(x.shape[1], length):
                    value = function(piece, *(a[rows, points] for a in (x, *arguments)))
                    if result is None:
                        shape = torch.Size((*x.shape[:2], *value.shape[2:]))
                        memory.require(shape.numel(), x.device, "The result", "Ask for fewer points at a time.")
                        result = value.new_empty(shape)
                    result[rows, points] = value
        if result is None:
            raise ValueError("The batch has no members.")
        return result

    def reduce(self, function: Callable[..., Tensor], x: Tensor, *arguments: Tensor) -> Tensor:
        """`function(mixture, *arguments)` at the points [B, m, d]. The draws at all points are never held at once."""

        def on_piece(ensemble: Ensemble, x: Tensor, *arguments: Tensor) -> Tensor:
            return function(ensemble.at(x), *arguments)

        return self.by_points(on_piece, x, *arguments)


def plug_in(fit: Fit, encoding: Encoding, count: int = 1) -> Posterior:
    """The posterior at the estimate of θ, with `count` draws of the latent, or with its mode if that is 1."""
    draws = draw(fit.problem, ThetaDraws.plug_in(fit.theta, fit.mode), count)
    return Posterior([Component.of(fit.problem, encoding, draws)], len(fit.theta))
