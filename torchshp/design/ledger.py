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

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.maximin import greedy_ranks
from torchshp.design.region import Feasible
from torchshp.design.samplers import maximin_latin_hypercube, nested, nested_counts
from torchshp.files import write_atomically
from torchshp.space import categories, labels
from torchshp.space.domain import Domain

_TENSORS = ("bounds", "x", "y", "finished")


@dataclass
class Ledger:
    bounds: Tensor  # [..., 2, d]
    x: Tensor  # [..., n, d]
    y: Tensor  # [..., n], NaN where a run failed or is not finished
    finished: Tensor  # [..., n]
    failures: dict[tuple[int, ...], str]
    inputs: dict[str, Any] | None = None  # What the numbers in x stand for, as `describe_inputs` gives it

    def plan(self, x: Tensor) -> None:
        y = torch.full_like(x[..., 0], torch.nan)
        joined = torch.cat([self.x, x], -2), torch.cat([self.y, y], -1), torch.cat([self.finished, y == 0], -1)
        self.x, self.y, self.finished = joined

    def record(self, position: tuple[int, ...], outcome: float | str) -> None:
        """An output, or the reason why there is none."""
        if isinstance(outcome, str):
            self.failures[position] = outcome
        else:
            self.y[position] = outcome
        self.finished[position] = True

    def write(self, path: Path) -> None:
        arrays = {name: getattr(self, name).cpu().numpy() for name in _TENSORS}
        arrays |= {"failures": json.dumps(list(self.failures.items())), "inputs": json.dumps(self.inputs)}
        np.savez(content := io.BytesIO(), **arrays)
        write_atomically(path, content.getvalue())

    @classmethod
    def read(cls, path: Path, device: torch.device) -> "Ledger":
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content) as file:
                failures = {tuple(position): reason for position, reason in json.loads(str(file["failures"]))}
                inputs = json.loads(str(file.get("inputs", "null")))
                arrays = {name: file[name] for name in _TENSORS}
        except Exception as error:  # One wrong bit can raise any of a dozen kinds in zipfile and NumPy.
            raise ValueError(
                f"{path} is damaged, or is not the file of an adaptive design. It is untouched: give another path."
            ) from error
        tensors = {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
        return cls(**tensors, failures=failures, inputs=inputs)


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
        if feasible is not None and not (is_feasible := region.allows(feasible, x)).all():
            raise ValueError(f"initial{(~is_feasible).nonzero()[0].tolist()} is not feasible. Correct or remove it.")
    y = torch.full_like(x[..., 0], torch.nan) if outputs is None else outputs
    x, y, _ = data.as_runs(x, y, [False] * x.shape[-2], labels.run_index(initial))
    shape = data.broadcast(batch_shape=shape, initial=y.shape[:-1], bounds=bounds.shape[:-2])
    x = x.expand(*shape, -1, -1).clone()
    y = torch.where(y.isfinite(), y, torch.nan).expand(*shape, -1).clone()
    finished = torch.full_like(y, outputs is not None, dtype=torch.bool)
    failures = {tuple(at): "It was given without an output." for at in (finished & y.isnan()).nonzero().tolist()}
    return Ledger(bounds, x, y, finished, failures)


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
        shape = first.y.shape[:-1]
        if torch.equal(first.x, maximin_latin_hypercube(size, domain, batch_shape=shape, seed=seed)):
            ranks = greedy_ranks(size, domain.size, np.random.default_rng(seed).spawn(shape.numel()))
            first = replace(first, x=domain.from_unit(first.x.new_tensor((ranks + 0.5) / size).view(first.x.shape)))
    known = first.y.isfinite()
    same = torch.equal(saved.bounds, first.bounds) and torch.equal(saved.x[..., :size, :], first.x)
    if not (same and torch.equal(saved.y[..., :size][known], first.y[known])):
        raise ValueError(
            f"{path} holds a design with other bounds or other first runs. Pass the bounds, initial, batch_shape and "
            "seed that it was made with, or give another path."
        )
    if first.inputs and not saved.inputs and any(first.inputs.values()):
        warn(f"{path} does not name its levels. They are taken to be in this order: {_listed(first.inputs)}.")
    return replace(saved, inputs=saved.inputs or first.inputs)


def _listed(inputs: dict[str, Any]) -> str:
    return ", ".join(name if levels is None else f"{name} {levels}" for name, levels in inputs.items())
