"""Measurements of the real system, and the simulator's inputs that stand for them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.distributions import Distributions, Input, positions
from torchshp.analysis.inputs import Inputs, by_name, deviations, per_member
from torchshp.data import ArrayLike
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.batch import broadcast_shapes
from torchshp.space import labels
from torchshp.space.domain import Domain
from torchshp.space.joint import Joint

Parameters: TypeAlias = Sequence[Input] | Distributions
"""The unknown inputs by position or name: a list, or their priors in any form of `distributions` that names them."""


class Field:
    """Measurements y, [*model batch, f], taken where the known inputs had the values x, [..., f, c].

    Attributes:
        inputs: The priors and bounds.
        parameters: The positions of the p unknown inputs, in the order given.
        known: The positions of the other c.
        known_domain: Where those lie.
    """

    def __init__(
        self,
        model: Surrogate,
        x: ArrayLike | None,
        y: ArrayLike,
        parameters: Parameters,
        bounds: ArrayLike | None,
        joint: bool,
    ) -> None:
        priors = parameters if isinstance(parameters, Mapping | Joint | pd.DataFrame) else None
        self.inputs = Inputs(model, bounds, priors, name="parameters", joint=joint)
        listed: Any = [parameters] if isinstance(parameters, Input) else parameters
        self.parameters = positions(self.inputs.domain, listed, "parameters") if priors is None else self.inputs.named
        if not self.parameters:
            raise ValueError("parameters is empty. Name the unknown inputs, by position or name.")
        self.known = [column for column in range(self.inputs.size) if column not in self.parameters]
        self.inputs.warn_if_outside(model, self.known)
        self.known_domain = replace(Traits(model).domain, box=self.inputs.bounds, assumed_log=None).select(self.known)
        self._index = labels.run_index(x)
        y = torch.atleast_1d(data.as_tensor(self._arranged(model, y, "y_field"), "y_field", self.inputs.device))
        if x is None and self.known in ([], [self.inputs.domain.fidelity]):
            highest = self.inputs.bounds.flatten(0, -2)[-1, self.known]
            self.x = highest.repeat(1 if joint and y.shape == model.batch_shape else y.shape[-1], 1)
        else:
            self.x = self.settings(x, "x_field")
        count = self.x.shape[-2]
        if count == 1 and y.shape == model.batch_shape:
            y = y[..., None]
        elif not model.batch_shape and y.shape == (count, 1):
            y = y[:, 0]
        if count == 0 or y.shape[-1] != count or (joint and y.shape[-2:-1] != model.batch_shape[-1:]):
            raise ValueError(
                f"y_field has shape {list(y.shape)}, and must be {[*model.batch_shape, count]}: a value for each row "
                "of x_field, of which there must be at least one, with any outputs first."
            )
        self.y = per_member(y, "y_field", [*model.batch_shape, count], self.inputs.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "known_domain" not in state:
            self.known_domain = Domain(self.inputs.bounds, names=state["_names"]).select(self.known)

    def settings(self, x: ArrayLike | None, name: str) -> Tensor:
        """Checked values of the known inputs, [..., m, c]."""
        if x is None or not self.known:
            raise ValueError(
                f"{name} must have a column for each input that is not a parameter, here {self.known}, and be None "
                "only if there are none."
            )
        x = self.known_domain.points(x, name).detach()
        return per_member(x, name, [*self.inputs.bounds.shape[:-2], *x.shape[-2:]], self.inputs.device)

    def _arranged(self, model: Surrogate, value: ArrayLike, name: str) -> Any:
        """With the outputs in the model's order, and the measurements last."""

        def read(entry: ArrayLike) -> Tensor:
            return torch.atleast_1d(data.as_tensor(labels.runs_last(entry, self._index, name), name, model.x.device))

        if (found := by_name(model, value, name, read)) is value:
            return labels.runs_last(value, self._index, name)
        if isinstance(found, Tensor):
            return found
        shape = data.broadcast(**{f"{name}[{j}]": each.shape for j, each in enumerate(found)})
        return torch.stack([each.expand(shape) for each in found], -2)

    def deviation(self, model: Surrogate, value: ArrayLike, name: str) -> Tensor:
        """Standard deviations, in the shape of y."""
        return deviations(self._arranged(model, value, name), name, self.y)

    def values(self, unit: Tensor) -> Tensor:
        """The parameters [..., m, p] at the quantiles `unit` of their priors, in which rare levels are widened."""
        return self.inputs.at(self.inputs.rare(self._whole(unit)))[..., self.parameters]

    def weights(self, unit: Tensor) -> Tensor:
        """[..., m], which make up for that."""
        return self.inputs.rare.weights(self._whole(unit))

    def _whole(self, unit: Tensor) -> Tensor:
        whole = unit.new_full((*unit.shape[:-1], self.inputs.size), 0.5)
        whole[..., self.parameters] = unit
        return whole

    def points(self, parameters: Tensor, x: Tensor) -> Tensor:
        """The model's inputs, from parameters [..., m, p] and settings [..., m, c] that broadcast."""
        shape = broadcast_shapes(parameters.shape[:-1], x.shape[:-1])
        points = parameters.new_empty(*shape, self.inputs.size)
        points[..., self.parameters] = parameters
        points[..., self.known] = x
        return self.inputs.for_model(points)
