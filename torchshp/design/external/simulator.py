"""What users hold of another program: one run at a time, a design, or a whole study."""

import inspect
import math
import numbers
import os
import tomllib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd
from torch import Tensor

from torchshp import data, workers
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.design.external import plans
from torchshp.design.external.campaign import Observer, Plan, conduct
from torchshp.design.external.logbook import Logbook, new_folder
from torchshp.design.external.outputs import Source
from torchshp.design.external.program import Program, Values, as_text
from torchshp.design.fitting import Recipe, require_recipe
from torchshp.design.goal import Goal, require_outputs
from torchshp.design.simulation import FAILURE, Simulator
from torchshp.design.suggestion import require_criterion
from torchshp.models.default import emulate
from torchshp.space.domain import Domain

File = str | os.PathLike[str]


class External:
    """A simulator that is another program. Each run has a folder of its own, and no shell is used.

    Args:
        command: The program and its arguments, as a list. It starts in the run's folder.
        outputs: For each name, where it is found: `{"pattern": regex}` in the printed text, `{"key": "a.b"}` in
            printed JSON, either with a `"file"` to read instead, or `{"file": table, "column": 2}` for a curve.
        templates: Files that are copied to the run's folder with each `$name` or `${name}` replaced by that input.
            The command's words are filled likewise. `$here` is `base`, and `$$` is a plain dollar sign.
        files: Files and folders that are copied as they are.
        constants: Values of other placeholders.
        timeout: The seconds after which a run and all that it started are ended.
        exit_codes: Those with which a run's outputs are believed. Some programs, such as ngspice, always end with 1.
        base: The folder that holds the templates and files. A call keeps its runs under `simulator.runs` there.
    """

    def __init__(
        self,
        command: Sequence[str],
        outputs: Mapping[str, Mapping[str, Any]],
        *,
        templates: Sequence[str] = (),
        files: Sequence[str] = (),
        constants: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        exit_codes: Sequence[int] = (0, 1),
        base: File = ".",
    ) -> None:
        folder = Path(base).resolve()
        if not _listed(command, "command", str, '["solver", "-i", "case.in"]'):
            raise ValueError("The command is empty. Give the program and its arguments.")
        if not isinstance(outputs, Mapping) or not outputs or not isinstance(constants, Mapping | None):
            raise ValueError(
                "The outputs, of which there must be one or more, and any constants are each given by name."
            )
        if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < float(timeout) < math.inf):
            raise ValueError(f"The timeout is {timeout!r}. Give a positive number of seconds.")
        for name in (
            *_listed(templates, "templates", str, '["case.in"]'),
            *_listed(files, "files", str, '["mesh.dat"]'),
        ):
            if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
                raise ValueError(
                    f"{name!r} is not inside {folder}. Give templates and files by their paths from there."
                )
            if not (folder / name).exists():
                raise FileNotFoundError(f"There is no {name} in {folder}. Correct its name.")
        self._program = Program(
            list(command),
            {name: Source.of(name, given) for name, given in outputs.items()},
            {name: (folder / name).read_bytes().decode("utf-8", "surrogateescape") for name in templates},
            list(files),
            {name: as_text(value) for name, value in (constants or {}).items()},
            timeout,
            _listed(exit_codes, "exit_codes", int, "[0]"),
            folder,
        )

    @classmethod
    def from_file(cls, path: File) -> Self:
        """From a TOML file whose keys are the arguments above. Its own folder is the `base`."""
        try:
            settings = tomllib.loads(Path(path).read_bytes().decode("utf-8-sig"))
            known = [name for name in inspect.signature(cls).parameters if name != "base"]
            if unknown := [name for name in settings if name not in known]:
                raise ValueError(f"It has the keys {unknown}. Use only {known}.")
            return cls(settings.pop("command", []), settings.pop("outputs", {}), **settings, base=Path(path).parent)
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{path} is not TOML in UTF-8: {error}. Put a pattern in single quotes.") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @property
    def output_names(self) -> tuple[str, ...]:
        """In the order given."""
        return tuple(self._program.outputs)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The placeholders that are not constants."""
        return tuple(name for name in self._program.placeholders if name not in (*self._program.constants, "here"))

    def __call__(self, points: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """The outputs of one new run for each row of the inputs, and in the column `failure` why any is missing."""
        results = [self._run(values) for values in self._rows(points)]
        return pd.DataFrame([each.columns for each in results]).assign(**{FAILURE: [each.failure for each in results]})

    def _run(self, values: Values) -> Any:
        return self._program.run(values, new_folder(self._program.base / "simulator.runs", values))

    def _rows(self, points: Any) -> list[Values]:
        if not isinstance(points, pd.DataFrame | Mapping):
            raise TypeError("A program's inputs go by name. Give a data frame, such as space.to_frame(x).")
        frame = pd.DataFrame({name: pd.Series(column).to_numpy() for name, column in points.items()})
        self._program.require_inputs([str(name) for name in frame])
        return plans.rows_of(frame)

    def on(self, bounds: ArrayLike) -> Simulator:
        """As a function of points [k, d] in a `Space`, which gives the outputs that are one number."""
        space = Domain.of(bounds).as_space()
        self._program.require_inputs(space.names)
        return partial(self._numbers, space)

    def _numbers(self, space: Any, x: Tensor) -> dict[str, list[Any]]:
        results = [self._run(values) for values in plans.rows_at(space, x)]
        for each in (each for each in results if each.outputs and each.failure):
            warn(f"A run gave only some of its outputs. {each.failure}")
        names = dict.fromkeys(
            name for each in results for name, value in each.outputs.items() if isinstance(value, float)
        )
        columns: dict[str, list[Any]] = {name: [each.outputs.get(name, math.nan) for each in results] for name in names}
        return columns | {FAILURE: [each.failure for each in results]}

    def run(
        self,
        design: pd.DataFrame,
        runs: File,
        *,
        jobs: int = 1,
        executor: workers.Executor | None = None,
        on_run: Observer | None = None,
    ) -> pd.DataFrame:
        """Make the rows of a design that the table does not yet hold, and return the table.

        Args:
            design: A column for each input.
            runs: A CSV file, which gains a row as each run ends. The runs' folders are beside it.
            jobs: How many runs are under way at once.
            executor: A `concurrent.futures` executor or a Dask client, whose workers must see the same folders.
            on_run: Called with the table after each run.
        """
        return self._conduct(list(map(str, design)), plans.Given(self._rows(design)), runs, jobs, executor, on_run)

    def study(
        self,
        bounds: ArrayLike,
        budget: int,
        runs: File,
        *,
        criterion: str | Goal = "alc",
        initial: int | pd.DataFrame | None = None,
        model: Recipe = emulate,
        jobs: int = 1,
        executor: workers.Executor | None = None,
        on_run: Observer | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Choose and make runs until the table has `budget` of them, and return it. A free worker gets one at once.

        `initial` is the first design, or its size. `criterion` and `model` are as for `AdaptiveDesign`, and the rest
        as for `run`.
        """
        space = Domain.of(bounds).as_space()
        self._program.require_inputs(space.names)
        budget, seed = data.require_count(budget, "budget"), data.require_count(seed, "seed", 0)
        outputs = list(self.output_names)
        if isinstance(criterion := require_criterion(criterion), Goal):
            require_outputs(criterion.outputs, outputs)
            outputs = criterion.outputs
        if isinstance(initial, pd.DataFrame):
            first = plans.Given(self._rows(initial))
        else:
            size = None if initial is None else data.require_count(initial, "initial")
            first = plans.first_design(space, criterion, budget, size, seed)
        is_given = isinstance(initial, pd.DataFrame)
        plan = plans.Adaptive(space, first, is_given, budget, outputs, criterion, require_recipe(model), seed)
        return self._conduct(space.names, plan, runs, jobs, executor, on_run)

    def _conduct(
        self, inputs: Sequence[str], plan: Plan, runs: File, jobs: int, executor: Any, on_run: Observer | None
    ) -> pd.DataFrame:
        jobs = data.require_count(jobs, "jobs")
        with Logbook.opened(Path(runs).resolve(), inputs, self.output_names) as book:
            conduct(self._program, book, plan, jobs, executor, on_run)
            return book.frame()


def _listed(given: Any, name: str, kind: type, example: str) -> list[Any]:
    if not isinstance(given, list | tuple) or not all(isinstance(each, kind) for each in given):
        raise ValueError(f"`{name}` is {given!r}. Give a list, as in {example}.")
    return list(given)
