"""The loop of fitting, choosing and running."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp import data, workers
from torchshp.data import ArrayLike
from torchshp.design import region
from torchshp.design.budget import FEWEST_RUNS, Budget
from torchshp.design.external import External
from torchshp.design.failures import SAFE, safest
from torchshp.design.fitting import Recipe, fitted, refitted, require_recipe
from torchshp.design.goal import Goal, require_outputs
from torchshp.design.ledger import describe_inputs, first_runs, resumed
from torchshp.design.pool import Pool
from torchshp.design.region import Feasible
from torchshp.design.samplers import Shape, as_shape
from torchshp.design.simulation import Outcome, Simulator, simulate
from torchshp.design.suggestion import (
    REFERENCES,
    at_last_level,
    at_levels,
    generate,
    in_turn,
    require_criterion,
    screened,
    suggest,
    with_replicates,
)
from torchshp.models.default import emulate
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.space import labels
from torchshp.space.domain import Domain, declared

_ROUNDS_MET = 2


@runtime_checkable
class Chooser(Protocol):
    """A criterion that chooses its own runs, and knows when it needs no more."""

    def choose(
        self, model: Surrogate, count: int, screen: Callable[[Tensor], tuple[Tensor, Tensor]], seed: int
    ) -> tuple[Tensor, bool]: ...


class AdaptiveDesign:
    """Runs a simulator where its emulator most needs it. After an interrupt, call `run` again.

    It learns where the simulator fails, and keeps away from there.

    Args:
        simulator: From points [k, d] to k outputs. A run fails if it raises an exception or gives NaN or infinity.
            It may return a dictionary or frame of several outputs, of which some may be NaN, or be an `External`.
        bounds: A `Space` or [2, d]. If it names the inputs, the simulator gets them in its order.
        feasible: A function from points [m, d] to m truth values, for which runs can be made.
        initial: The first runs, [..., n, d], or the size of a maximin Latin hypercube. The default is 5d + 5.
            With a `Fidelity` that many are at its first level, and the later levels are nested in them.
        initial_y: [..., n], the outputs at `initial` if they are known, with NaN for a run that failed.
            Named outputs are a dictionary or a frame.
        model: Called as `model(x, y, mask=, bounds=, seed=)`, and fitted if it is not yet.
        criterion: As for `suggest`, such as a `Goal`, or an `analysis.Reliability`, which also stops the loop once it
            is met. Without a goal, several outputs choose in turn.
        count: How many runs each member gains between fits.
        candidates: [..., m, d] points to choose among after the first runs. The default is new ones in each round.
        warm_start: Start each fit from the one before. That is faster, but can stay in a poor optimum.
        batch_shape: Independent replicates, which advance together.
        runs_per_call: The most points in a call of the simulator, over all members. None puts a round in one call.
        path: A file that is rewritten atomically after each call. If it exists, the design goes on from its runs.
        seed: Of every random choice.
    """

    def __init__(
        self,
        simulator: Simulator | External,
        bounds: ArrayLike,
        *,
        feasible: Feasible | None = None,
        initial: int | ArrayLike | None = None,
        initial_y: ArrayLike | None = None,
        model: Recipe = emulate,
        criterion: str | Goal | Chooser = "alc",
        count: int = 1,
        candidates: ArrayLike | None = None,
        warm_start: bool = False,
        batch_shape: Shape = (),
        runs_per_call: int | None = 1,
        path: str | os.PathLike[str] | None = None,
        seed: int = 0,
    ) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator must be a function from points [k, d] to k outputs; got {simulator!r}.")
        self._recipe = require_recipe(model)
        self._criterion = criterion if isinstance(criterion, Chooser) else require_criterion(criterion)
        if isinstance(criterion, Chooser) and candidates is not None:
            raise ValueError("This criterion finds its own candidates. Leave out `candidates`, and use `feasible`.")
        self._count = data.require_count(count, "count")
        self._seed = data.require_count(seed, "seed", 0)
        self._runs_per_call = None if runs_per_call is None else data.require_count(runs_per_call, "runs_per_call")
        self._warm_start = data.require_flag(warm_start, "warm_start")
        self._path = None if path is None else Path(path)
        self._model: Surrogate | None = None
        self._feasible = feasible
        self._domain = domain = Domain.of(bounds)
        self._simulator = simulator.on(domain) if isinstance(simulator, External) else simulator
        self._bounds = declared(bounds) or domain.box
        names = domain.names or labels.column_names(initial)
        initial = labels.reorder(initial, names, "initial")
        if candidates is not None:
            candidates = labels.reorder(region.completed(candidates), names, "candidates")
            candidates = replace(domain, names=None).points(candidates, "candidates")
            candidates = screened(candidates, domain, feasible)
        self._candidates = candidates
        shape = data.broadcast(batch_shape=as_shape(batch_shape), candidates=getattr(candidates, "shape", ())[:-2])
        self._ledger = first_runs(domain, feasible, initial, initial_y, shape, self._seed)
        self._ledger.inputs = describe_inputs(replace(domain, names=names))
        if self._path is not None and self._path.exists():
            self._ledger = resumed(self._ledger, self._path, domain, self._seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        box = state["_ledger"].bounds  # An older pickle has nothing else.
        vars(self).update({"_feasible": None, "_domain": Domain(box), "_bounds": box} | state)
        self._ledger.inputs = self._ledger.inputs or describe_inputs(self._domain)

    @property
    def x(self) -> Tensor:
        """[..., n, d], every run so far in order, with those that are planned."""
        return self._ledger.x.clone()

    @property
    def y(self) -> Tensor:
        """[..., n], or [..., outputs, n] for several, with NaN where a run failed or is not finished."""
        return self._ledger.y.clone()

    @property
    def mask(self) -> Tensor:
        """Like `y`, and true where it has a value."""
        return self._ledger.y.isfinite()

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """Those that the simulator gives, once it has."""
        return self._ledger.outputs or None

    @property
    def best(self) -> Any:
        """The inputs and outputs, by name, of the best run that meets the goal's limits, or None if no run does.

        Several objectives give a frame of the runs that no other beats, and replicates give a list.
        """
        if not isinstance(self._criterion, Goal):
            raise ValueError('Only a goal has a best run. Give criterion=Goal(minimize="y").')
        ledger, space = self._ledger, self._domain.as_space()
        found = []
        for at in np.ndindex(*ledger.finished.shape[:-1]):
            outputs = pd.DataFrame({name: y[at].cpu().numpy() for name, y in ledger.columns.items()})
            runs = pd.concat([space.to_frame(ledger.x[at]), outputs], axis=1)
            is_wanted = self._domain.is_last_level(ledger.x[at]) & ledger.succeeded[at]
            found.append(self._criterion.best(runs[is_wanted.cpu().numpy()]) if is_wanted.any() else None)
        return found if ledger.finished.ndim > 1 else found[0]

    @property
    def cost(self) -> Tensor:
        """[...], that of all the runs by the `Fidelity`, or else their number."""
        return self._domain.cost(self._ledger.x).sum(-1)

    @property
    def failures(self) -> dict[tuple[int, ...], str]:
        """Why each failed run failed, by its index in `x`."""
        return dict(sorted(self._ledger.failures.items()))

    def run(
        self, budget: int | None = None, *, cost: float | None = None, executor: workers.Executor | None = None
    ) -> Surrogate:
        """Go on until each member has `budget` runs, counting the first and the failed, and return the fitted model.

        With a `Fidelity`, the budget can be a `cost` instead, or as well: no member's runs will cost more in all.
        A criterion with a stopping rule may end it sooner.
        `executor`, a `concurrent.futures` executor or a Dask client, makes the calls of the simulator.
        """
        for _ in self.rounds(budget, cost=cost, executor=executor):
            pass
        return self._fit()

    def rounds(
        self, budget: int | None = None, *, cost: float | None = None, executor: workers.Executor | None = None
    ) -> Iterator[Surrogate]:
        """As `run`, giving the model of the runs so far and then that of each round."""
        ledger = self._ledger
        limit = Budget.of(budget, cost, self._domain, ledger.x)
        rounds_met = 0
        while True:
            self._simulate(executor)
            size = ledger.y.shape[-1]
            enough = self._has_enough()
            count = int(min(self._count, limit.room(ledger.x)))
            if not self.mask.any() or (count == 0 and not enough):
                raise RuntimeError(
                    f"Too few of {size} runs succeeded to fit a model. Mend the simulator and call `retry_failed`. "
                    f"The first failure: {next(iter(self.failures.values()), 'an output was missing.')}"
                )
            if enough:
                yield self._fit()
            if count == 0:
                return
            seed = self._seed * 1_000_003 + size
            if not enough:
                runs = self._fill(count, seed)
            elif not isinstance(self._criterion, Chooser):
                runs = self._suggest(self._criterion, count, seed, limit)
            else:
                screen = partial(self._screen, Traits(self._fit()))
                runs, is_met = self._criterion.choose(self._fit(), count, screen, seed)
                rounds_met = (rounds_met + 1) * is_met
                if rounds_met == _ROUNDS_MET:
                    return
            if not (runs := limit.affordable(ledger.x, runs)).shape[-2]:
                return
            ledger.plan(runs)

    def retry_failed(self) -> None:
        """Plan the failed runs again, for the next `run`."""
        self._ledger.finished = self._ledger.succeeded
        self._ledger.failures = {}

    def _has_enough(self) -> bool:
        """Whether every member has enough runs of each output that a goal needs, or else of some output."""
        columns = self._ledger.columns
        counts = {name: int(y.isfinite().sum(-1).min()) for name, y in columns.items()}
        if isinstance(self._criterion, Goal) and self.mask.any():
            require_outputs(self._criterion.outputs, list(columns))
            return min(counts[name] for name in self._criterion.outputs) >= FEWEST_RUNS
        if isinstance(self._criterion, Chooser) and len(columns) > 1:
            raise ValueError(f"This criterion is for one output, and the simulator gives {list(columns)}. Return one.")
        return max(counts.values()) >= FEWEST_RUNS

    def _fit(self) -> Surrogate:
        last = self._model
        x = self.x[..., None, :, :] if len(self._ledger.outputs) > 1 and self.x.ndim > 2 else self.x
        y = self.y
        mask = self.mask
        known = 0 if last is None else last.y.shape[-1]
        if last is not None and torch.equal(last.mask, mask):
            return last
        options = {"mask": mask, "bounds": self._bounds, "seed": self._seed}
        if last is not None and self._warm_start and torch.equal(last.mask, mask[..., :known]):
            model = refitted(last, self._recipe, x, y, **options)
        else:
            named = {name: each.clone() for name, each in self._ledger.columns.items()}
            model = fitted(self._recipe, x, named if self._ledger.outputs else y, **options)
        self._model = model
        return model

    def _suggest(self, criterion: str | Goal, count: int, seed: int, budget: Budget) -> Tensor:
        model = self._fit()
        own: dict[str, Any] = {
            "candidates": self._candidates,
            "feasible": self._feasible,
            "criterion": criterion,
            "seed": seed,
        }
        if isinstance(criterion, Goal):
            return suggest(model, count=count, **own)
        if len(self._ledger.outputs) > 1:
            return in_turn(model, count, first=self.x.shape[-2], **own)
        failed, order = (~self.mask).sort(dim=-1, descending=True, stable=True)
        most = int(failed.sum(-1).max())
        traits = Traits(model)
        domain = traits.domain
        candidates = self._offered(count, domain, seed)
        reference = None
        if self._candidates is None:
            candidates = safest(at_levels(candidates, traits, domain, criterion), traits, self.x.shape[-2] + count)
        candidates = budget.within_reach(self.x, candidates)
        if self._candidates is None:
            reference = at_last_level(candidates[..., :REFERENCES, :], domain) if criterion == "alc" else None
            candidates = with_replicates(candidates, traits, domain, self._feasible)
        return suggest(
            model,
            candidates,
            count,
            criterion=criterion,
            reference=reference,
            pending=self.x.take_along_dim(order[..., :most, None], -2),
            pending_mask=failed[..., :most],
            seed=seed,
        )

    def _offered(self, count: int, domain: Domain, seed: int) -> Tensor:
        return generate(count, domain, self._feasible, seed) if self._candidates is None else self._candidates

    def _screen(self, traits: Traits, points: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest runs within the bounds, and marks of those that are feasible and likely to succeed."""
        domain = self._domain
        runs = region.runs_at(domain, domain.to_unit(points).clamp(0, 1))
        chance = traits.success.relative(runs)
        is_safe = chance >= chance.amax(-1, keepdim=True).clamp_max(SAFE)
        return runs, region.can_run(domain, self._feasible, runs) & is_safe

    def _fill(self, count: int, seed: int) -> Tensor:
        ledger = self._ledger
        pool = Pool(self._offered(count, self._domain, seed).expand(*ledger.finished.shape[:-1], -1, -1), self._domain)
        pool.occupy(ledger.x, ledger.finished)
        return torch.cat([pool.take(0.0)[1] for _ in range(count)], -2)

    def _simulate(self, executor: workers.Executor | None) -> None:
        ledger = self._ledger
        before = set(self._ledger.failures)
        planned = (~ledger.finished).nonzero()
        calls = planned.split(self._runs_per_call or len(planned)) if len(planned) else ()

        def keep(call: int, outcomes: list[Outcome]) -> None:
            for position, outcome in zip(calls[call].tolist(), outcomes, strict=True):
                ledger.record(tuple(position), outcome)
            self._save()

        def if_killed(call: int, error: BaseException) -> None:
            keep(call, [f"{type(error).__name__}: {error}"] * len(calls[call]))

        self._save()
        x = ledger.x if executor is None else ledger.x.cpu()
        tasks = [(self._simulator, x[call.to(x.device).unbind(-1)]) for call in calls]
        workers.run(simulate, tasks, executor, keep, "Simulating", if_killed=if_killed)
        if new := sorted(set(ledger.failures) - before):
            message = f"{len(new)} of {len(planned)} runs failed and are left out; `failures` lists them."
            warnings.warn(f"{message} Run {list(new[0])}: {ledger.failures[new[0]]}", RuntimeWarning, stacklevel=3)

    def _save(self) -> None:
        if self._path is not None:
            self._ledger.write(self._path)
