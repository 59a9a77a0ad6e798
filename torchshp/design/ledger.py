"""The runs of an adaptive design, planned and finished, and the file that keeps them."""

import io
import json
import numbers
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.goal import UNNAMED
from torchshp.design.maximin import greedy_ranks
from torchshp.design.region import Feasible
from torchshp.design.samplers import maximin_latin_hypercube, nested, nested_counts
from torchshp.design.simulation import Outcome, has_names
from torchshp.files import write_atomically
from torchshp.space import categories, labels
from torchshp.space.domain import Domain

_TENSORS = ("bounds", "x", "y", "finished")


@dataclass
class Ledger:
    bounds: Tensor  # [..., 2, d]
    x: Tensor  # [..., n, d]
    y: Tensor  # [..., n], or [..., outputs, n] if several have names. NaN where a run failed or is not finished
    finished: Tensor  # [..., n]
    failures: dict[tuple[int, ...], str]
    inputs: dict[str, Any] | None = None  # What the numbers in x stand for, as `describe_inputs` gives it
    outputs: tuple[str, ...] = ()

    @property
    def columns(self) -> dict[str, Tensor]:
        """Views [..., n] of each output."""
        columns = self.y.unbind(-2) if len(self.outputs) > 1 else [self.y]
        return dict(zip(self.outputs or [UNNAMED], columns, strict=True))

    @property
    def succeeded(self) -> Tensor:
        """[..., n], true for the runs that gave any output."""
        return torch.stack(list(self.columns.values())).isfinite().any(0)

    def plan(self, x: Tensor) -> None:
        more = (0, x.shape[-2])
        self.x, self.y, self.finished = (
            torch.cat([self.x, x], -2),
            pad(self.y, more, value=torch.nan),
            pad(self.finished, more),
        )

    def record(self, position: tuple[int, ...], outcome: Outcome) -> None:
        if isinstance(outcome, str):
            self.failures[position] = outcome
        else:
            self._admit(tuple(outcome) if isinstance(outcome, dict) else ())
            for name, value in outcome.items() if isinstance(outcome, dict) else [(next(iter(self.columns)), outcome)]:
                self.columns[name][position] = value
        self.finished[position] = True

    def _admit(self, names: tuple[str, ...]) -> None:
        """Make room for any outputs that no run has given yet."""
        if bool(names) != bool(self.outputs) and self.succeeded.any():
            if len(names or self.outputs) == 1:  # There is only one that it can be.
                self.outputs = self.outputs or names
                return
            raise ValueError(
                f"One run has the outputs {list(names or self.outputs)}, and another has one with no name. Return the "
                "same kind from every run, and give `initial_y` likewise."
            )
        if new := [name for name in names if name not in self.outputs]:
            columns = list(self.columns.values()) if self.outputs else []
            columns += [torch.full_like(self.x[..., 0], torch.nan)] * len(new)
            self.outputs, self.y = (*self.outputs, *new), torch.stack(columns, -2).squeeze(-2)

    def write(self, path: Path) -> None:
        arrays = {name: getattr(self, name).cpu().numpy() for name in _TENSORS}
        arrays |= {
            "failures": json.dumps(list(self.failures.items())),
            "inputs": json.dumps(self.inputs),
            "outputs": json.dumps(self.outputs),
        }
        np.savez(content := io.BytesIO(), **arrays)
        write_atomically(path, content.getvalue())

    @classmethod
    def read(cls, path: Path, device: torch.device) -> "Ledger":
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content) as file:
                failures = {tuple(position): reason for position, reason in json.loads(str(file["failures"]))}
                inputs = json.loads(str(file.get("inputs", "null")))
                outputs = tuple(json.loads(str(file.get("outputs", "[]"))))
                arrays = {name: file[name] for name in _TENSORS}
        except Exception as error:  # One wrong bit can raise any of a dozen kinds in zipfile and NumPy.
            raise ValueError(
                f"{path} is damaged, or is not the file of an adaptive design. It is untouched: give another path."
            ) from error
        tensors = {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
        return cls(**tensors, failures=failures, inputs=inputs, outputs=outputs)


def describe_inputs(domain: Domain) -> dict[str, Any] | None:
    """Each input's name, in order, with its levels if it is a category. None if they have no names."""
    levels = {column: list(kind.levels) for column, kind in categories.among(domain.kinds).items()}
    return {name: levels.get(column) for column, name in enumerate(domain.names or ())} or None


def first_runs(
    domain: Domain, feasible: Feasible | None, initial: ArrayLike, outputs: ArrayLike, shape: torch.Size, seed: int
) -> Ledger:
    """The ledger of a new design, from the arguments of `AdaptiveDesign`."""
    bounds = domain.box
    inputs = domain.size
    if initial is None or isinstance(initial, numbers.Number):
        if outputs is not None:
            raise ValueError("initial_y holds the outputs of known runs. Give their points as `initial`.")
        size = data.require_count(5 * inputs + 5 if initial is None else initial, "initial")
        options: dict[str, Any] = {"feasible": feasible, "batch_shape": shape, "seed": seed}
        sizes = nested_counts(size, domain)
        initial = nested(sizes, domain, **options) if sizes else maximin_latin_hypercube(size, domain, **options)
    x = replace(domain, names=None).points(initial, "initial")
    if outputs is None:
        domain.require_runnable(x, "initial")
        if not (is_feasible := region.can_run(domain, feasible, x)).all():
            raise ValueError(f"initial{(~is_feasible).nonzero()[0].tolist()} is not feasible. Correct or remove it.")
    is_named = has_names(outputs, x.shape[-2])
    given = (
        dict(outputs.items())
        if is_named
        else {"": torch.full_like(x[..., 0], torch.nan) if outputs is None else outputs}
    )
    columns = [data.as_runs(x, each, [False] * x.shape[-2], labels.run_index(initial))[1] for each in given.values()]
    shape = data.broadcast(batch_shape=shape, initial=columns[0].shape[:-1], bounds=bounds.shape[:-2])
    y = torch.stack([each.where(each.isfinite(), torch.nan).expand(*shape, -1) for each in columns], -2)
    finished = torch.full_like(y[..., 0, :], outputs is not None, dtype=torch.bool)
    lost = (finished & y.isnan().all(-2)).nonzero().tolist()
    failures = {tuple(at): "It was given without an output." for at in lost}
    names = tuple(given) if is_named else ()
    return Ledger(bounds, x.expand(*shape, -1, -1).clone(), y.squeeze(-2), finished, failures, outputs=names)


def resumed(first: Ledger, path: Path, domain: Domain, seed: int) -> Ledger:
    """The ledger in the file, if it began as `first` does."""
    saved = Ledger.read(path, first.x.device)
    if saved.inputs and first.inputs and list(saved.inputs.items()) != list(first.inputs.items()):
        raise ValueError(
            f"{path} holds runs of the inputs {_listed(saved.inputs)}, and this design has {_listed(first.inputs)}. "
            "Declare the inputs and their levels in the file's order, or give another path."
        )
    size = first.y.shape[-1]
    if not first.finished.any() and not torch.equal(saved.x[..., :size, :], first.x):
        # An older file began with the same maximin design, but not annealed.
        shape = first.finished.shape[:-1]
        if torch.equal(first.x, maximin_latin_hypercube(size, domain, batch_shape=shape, seed=seed)):
            ranks = greedy_ranks(size, domain.size, np.random.default_rng(seed).spawn(shape.numel()))
            first = replace(first, x=domain.from_unit(first.x.new_tensor((ranks + 0.5) / size).view(first.x.shape)))
    same = torch.equal(saved.bounds, first.bounds) and torch.equal(saved.x[..., :size, :], first.x)
    if not (same and all(_agrees(saved, name, y) for name, y in first.columns.items())):
        raise ValueError(
            f"{path} holds a design with other bounds or other first runs. Pass the bounds, initial, batch_shape and "
            "seed that it was made with, or give another path."
        )
    if first.inputs and not saved.inputs and any(first.inputs.values()):
        warn(f"{path} does not name its levels. They are taken to be in this order: {_listed(first.inputs)}.")
    return replace(saved, inputs=saved.inputs or first.inputs)


def _agrees(ledger: Ledger, name: str, given: Tensor) -> bool:
    saved = ledger.columns.get(name) if len(ledger.outputs) > 1 else ledger.y
    known = given.isfinite()
    return not known.any() or (saved is not None and torch.equal(saved[..., : given.shape[-1]][known], given[known]))


def _listed(inputs: dict[str, Any]) -> str:
    return ", ".join(name if levels is None else f"{name} {levels}" for name, levels in inputs.items())
