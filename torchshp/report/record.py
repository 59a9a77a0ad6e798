"""A model together with what the command line knows of it, which is kept in its `metadata`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

import torchshp
from torchshp.alerts import UserError
from torchshp.design.goal import limits_in
from torchshp.findings.phrases import quoted
from torchshp.models.traits import NOTES, Traits
from torchshp.space import conditions
from torchshp.tables import levels
from torchshp.tables.format import Format
from torchshp.tables.levels import Levels
from torchshp.tables.points import bounds_for, input_columns, read_bounds, read_points
from torchshp.tables.table import Table

FIELD = "field"
"""The name of the one output of a field."""


@dataclass(frozen=True)
class Record:
    """Each member of the model's batch is one output. A model from Python has no notes, and each has a default.

    Attributes:
        notes: `outputs`, their names; `named`, whether the inputs' names came from a header; `source` and `lines`,
            where the runs were read; `failed`, the inputs of runs with no output; `fixed`, the columns that never
            varied; `validation`, a `HeldOut`; `table_findings`, for each output, what may be wrong with the table;
            `distrust`, the headline of each verdict that withheld trust.
    """

    model: Any
    notes: dict[str, Any]

    @classmethod
    def load(cls, path: str) -> Self:
        return cls.of(torchshp.load(path), path)

    @classmethod
    def of(cls, model: Any, title: str) -> Self:
        record = cls(model, Traits(model).notes)
        if len(record.outputs) != model.batch_shape.numel():
            raise UserError(
                f'{title} holds a batch of {model.batch_shape.numel()}, but its metadata["{NOTES}"]["outputs"] has '
                f"{len(record.outputs)} names. Give one for each member."
            )
        return record

    @cached_property
    def traits(self) -> Traits:
        return Traits(self.model)

    @property
    def inputs(self) -> list[str]:
        return list(self.traits.domain.labels)

    @cached_property
    def numbered(self) -> list[str]:
        """The names that stand for the outputs' positions."""
        count = self.model.batch_shape.numel()
        return ["y"] if count == 1 else [f"y{k + 1}" for k in range(count)]

    @cached_property
    def outputs(self) -> list[str]:
        own = self.model.output_names or ()
        return self.notes.get("outputs") or (list(own) if len(own) == len(self.numbered) else self.numbered)

    def members(self, words: Sequence[str]) -> list[int]:
        """The positions of the outputs named, or of all of them."""
        known = {name: k for names in (self.numbered, self.outputs) for k, name in enumerate(names)}
        names = [part for word in words for part in ([word] if word in known else word.split(","))]
        if unknown := [name for name in names if name not in known]:
            raise UserError(f"The model has no output {quoted(unknown)}. Choose among {quoted(self.outputs)}.")
        return sorted({known[name] for name in names}) if names else list(range(len(self.outputs)))

    def name_on_model(self, name: str) -> str:
        """The name that the model itself has for an output."""
        own = self.model.output_names or ()
        return (own if len(own) == len(self.outputs) else self.numbered)[self.members([name])[0]]

    def limits_on_model(self, texts: Sequence[str]) -> list[str]:
        """The same limits, one for one, with those names."""
        if self.model.batch_shape[:-1].numel() > 1 or self.traits.points:
            raise UserError("A limit needs one number from one simulator, and this is a field or a batch of several.")
        found = []
        for text in texts:
            ((name, (lower, upper)),) = limits_in([text]).items()
            found.append(
                f"{lower!r}<" * math.isfinite(lower) + self.name_on_model(name) + f"<{upper!r}" * math.isfinite(upper)
            )
        return found

    def only(self, output: int) -> Self:
        """The record of one output, whose model has no batch."""
        return type(self)(
            self.model.select(np.unravel_index(output, self.model.batch_shape) if self.model.batch_shape else ()),
            self.notes | {"outputs": [self.outputs[output]]},
        )

    def bounds_in(self, path: str | None, form: Format) -> Any:
        """Those that a table gives the inputs, if there is one."""
        return bounds_for(read_bounds(path, form), self.inputs, self.categories) if path else None

    def distrust(self, outputs: list[int]) -> list[str]:
        """What `fit` had against those outputs, since whatever follows from the emulator shares its faults."""
        headlines = self.notes.get("distrust", {})
        names = [self.outputs[k] for k in outputs]
        return [f"The verdict on {name}: {headlines[name]}" for name in names if name in headlines]

    def columns_in(self, table: Table) -> list[str]:
        """The table's column for each input, but for a fidelity that it leaves out."""
        names = [name for name in self.inputs if name != self.fidelity or table.match(name)]
        return input_columns(table, names, named=self.notes.get("named", self.traits.domain.names is not None))

    @property
    def fidelity(self) -> str | None:
        column = self.traits.domain.fidelity
        return None if column is None else self.inputs[column]

    @property
    def categories(self) -> "dict[str, torchshp.Category]":
        kinds = {name: kind for name, kind in self.model.space.items() if isinstance(kind, torchshp.Category)}
        return {name: kind if name == self.fidelity else torchshp.Category(kind.levels) for name, kind in kinds.items()}

    @property
    def levels(self) -> Levels:
        """Those of each category, by the input's name."""
        return {name: kind.levels for name, kind in self.categories.items()}

    def read_points(self, path: str, form: Format) -> Table:
        return read_points(path, form, self.inputs if len(self.levels) == len(self.inputs) else ())

    def points_in(self, table: Table, columns: list[str]) -> np.ndarray:
        """[rows, d], from those columns. A fidelity that they leave out is at its last level."""
        names = [name for name in self.inputs if name != self.fidelity or len(columns) == len(self.inputs)]
        x = self.values_in(table, dict(zip(names, columns, strict=True)))
        if self.fidelity is not None and self.fidelity not in names:
            x = np.insert(x, self.inputs.index(self.fidelity), len(self.levels[self.fidelity]) - 1, -1)
        x = conditions.filled(torch.as_tensor(x), self.traits.domain.conditions).numpy()
        for j in np.flatnonzero(np.isnan(x).any(0)):
            table.take(np.flatnonzero(np.isnan(x[:, j])).tolist()).complete(
                [columns[names.index(self.inputs[j])]]
            )  # raises
        return x

    def values_in(self, table: Table, columns: dict[str, str]) -> np.ndarray:
        """[rows, columns], given the column of each of some inputs."""
        own = {columns[name]: each for name, each in self.levels.items() if name in columns}
        optional = [columns[name] for name, kind in self.model.space.items() if kind.when and name in columns]
        read = [table.values(c) if c in optional else levels.complete(table, [c], own)[:, 0] for c in columns.values()]
        return np.stack(read, -1)

    def flat(self, tensor: Tensor) -> np.ndarray:
        """From [..., *tail] to [outputs, *tail]."""
        shape = self.model.batch_shape
        return tensor.detach().numpy().reshape(shape.numel(), *tensor.shape[len(shape) :])

    def training_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value of each input, [outputs, d], among the runs that count."""
        x = self.model.x
        absent = ~self.model.mask[..., None]
        return self.flat(x.masked_fill(absent, math.inf).amin(-2)), self.flat(x.masked_fill(absent, -math.inf).amax(-2))

    @property
    def places(self) -> list[str] | None:
        """Where each run was read."""
        return [f"on line {line} of {self.notes['source']}" for line in self.notes.get("lines", [])] or None
