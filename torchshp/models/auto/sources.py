"""The runs that inform the wanted ones, stacked with them as one more input: cheaper levels, or a related output.

Alignment is on the scale that the user asked for, which for "auto" is the output's own.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchshp.alerts import message
from torchshp.inference.predict.levels import Levels
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.auto.policy import Policy
from torchshp.models.gp import GPModel
from torchshp.models.prepare.alignment import Line, line_between
from torchshp.models.prepare.preparation import prepare
from torchshp.models.runs import Runs
from torchshp.models.runs.noise import KnownNoise
from torchshp.numerics.batch import choose
from torchshp.space import lacking
from torchshp.space.encoding import Encoding
from torchshp.space.kinds import Fidelity
from torchshp.space.lacking import View
from torchshp.space.outputs import IDENTITY, OutputScale, Response

_UNLIKE = 0.5  # Levels whose difference has over this share of their variance are taken to be in other units.
_FAR_FEWER = 0.6
_ALIKE = 0.5  # A source that explains this share of an output's variance has a say in its transform.


@dataclass(frozen=True)
class Sources:
    """Every tensor has the leading dimensions of the runs' batch, and two more."""

    kind: ClassVar[str]

    def tensors(self) -> dict[str, Tensor]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def map(self, function: Any) -> Self:
        return replace(self, **{name: function(value) for name, value in self.tensors().items()})

    def aligned(self, runs: Runs, policy: Policy) -> tuple[Self, Runs]:
        """Having learnt how the sources line up, and the runs with their scales chosen."""
        raise NotImplementedError

    def stacked(self, runs: Runs) -> tuple[Runs, Tensor]:
        """The runs of every source, with a `Fidelity`, and where each of the given runs is among them, [..., n]."""
        raise NotImplementedError

    def wanted(self, runs: Runs) -> tuple[Runs, Tensor]:
        """The wanted runs alone, and likewise where each of the given runs is among them."""
        raise NotImplementedError

    def pooled_view(self, encoding: Encoding, runs: Runs) -> Encoding:
        """What takes the user's points to a model of the stacked runs."""
        raise NotImplementedError

    def alone_view(self, encoding: Encoding, runs: Runs) -> Encoding:
        return encoding

    def levels(self, runs: Runs, pooled: Posterior | None) -> Levels | None:
        return None

    def remarks(self, runs: Runs, share: Tensor) -> list[str]:
        """Sentences for a summary, given the pooled models' share of the weight."""
        raise NotImplementedError

    def changed(self, old: Runs, new: Runs, mask: Tensor | None = None) -> Self:
        """For the runs `new`, which are more than the `old`, or those of them that `mask` marks."""
        return self.map(lambda tensor: tensor.expand(*new.batch_shape, -1, -1))


@dataclass(frozen=True)
class CheaperLevels(Sources):
    kind: ClassVar[str] = "fidelity"

    offset: Tensor  # [..., 1, L]: offset + gain × a level's output is what is stacked.
    gain: Tensor
    held: Tensor  # [..., L, d], as `lacking.stand_ins` gives them

    @classmethod
    def of(cls, runs: Runs) -> Self:
        held = lacking.stand_ins(runs.x, runs.mask, runs.domain)
        offset = torch.zeros_like(held.mT[..., :1, :])
        return cls(offset, offset + 1, held)

    def aligned(self, runs: Runs, policy: Policy) -> tuple[Self, Runs]:
        own = self.of(runs)
        plain = own.stacked(runs.replace(response=runs.response.reopened()))[0]
        z = _asked(plain).to_working(plain.flat(plain.y))
        offset, gain = (runs.flat(each)[:, 0].clone() for each in (own.offset, own.gain))
        levels = plain.flat(lacking.by_level(plain.x, plain.mask, plain.domain))
        for level in reversed(range(levels.shape[1] - 1)):
            source, above = levels[:, level], levels[:, level + 1 :].any(1)
            line = line_between(plain, z, source, z, above, policy)
            is_moved = (line.misfit > _UNLIKE) & source.any(-1) & above.any(-1)
            offset[:, level], gain[:, level] = line.offset.where(is_moved, 0), line.gain.where(is_moved, 1)
            z = torch.where(source, offset[:, level, None] + gain[:, level, None] * z, z)
        own = replace(own, offset=runs.shaped(offset[:, None]), gain=runs.shaped(gain[:, None]))
        scaled = _with_scales(own.stacked(runs)[0], policy)
        response = scaled.response
        if response.transform == "auto" and response.code is not None:
            # An alignment can be undone only on the scale that it was made on.
            response = replace(response, code=response.code.masked_fill(own.is_any_moved[..., None, None], IDENTITY))
        return own, runs.replace(domain=scaled.domain, response=response)

    @property
    def is_any_moved(self) -> Tensor:
        return ((self.offset != 0) | (self.gain != 1)).flatten(-2).any(-1)

    def stacked(self, runs: Runs) -> tuple[Runs, Tensor]:
        x = lacking.held(runs.x, self.held, runs.domain.fidelity)
        levels = lacking.indicators(x, runs.domain.fidelity or 0, self.held.shape[-2])
        offset, gain = ((levels * each).sum(-1) for each in (self.offset, self.gain))
        return _moved(runs.replace(x=x), offset, gain), _in_order(runs)

    def wanted(self, runs: Runs) -> tuple[Runs, Tensor]:
        own, places = _gathered(runs, runs.mask & runs.domain.is_last_level(runs.x))
        columns = self._other_columns(runs)
        grad = None if own.grad is None else own.grad[..., columns]
        return own.replace(x=own.x[..., columns], grad=grad, domain=runs.domain.select(columns)), places

    @staticmethod
    def _other_columns(runs: Runs) -> list[int]:
        return [column for column in range(runs.inputs) if column != runs.domain.fidelity]

    def pooled_view(self, encoding: Encoding, runs: Runs) -> Encoding:
        if self.held.isnan().all():
            return encoding
        return View.onto(encoding, range(runs.inputs), runs.flat(self.held), runs.domain.fidelity)

    def alone_view(self, encoding: Encoding, runs: Runs) -> Encoding:
        return View.onto(encoding, self._other_columns(runs), torch.full_like(encoding.lower, torch.nan))

    def levels(self, runs: Runs, pooled: Posterior | None) -> Levels | None:
        if pooled is None and not self.is_any_moved.any():
            return None
        offset, gain = (runs.flat(each)[:, 0] for each in (self.offset, self.gain))
        return Levels(runs.domain.fidelity or 0, -offset / gain, 1 / gain, pooled)

    def remarks(self, runs: Runs, share: Tensor) -> list[str]:
        """Of the first member."""
        kind: Any = runs.domain.kinds[runs.domain.fidelity or 0]
        counts = runs.flat(lacking.by_level(runs.x, runs.mask, runs.domain))[0].sum(-1).tolist()
        tally = ", ".join(f"{count} at {level}" for count, level in zip(counts, kind.levels, strict=True))
        weight = share.flatten()[0]
        lines = [f"The runs{runs.name_member(0)} are {tally}. The pooled models have {weight:.0%} of the weight."]
        for level, held, gain in zip(kind.levels, runs.flat(self.held)[0], runs.flat(self.gain)[0, 0], strict=True):
            if names := [name for name, value in zip(runs.domain.labels, held, strict=True) if value.isfinite()]:
                lines.append(
                    f"Assumed: the level {level} does not depend on {', '.join(names)}, which it never varies."
                )
            if gain != 1:
                lines.append(
                    f"The level {level} is far from the last, and was aligned with it by a factor of {gain:.3g}."
                )
        return ["\n".join(lines)]


@dataclass(frozen=True)
class RelatedOutputs(Sources):
    """Each member keeps the other outputs of its simulator, so that it can be parted from the batch."""

    kind: ClassVar[str] = "related"

    others: Tensor  # [..., m, n], with NaN where one is missing, and in the member's own row
    variances: Tensor  # [..., m, n], of their noise if it was given
    choice: Tensor  # [..., m, 1], true for the one that it borrows from
    line: Tensor  # [..., 1, 2]: the offset and the gain of that one

    @classmethod
    def of(cls, runs: Runs) -> Self:
        count = runs.batch_shape[-1] if runs.batch_shape else 1
        if count < 2:
            raise ValueError("related=True needs two or more outputs. Give y as [outputs, n], a frame or a dictionary.")
        if runs.grad is not None or runs.domain.fidelity is not None:
            raise ValueError("related=True takes neither `grad` nor a Fidelity. Leave one or the other out.")
        x = runs.x.nan_to_num()
        if not (x == x[..., :1, :, :]).all():
            raise ValueError("Related outputs share their runs. Give one x for all, and `mask` for what is missing.")
        is_own = torch.eye(count, dtype=torch.bool, device=x.device)[..., None]
        others = runs.y.masked_fill(~runs.mask, torch.nan)[..., None, :, :].masked_fill(is_own, torch.nan)
        given = torch.zeros_like(runs.y) if runs.noise.variances is None else runs.noise.variances
        choice = torch.zeros_like(others[..., :1], dtype=torch.bool)
        return cls(others, given[..., None, :, :].expand_as(others), choice, torch.zeros_like(others[..., :1, :2]))

    def aligned(self, runs: Runs, policy: Policy) -> tuple[Self, Runs]:
        alone = _with_scales(runs, policy)
        scale, mask = _asked(runs), runs.flat(runs.mask)
        z = scale.to_working(runs.flat(runs.y))
        lines, merits = [], []
        for other in runs.flat(self.others).unbind(1):
            source = scale.to_working(other)
            lines.append(line_between(alone, source, has := source.isfinite(), z, mask, policy))
            # A source is worth what it explains, and more for each run that the output lacks.
            news = (has & ~mask).sum(-1) / (has | mask).sum(-1).clamp_min(1)
            merits.append((lines[-1].explained * (0.1 + news)).masked_fill(~has.any(-1), -1))
        best = torch.stack(merits, -1).argmax(-1, keepdim=True)
        line = Line(*(torch.stack(each, -1).gather(-1, best)[:, 0] for each in zip(*lines, strict=True)))
        choice = (best == torch.arange(len(lines), device=best.device))[..., None]
        own = replace(self, choice=runs.shaped(choice), line=runs.shaped(torch.stack(line[:2], -1)[:, None]))
        if runs.response.transform != "auto" or not (is_alike := line.explained > _ALIKE).any():
            return own, alone
        pooled = _with_scales(own.stacked(alone.replace(response=runs.response))[0], policy)
        return own, alone.replace(response=_either(runs.shaped(is_alike), pooled.response, alone.response))

    def stacked(self, runs: Runs) -> tuple[Runs, Tensor]:
        source, variances = (each.masked_fill(~self.choice, 0).sum(-2) for each in (self.others, self.variances))
        noise = KnownNoise(given=variances[..., None, :]) if runs.noise.is_known else runs.noise.without_sites()
        other = _moved(runs.replace(y=source, mask=source.isfinite(), noise=noise), *self.line.unbind(-1))
        if runs.noise.variances is not None and other.noise.variances is not None:
            noise = KnownNoise(given=torch.cat([runs.noise.variances, other.noise.variances], -1)[..., None, :])
        x = torch.cat([torch.nn.functional.pad(runs.x, (0, 1), value=level) for level in (1.0, 0.0)], -2)
        domain = runs.domain.map(lambda tensor: torch.nn.functional.pad(tensor, (0, 1)))
        domain.box[..., 1, -1] = 1
        kinds = {**domain.kinds, runs.inputs: Fidelity(["other", "own"])}
        domain = replace(domain, kinds=kinds, names=domain.names and (*domain.names, "(output)"))
        rows = {name: torch.cat([getattr(runs, name), getattr(other, name)], -1) for name in ("y", "mask")}
        stacked, places = _gathered(runs.replace(x=x, **rows, noise=noise, domain=domain), rows["mask"])
        return stacked, places[..., : runs.mask.shape[-1]]

    def wanted(self, runs: Runs) -> tuple[Runs, Tensor]:
        return runs, _in_order(runs)

    def pooled_view(self, encoding: Encoding, runs: Runs) -> Encoding:
        held = torch.full_like(encoding.lower, torch.nan)
        held[..., -1] = 1
        return View.onto(encoding, [*range(runs.inputs), 0], held)

    def remarks(self, runs: Runs, share: Tensor) -> list[str]:
        count = self.others.shape[-2]
        if runs.batch_shape[-1:] != (count,):
            return []
        names = runs.response.names or [f"output {j}" for j in range(count)]
        rows = zip(
            names, runs.flat(self.choice).byte().argmax(1)[:, 0].tolist(), share.flatten().tolist(), strict=False
        )
        lines = [
            f"{name} gives {weight:.0%} of its weight to models that borrow from {names[j]}."
            for name, j, weight in rows
        ]
        return ["\n".join(lines)]

    def changed(self, old: Runs, new: Runs, mask: Tensor | None = None) -> Self:
        """A run that is held out leaves every output, or the others would give it away."""
        own = super().changed(old, new)
        if mask is not None:
            return replace(own, others=own.others.masked_fill(~mask[..., None, :], torch.nan))
        added = slice(old.mask.shape[-1], None)
        others = own.others.new_full((*own.others.shape[:-1], new.mask[..., added].shape[-1]), torch.nan)
        variances = torch.zeros_like(others)
        if new.batch_shape[-1:] == own.others.shape[-2:-1]:  # Otherwise it has been parted from the other outputs.
            whole = self.of(new)
            others, variances = whole.others[..., added], whole.variances[..., added]
        return replace(
            own, others=torch.cat([own.others, others], -1), variances=torch.cat([own.variances, variances], -1)
        )


KINDS: dict[str, type[Sources]] = {each.kind: each for each in (CheaperLevels, RelatedOutputs)}


def advice_on_related(runs: Runs) -> list[str]:
    """A sentence, if one output of a shared design has far fewer runs than another."""
    if (
        not runs.batch_shape
        or runs.grad is not None
        or not (runs.x.nan_to_num() == runs.x.nan_to_num()[..., :1, :, :]).all()
    ):
        return []
    counts = runs.mask.sum(-1).reshape(-1, runs.batch_shape[-1])[0]
    if counts.min() > _FAR_FEWER * counts.max():
        return []
    names = runs.response.names or [f"output {j}" for j in range(len(counts))]
    scarce, plentiful = (f"{names[int(j)]} has {int(counts[j])}" for j in (counts.argmin(), counts.argmax()))
    return [message("scarce_output", f"Of the runs, {scarce}, and {plentiful}.")]


def _in_order(runs: Runs) -> Tensor:
    return torch.arange(runs.mask.shape[-1], device=runs.x.device).expand(runs.mask.shape)


def _gathered(runs: Runs, is_kept: Tensor) -> tuple[Runs, Tensor]:
    """Only the runs that are marked, since a masked one costs as much, and where each went. Any other's place is 0."""
    order = (~is_kept).byte().argsort(dim=-1, stable=True)[..., : max(int(is_kept.sum(-1).max()), 1)]
    x, grad = (None if each is None else each.take_along_dim(order[..., None], -2) for each in (runs.x, runs.grad))
    noise = runs.noise.without_sites().map(lambda given: given.take_along_dim(order[..., None, :], -1))
    kept = runs.replace(x=x, y=runs.y.gather(-1, order), mask=is_kept.gather(-1, order), grad=grad, noise=noise)
    return kept, (is_kept.cumsum(-1) - 1) * is_kept


def _asked(runs: Runs) -> OutputScale:
    return runs.response.reopened().scale(runs.flat(runs.y))


def _with_scales(runs: Runs, policy: Policy) -> Runs:
    """With the scales of the inputs and the output chosen, and nothing else worked out."""
    found = prepare(runs, GPModel, policy)
    return runs.replace(domain=found.domain, response=found.response)


def _moved(runs: Runs, offset: Tensor, gain: Tensor) -> Runs:
    """With offset + gain × each output on the asked scale, less any run that its own scale cannot then take."""
    scale, old = _asked(runs), runs.flat(runs.y)
    offset, gain = (runs.flat(each.expand_as(runs.y)) for each in (offset, gain))
    y = torch.where((offset == 0) & (gain == 1), old, scale.to_output(offset + gain * scale.to_working(old)))
    stretch = runs.shaped((gain * scale.slope(y) / scale.slope(old)).nan_to_num(1.0))
    grad = None if runs.grad is None else runs.grad * stretch[..., None]
    noise = runs.noise.without_sites().map(lambda given: given * stretch[..., None, :].square())
    mask = runs.mask & runs.shaped(runs.output_scale.to_working(y).isfinite())
    return runs.replace(y=runs.shaped(y), mask=mask, grad=grad, noise=noise)


def _either(is_first: Tensor, first: Response, second: Response) -> Response:
    assert first.code is not None and second.code is not None
    learnt = [each.learnt for each in (first, second) if each.learnt is not None]
    chosen = choose(is_first, learnt[0], learnt[-1]) if learnt else None
    return replace(first, code=choose(is_first, first.code, second.code), learnt=chosen)
