"""An emulator of runs that each give a whole curve, spectrum or map."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference import gaps
from torchshp.models.base import Model
from torchshp.models.default import unfitted
from torchshp.models.emulator import Emulator
from torchshp.models.point import FieldPoint
from torchshp.models.prepare.components import Components, find
from torchshp.models.results import coupling
from torchshp.models.results.curves import CurvePrediction, FieldPrediction
from torchshp.models.results.draws import Draws
from torchshp.models.results.frozen import FrozenField
from torchshp.models.runs import Runs, changes
from torchshp.models.saving.archive import Archive, registered
from torchshp.numerics import linalg, progress
from torchshp.space import labels
from torchshp.space.kinds import plain

_FEWEST_RUNS = 3
_TENSORS = ("centre", "scale", "loadings", "residuals")
_INFLATION = 1.1  # of the scores' spreads, because the components were themselves fitted to these runs


def emulate_field(
    x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None, bounds: ArrayLike | None = None, seed: int = 0
) -> "FieldModel":
    """Fit an emulator of a time series, a spectrum or a map: a few components, each with its own `emulate`.

    Args:
        x: Inputs, [..., n, d].
        y: Each run's k values, [..., n, k], with NaN for any that are missing. A frame's columns label the points.
        mask: [..., n], true where a run counts. A run with no value at all does not count.
        bounds: As for `emulate`.
        seed: Of every random choice.
    """
    model = FieldModel(x, y, mask=mask, bounds=bounds, seed=seed)
    model.fit()
    return model


@registered
class FieldModel(Model):
    """What `emulate_field` returns. It takes the same arguments, and then needs `fit`.

    Attributes:
        y: The runs' values, [..., n, k].
        points: The k points' labels: a frame's columns, or else their positions.
        components: The model of the r components' scores, whose batch is [..., r].
        centre: [..., k], the mean field.
        loadings: [..., r, k], what a unit of each component's score adds to it.
        residuals: [..., q, k]. What the components leave out has the covariance `residuals.mT @ residuals`.
        coupling: [..., q, r], the covariance of each of those q curves' weights with each score's standardised error.
            `coupling.mT @ coupling` has the correlations of those errors off its diagonal.
        metadata: Notes of your own, which `save` and `load` keep.
    """

    kind = "FieldModel"
    y: Tensor
    centre: Tensor
    scale: Tensor  # [..., k], each point's standard deviation over the runs
    loadings: Tensor
    residuals: Tensor
    coupling: Tensor
    components: Emulator

    @torch.inference_mode(False)
    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.metadata: dict[str, Any] = {}
        self.seed = data.require_count(seed, "seed", 0)
        x = labels.as_frame(x)
        labels.check_order(labels.run_index(y), labels.run_index(x), "y")
        curves = _as_curves(y, x.device if isinstance(x, Tensor) else None)
        self.points = tuple(map(plain, y.columns)) if isinstance(y, pd.DataFrame) else tuple(range(curves.shape[-1]))
        has_values = ~curves.isnan().all(-1)
        if (n := len(x) if isinstance(x, pd.DataFrame) else _count_runs(x)) != curves.shape[-2]:
            raise ValueError(
                f"x has {n} runs, and y has shape {list(curves.shape)}. Give y as [..., n, k], with a row for each run."
            )
        if mask is not None:
            has_values = has_values & data.as_mask(
                labels.runs_last(mask, labels.run_index(x), "mask"), n, curves.device
            )
        self.runs = Runs.of(x, torch.zeros_like(has_values, dtype=curves.dtype), has_values, bounds)
        self.register_buffer("y", curves.expand(*self.batch_shape, -1, -1), persistent=False)
        data.require_finite(self.y, "y", "Use NaN for a value that is missing.", self.mask[..., None] & self.y.isinf())
        counts = (self.mask[..., None] & ~self.y.isnan()).sum(-2)
        if (is_short := counts < _FEWEST_RUNS).any():
            raise ValueError(
                f"The point {self.points[int(is_short.nonzero()[0, -1])]!r} has a value in {int(counts[is_short][0])} "
                f"of the runs that count. Give each point at least {_FEWEST_RUNS}, or leave that point out."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.is_fitted and "coupling" not in self._buffers:
            self.register_buffer("coupling", coupling.independent(self.loadings, self.residuals))

    @property
    def is_fitted(self) -> bool:
        """Whether it has its components."""
        return hasattr(self, "components")

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, *, warm_start: bool = False) -> None:
        """Find the components and fit their models. With `warm_start`, the components stay and their θ is updated."""
        if data.require_flag(warm_start, "warm_start"):
            self._fitted().fit(warm_start=True)
            self.components.get_buffer("widening").mul_(_INFLATION)
            return
        scores, tensors = self._decompose()
        is_known = self.mask[..., None, :] & ~scores.isnan()
        self.hold(self._model_of(scores, is_known, fit=True), tensors)
        if (is_waiting := scores.isnan().any(-2)).any():
            estimates, is_sure = self._scores_with_gaps(self.runs.domain.filled(self.x), self.y, is_waiting)
            if is_sure.any():
                scores = torch.where(is_waiting[..., None, :], estimates.mT, scores)
                self.hold(self._model_of(scores, is_known | is_sure.mT, fit=True), tensors)
        self.coupling = self._learn_coupling(self.mask & ~is_waiting)

    def _learn_coupling(self, has_residual: Tensor) -> Tensor:
        """The rows of `residuals` are those of the runs `has_residual`, [..., n], in order."""
        scores = self.components
        rows = coupling.learn(scores.leave_one_out(), scores.y, scores.mask & has_residual[..., None, :])
        order = (~has_residual).byte().argsort(dim=-1, stable=True)[..., : self.residuals.shape[-2]]
        return rows.take_along_dim(order[..., None], -2)

    def _decompose(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The scores, [..., r, n], and the tensors that turn them into curves."""
        runs = self.runs
        found = [self._components_of(member) for member in progress.track(range(runs.members), "Decomposing")]
        stacked = (runs.shaped(_stack(each)) for each in zip(*found, strict=True))
        tensors = dict(zip(Components._fields, stacked, strict=True))
        return tensors.pop("scores"), tensors

    def _components_of(self, member: int) -> Components:
        flat = self.runs.flat
        y = self.y[tuple(self.runs.member_index(member))] if self.batch_shape else self.y
        domain = self.runs.domain.map(lambda tensor: flat(tensor)[member])
        return find(flat(self.x)[member], y, flat(self.mask)[member], replace(domain, tries_log=True))

    def _model_of(self, scores: Tensor, mask: Tensor, *, fit: bool) -> Emulator:
        domain = self.runs.domain.map(lambda tensor: tensor[..., None, :, :])
        model = unfitted(Runs.of(self.x[..., None, :, :], scores.nan_to_num(0.0), mask, domain), seed=self.seed)
        if fit:
            model.fit()
            model.get_buffer("widening").mul_(_INFLATION)
        return model

    def _scores_with_gaps(self, x: Tensor, y: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Scores [..., q, r] of the `chosen` curves, where the model fills their gaps, and marks of the sure ones."""
        prediction = self._fitted().predict(x[..., None, :, :])
        mean, std = (each.mT.expand(*chosen.shape, -1).clone() for each in (prediction.mean, prediction.std))
        is_sure = torch.zeros_like(mean, dtype=torch.bool)
        unit = self.scale.masked_fill(self.scale == 0, torch.inf)[..., None, :]
        parts = (y - self.centre[..., None, :], self.loadings, self.residuals)
        curves, loadings, residuals = ((each / unit).expand(*chosen.shape[:-1], -1, -1) for each in parts)
        for run in map(tuple, chosen.nonzero().tolist()):
            mean[run], is_sure[run] = gaps.scores_of(
                curves[run], mean[run], std[run], loadings[run[:-1]], residuals[run[:-1]]
            )
        return mean, is_sure

    def hold(self, model: Emulator, tensors: dict[str, Tensor]) -> None:
        """Take a fitted model of the scores, and the tensors that turn those into curves."""
        self.components = model
        for name in _TENSORS:
            self.register_buffer(name, tensors[name])
        self.register_buffer("coupling", tensors.get("coupling", coupling.independent(self.loadings, self.residuals)))
        # The first component speaks for the field's inputs, and for whether it varies.
        domain = model.runs.domain.map(lambda tensor: tensor[..., 0, :, :])
        domain = replace(domain, is_of_runs=self.runs.domain.is_of_runs)
        self.runs = Runs.of(model.x[..., 0, :, :], model.y[..., 0, :], self.mask, domain)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.is_fitted:
            destination[prefix + "scores"] = self.components.y.masked_fill(~self.components.mask, torch.inf)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The state sets how many components there are. An older one lacks the scores, which are found again."""
        scores = state_dict.pop(prefix + "scores", None)
        if all(prefix + name in state_dict for name in _TENSORS):
            tensors = {name: state_dict[prefix + name].to(self.y, copy=True) for name in _TENSORS}
            if scores is None:
                scores = self._scores_on(tensors)
            if (*scores.shape[:-2], scores.shape[-1], tensors["centre"].shape[-1]) != self.y.shape:
                raise ValueError("The state is that of a field with other runs or points. Give the model the same.")
            scores = scores.to(self.y)
            is_known = self.mask[..., None, :] & scores.isfinite()
            self.hold(self._model_of(scores.masked_fill(~is_known, 0), is_known, fit=False), tensors)
            state_dict.setdefault(prefix + "coupling", self.coupling)  # An older state's errors are independent.
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _scores_on(self, tensors: dict[str, Tensor]) -> Tensor:
        if self.is_fitted and self.loadings.equal(tensors["loadings"]):
            return self.components.y
        scores, own = self._decompose()
        if own["loadings"].shape == tensors["loadings"].shape and own["loadings"].allclose(tensors["loadings"]):
            return scores
        return _project(self.y, tensors["centre"], tensors["scale"], tensors["loadings"]).mT

    def _fitted(self) -> Emulator:
        if not self.is_fitted:
            raise ValueError("The model of the field is not fitted. Call its `fit` first.")
        return self.components

    def predict(self, x_new: ArrayLike, *, noisy: bool = False) -> FieldPrediction:
        """The fields [..., m, k] at points [..., m, d]. Any noise is part of a field, so `noisy` changes nothing."""
        scores = self._fitted().predict(self.runs.domain.points(x_new, "x_new")[..., None, :, :])
        return FieldPrediction(scores, self.centre, self.loadings, self.residuals, self.coupling)

    def leave_one_out(self) -> CurvePrediction:
        """Each run, [..., n, k], predicted from the others with θ and the components kept."""
        scores: Any = self._fitted().leave_one_out()
        prediction = FieldPrediction(scores, self.centre, self.loadings, self.residuals, self.coupling)
        return CurvePrediction(prediction.mean, prediction.variance)

    def as_curves(self, y: ArrayLike, name: str) -> Tensor:
        """Values [..., k] of the field's points, which are matched by label if both sides have labels."""
        given = list(map(plain, y.keys())) if isinstance(y, pd.DataFrame | pd.Series) else []
        if set(given) == set(self.points) and len(set(given)) == len(given):
            y = y.to_numpy()[..., pd.Index(given).get_indexer(pd.Index(self.points))]
        curves = data.as_tensor(y, name, self.x.device).detach()
        if curves.shape[-1:] != (len(self.points),):
            raise ValueError(
                f"{name} has shape {list(curves.shape)}, and must end in {len(self.points)}: a value for each "
                "point, or NaN."
            )
        data.require_finite(curves, name, "Use NaN for a value that is missing.", curves.isinf())
        return curves

    @torch.inference_mode(False)
    @torch.no_grad()
    def condition(self, x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None) -> Self:
        """A new model with the runs x [..., q, d] and y [..., q, k] added, and θ and the components kept.

        `fit()` on the result finds the components again.
        """
        y = torch.atleast_2d(self.as_curves(y, "y"))
        x, _, counts, _ = changes.more(self.runs, x, torch.zeros_like(y[..., 0]), mask)
        counts = counts & ~y.isnan().all(-1)
        y = y.expand(*counts.shape, -1)
        scores = _project(y, self.centre, self.scale, self.loadings)
        is_known = counts[..., None].expand(scores.shape)
        if (has_gap := (counts & y.isnan().any(-1)).expand(scores.shape[:-1])).any():
            estimates, is_sure = self._scores_with_gaps(self.runs.domain.filled(x), y, has_gap)
            scores = torch.where(has_gap[..., None], estimates, scores)
            is_known = torch.where(has_gap[..., None], is_sure, is_known)
        left = (y - self.centre[..., None, :] - scores @ self.loadings).nan_to_num(0.0)
        fitted = self._fitted().condition(x[..., None, :, :], scores.mT, mask=is_known.mT)
        batch = fitted.batch_shape[:-1]
        joined = torch.cat([each.expand(*batch, -1, -1) for each in (self.y, y)], -2)
        mask = torch.cat([each.expand(*batch, -1) for each in (self.mask, counts)], -1)
        model = self._like(fitted.x[..., 0, :, :], joined, mask, self.runs.domain)
        before = self.mask.sum(-1)[..., None, None]
        rows = (
            (self.residuals * before.sqrt()).expand(*batch, -1, -1),
            (left * counts[..., None]).expand(*batch, -1, -1),
        )
        residuals = torch.cat(rows, -2) / model.mask.sum(-1)[..., None, None].sqrt()
        kept = {
            name: tensor.expand(*batch, *tensor.shape[len(self.batch_shape) :])
            for name, tensor in self.named_buffers(recurse=False)
        }
        errors = torch.nn.functional.pad(kept["coupling"], (0, 0, 0, y.shape[-2]))
        model.hold(fitted, kept | {"residuals": residuals, "coupling": errors})
        return model

    def _like(self, x: Tensor, y: Tensor, mask: Tensor, domain: Any) -> Self:
        model = type(self)(x, y, mask=mask, bounds=domain, seed=self.seed)
        model.points = self.points
        return model

    def subset(self, mask: ArrayLike | None = None) -> Self:
        """A new, unfitted model of the runs that `mask`, [..., n], marks. Leading dimensions broadcast."""
        given = changes.subset(self.runs, mask)
        return self._like(self.x, self.y, given["mask"], given["bounds"])

    def freeze(self, *, noisy: bool = False, num_draws: int | None = None) -> torch.nn.Module:
        """A plain module from points [..., m, d] to the mean and standard deviation, each [..., m, k]."""
        scores: Any = self._fitted().freeze(num_draws=num_draws)
        return FrozenField(scores, self.centre, self.loadings, self.residuals, self.coupling).eval()

    def summary(self) -> str:
        """How many components the first member has and what they leave out, and then their models."""
        scale, loadings, residuals = (self.runs.flat(t)[0] for t in (self.scale, self.loadings, self.residuals))
        left_out = (torch.linalg.vector_norm(residuals, dim=0) / scale)[scale > 0].square().mean().nan_to_num(0.0)
        return (
            f"A field of {len(self.points):,} points{self.runs.name_member(0)}, with {int(loadings.any(-1).sum())} "
            f"components. Of a new run they leave out {float(left_out):.2g} of a typical point's variance.\n\n"
            + self._fitted().summary()
        )

    def draws(self, count: int | None = None, *, noisy: bool = False, seed: int = 0) -> Draws:
        """Those of the components' scores, whose batch is [..., r]."""
        return self._fitted().draws(count, noisy=noisy, seed=seed)

    @torch.inference_mode(False)
    def select(self, key: Any) -> Any:
        """One point of the field as a `Surrogate`, which predicts just as the field does there.

        Args:
            key: The point's label, or else its position. A tuple indexes the batch instead, and gives a field.
        """
        if isinstance(key, tuple):
            return super().select(key)
        self._fitted()
        key = key.item() if isinstance(key, Tensor | np.generic) and key.ndim == 0 else key
        if np.ndim(key) == 0 and not isinstance(key, bool) and key in self.points:
            return FieldPoint(self, self.points.index(key))
        if not data.is_position(key, len(self.points)):
            raise ValueError(
                f"The field has no point {key!r}. Give one of its `points`, which run from {self.points[0]!r} to "
                f"{self.points[-1]!r}, or a position below {len(self.points)}."
            )
        return FieldPoint(self, int(key))

    def _of_members(self, members: Tensor) -> Self:
        given = changes.of_members(self.runs, members)
        model = self._like(given["x"], self.runs.flat(self.y)[members], given["mask"], given["bounds"])
        count = self._fitted().batch_shape[-1]
        scores = self.components._of_members(members[..., None] * count + torch.arange(count, device=members.device))  # noqa: SLF001
        model.hold(scores, {name: self.runs.flat(self.get_buffer(name))[members] for name in (*_TENSORS, "coupling")})
        return model

    def _describe(self, saved: Archive) -> dict[str, Any]:
        saved.put([*self.named_buffers(recurse=False), ("mask", self.mask)])
        own = {"points": self.points, "seed": self.seed, "has_own_bounds": self.runs.domain.is_of_runs}
        return own | {"components": saved.add(self.components, "components.")}

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: Archive) -> Self:
        scores = saved.restore(description["components"], "components.")
        tensors = saved.get()
        mask = tensors.get("mask", scores.mask[..., 0, :])
        bounds = None if description["has_own_bounds"] else scores.bounds[..., 0, :, :]
        model = cls(scores.x[..., 0, :, :], tensors["y"], mask=mask, bounds=bounds, seed=description["seed"])
        model.points = tuple(description["points"])
        model.hold(scores, tensors)
        return model


def _project(y: Tensor, centre: Tensor, scale: Tensor, loadings: Tensor) -> Tensor:
    """The scores [..., q, r] of curves [..., q, k], by least squares at the points that they have."""
    weight = ~y.isnan() / scale.masked_fill(scale == 0, torch.inf)[..., None, :].square()
    offset = (y - centre[..., None, :]).nan_to_num(0.0)
    weighted = loadings[..., None, :, :] * weight[..., None, :]
    normal = linalg.add_diagonal(weighted @ loadings[..., None, :, :].mT, 1e-10)
    return torch.linalg.solve(normal, weighted @ offset[..., None])[..., 0]


def _as_curves(y: ArrayLike, device: torch.device | None) -> Tensor:
    curves = data.as_tensor(y, "y", device).detach()
    if curves.ndim < 2 or curves.numel() == 0:
        raise ValueError(
            f"y has shape {list(curves.shape)}, and must be [..., n, k]. For one number from each run, use `emulate`."
        )
    return curves.clone() if isinstance(y, Tensor) else curves


def _count_runs(x: ArrayLike) -> int:
    shape = x.shape if hasattr(x, "shape") else np.array(x, dtype=object).shape
    return shape[-2] if len(shape) > 1 else sum(shape)


def _stack(tensors: tuple[Tensor, ...]) -> Tensor:
    """With rows of zeros for a member that has fewer."""
    if len(tensors) == 1:
        return tensors[0][None]
    return torch.nn.utils.rnn.pad_sequence(list(tensors), batch_first=True)
