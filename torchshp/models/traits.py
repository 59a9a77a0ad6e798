"""What the library's own models know of their runs beyond the `Surrogate` protocol, and its default for any other."""

import copy
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from torchshp import legacy
from torchshp.data import ArrayLike
from torchshp.models.auto import design
from torchshp.models.auto.policy import Policy
from torchshp.models.auto.sources import advice_on_related
from torchshp.models.average import AverageModel
from torchshp.models.field import FieldModel
from torchshp.models.pooled import PooledAverage
from torchshp.models.prepare import outliers
from torchshp.models.results import coupling
from torchshp.models.runs import Runs, changes, encoded
from torchshp.models.success import NOTES, Success
from torchshp.models.surrogate import Surrogate
from torchshp.space import lacking
from torchshp.space.domain import Domain
from torchshp.space.encoding import span


class Sites(NamedTuple):
    """The runs, with replicates that were merged as one."""

    x: Tensor
    y: Tensor
    mask: Tensor


class Traits:
    """Another model is taken at its word, with no transform, the inputs of its `space`, and the noise of its draws.

    Attributes:
        domain: The kinds, scales and bounds of the inputs.
        noise: The kind that was asked of a built-in model, and any variances that were given.
        field: The model itself, if each of its runs is a whole field.
        points: Those of a field, or None.
    """

    def __init__(self, model: Surrogate) -> None:
        runs = getattr(model, "runs", None)
        self._is_built_in = isinstance(runs, Runs)
        if not isinstance(runs, Runs):
            _require_surrogate(model)
            runs = Runs.of(model.x, model.y, model.mask, Domain.of(model.space))
        self._runs = runs
        self._model: Any = model
        self.domain = runs.domain
        self.noise = runs.noise
        self.field = cast(FieldModel, model) if model.y.ndim > model.mask.ndim else None
        self.points = None if self.field is None else self.field.points

    @property
    def scalar(self) -> Surrogate:
        """The model of one number for each member: that of a field's components, or else the model itself."""
        return self._model if self.field is None else self.field.components

    @cached_property
    def has_noise(self) -> bool:
        """Whether a new run has scatter besides the uncertainty of the function."""
        if self._is_built_in:
            return self.noise.is_present
        return bool(self.noise_at(self.domain.filled(self._runs.x[..., :1, :])).nan_to_num().any())

    @property
    def has_constant_noise(self) -> bool:
        """Whether that scatter is known to be the same everywhere, in the units of y."""
        return self._is_built_in and not self.noise.varies and not self.is_mapped

    def noise_at(self, x: Tensor) -> Tensor:
        """[..., m], its variance at points [..., m, d]."""
        return (self._model.predict(x, noisy=True).variance - self._model.predict(x).variance).clamp_min(0)

    @cached_property
    def success(self) -> Success:
        return Success(self._model, self._runs)

    def believing(self, x: Tensor, y: Tensor) -> Any:
        """The model as it would be if runs at x had come out as y."""
        variances = self.noise.variances
        known = {} if variances is None else {"noise": variances.nanmean(-1, keepdim=True).expand_as(y)}
        return self.method("condition", "Choosing several runs at once")(x, y, **known)

    def method(self, name: str, purpose: str) -> Any:
        """One that a `Surrogate` need not have."""
        if not hasattr(self._model, name):
            kind = type(self._model).__name__
            raise TypeError(f"{purpose} needs the model's `{name}`, which {kind} lacks. Define it, or use `emulate`.")
        return getattr(self._model, name)

    def detached(self) -> Self:
        """What is known of the runs, for a result that must not keep the model alive."""
        own = copy.copy(self)
        vars(own).pop("success", None)
        notes = {key: value for key, value in self.notes.items() if key == "table_findings"}
        vars(own).update(_model=SimpleNamespace(outliers=self.set_aside, metadata={NOTES: notes}), field=None)
        return own

    @property
    def given(self) -> Sites:
        """The runs one by one, in the shape of the batch."""
        return Sites(self._runs.x, self._runs.y, self._runs.mask)

    @property
    def notes(self) -> dict[str, Any]:
        """What the command knows of a model that it fitted."""
        return legacy.upgrade_notes(getattr(self._model, "metadata", {}).get(NOTES, {}))

    @property
    def sites(self) -> Sites:
        merged = self._runs.merged
        return Sites(merged.x, merged.y, merged.mask)

    @property
    def wanted(self) -> Tensor:
        """[..., n], true for the runs that count and are of the simulator itself, and not of a cheaper level."""
        return self._runs.mask & self.domain.is_last_level(self._runs.x)

    @property
    def lacking(self) -> Tensor | None:
        """[..., L, d]: the value at which each level of a fidelity holds an input that it lacks, and otherwise NaN."""
        runs = self._runs
        if self.domain.fidelity is None:
            return None
        levels = lacking.by_level(runs.x, runs.mask, self.domain)
        is_lacking = lacking.stand_ins(runs.x, runs.mask, self.domain).isfinite()
        return span(runs.x[..., None, :, :], levels)[..., 0, :].masked_fill(~is_lacking, torch.nan)

    @property
    def is_pooled(self) -> bool:
        """Whether cheaper levels or other outputs inform it."""
        return isinstance(self._model, PooledAverage)

    def remarks_on_sources(self) -> list[str]:
        """Sentences on what cheaper levels or other outputs lend it, or could."""
        if self.is_pooled:
            return self._model.sources.remarks(self._runs, self._model.share)
        return advice_on_related(self._runs)

    def without_other_sources(self, x: Tensor) -> Any:
        """The prediction at x of the wanted runs alone, if the model also pools others and has enough of its own."""
        if not self.is_pooled or self._model.alone is None:
            return None
        return self._model.alone.predict(x[..., [j for j in range(self.domain.size) if j != self.domain.fidelity]])

    @property
    def grad(self) -> Tensor | None:
        return self._runs.grad

    @property
    def is_mapped(self) -> bool:
        """Whether any output has a transform or a limit."""
        return self._runs.is_mapped

    @property
    def working_y(self) -> Tensor:
        """[..., s]: the outputs of the sites on the scale on which they are modelled."""
        return self._runs.shaped(encoded.working(self._runs).y)

    @property
    def usable(self) -> Tensor:
        """[...], false for a member that could not be fitted."""
        return getattr(self._model, "usable", self._runs.mask.any(-1))

    @property
    def set_aside(self) -> Tensor:
        """[..., n], true for the outliers that the model left out."""
        return getattr(self._model, "outliers", torch.zeros_like(self._runs.mask))

    @property
    def weights(self) -> Tensor:
        """[..., candidates]. Any model but an average is its own one candidate."""
        is_average = isinstance(self._model, AverageModel)
        return self._model.weights if is_average else self._runs.y.new_ones(*self._runs.batch_shape, 1)

    @property
    def error_size(self) -> tuple[float, float] | None:
        """The mean and standard deviation of the log of the factor by which the size of its error is uncertain."""
        policy = getattr(self._model, "policy", None)
        return (policy.log_error_mean, policy.log_error_sd) if isinstance(policy, Policy) else None

    def error_correlation(self) -> Tensor:
        """[..., m, m], of the outputs along the batch's last dimension. With no `leave_one_out` they are apart."""
        y, mask = self._runs.y, self.wanted
        x = self._runs.x.nan_to_num()
        if not hasattr(self._model, "leave_one_out") or not (x == x[..., :1, :, :]).all():
            return torch.ones_like(y[..., 0]).diag_embed()
        return coupling.correlation(coupling.learn(self._model.leave_one_out(), y, mask))

    def suspected_outliers(self) -> Tensor:
        """[..., n]. This takes a few fits."""
        return outliers.suspects(self._runs)

    def is_beyond_checking(self) -> Tensor:
        """[...]: whether held-out runs say little of new points, because those lie so much further from the others."""
        runs = self._runs
        return runs.shaped(design.is_beyond_checking(encoded.ordered_x(runs), encoded.ordered_mask(runs)))

    def more_runs(self, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None) -> tuple[Tensor, Tensor, Tensor]:
        """Other runs of the simulator, checked, with their inputs and outputs matched by name."""
        return changes.more(self._runs, x, y, mask)[:3]


def _require_surrogate(model: Any) -> None:
    members = [name for name in vars(Surrogate) if not name.startswith("_")]
    missing = [name for name in members if not hasattr(model, name)]
    if missing or isinstance(model, type):
        lacks = f", which lacks {missing} of torchshp.Surrogate" if 0 < len(missing) < len(members) else ""
        raise TypeError(f"Expected a fitted model, such as torchshp.emulate(x, y); got {type(model).__name__}{lacks}.")
    x, y = model.x, model.y
    if not all(isinstance(each, Tensor) and each.dtype == torch.float64 for each in (x, y)):
        raise TypeError("The model's x and y must be float64 tensors. Use torch.as_tensor(x, dtype=torch.float64).")
    if not x.shape[:-1] == y.shape == model.mask.shape:
        raise ValueError(
            f"The model's x, y and mask have the shapes {[list(each.shape) for each in (x, y, model.mask)]}, and must "
            "be [..., n, d], [..., n] and [..., n]. Expand them to one batch. Of a field, `select` one point."
        )


def require_scalar(model: Surrogate) -> Traits:
    """Those of a model that gives one number for each run."""
    if (traits := Traits(model)).field is not None:
        raise TypeError(
            "This needs one number from each run, and the model is of a field. Take one point of it with "
            "`model.select(point)`, or work a number out from each run's field and `emulate` that."
        )
    return traits
