"""What a study seeks: the least or the greatest of some outputs, within limits on others."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import require_scalar

UNNAMED = "y"
"""What a goal calls an output that has no name. Several are y1, y2 and so on."""

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LIMIT = re.compile(rf"(?:({_NUMBER})\s*([<>])=?)?\s*([^<>=]+?)\s*(?:([<>])=?\s*({_NUMBER}))?")


class Aim(NamedTuple):
    """A goal as numbers, for its k outputs. The objectives come first."""

    signs: Tensor  # [objectives], −1 for one that is to be least
    lower: Tensor  # [k]
    upper: Tensor

    def gains(self, y: Tensor) -> Tensor:
        """From outputs [..., k] to the objectives, with the greater the better."""
        return y[..., : len(self.signs)] * self.signs

    def is_met(self, y: Tensor) -> Tensor:
        """[...], false where one is missing."""
        return ((self.lower <= y) & (y <= self.upper)).all(-1)

    def best(self, y: Tensor) -> Tensor:
        """[n], true for the runs [n, k] that meet the limits, and that no other such run beats in every objective."""
        gains = self.gains(y).masked_fill(~self.is_met(y)[:, None], -torch.inf)
        if len(self.signs) == 1:
            return self.is_met(y) & (gains[:, 0] == gains.max())
        return self.is_met(y) & torch.stack([~_dominates(gains, each).any() for each in gains])


def _dominates(first: Tensor, second: Tensor) -> Tensor:
    return (first >= second).all(-1) & (first > second).any(-1)


@dataclass(frozen=True)
class Goal:
    """A `criterion` for `suggest` and `AdaptiveDesign`: make the runs that are expected to improve most on the best.

    Until a run meets the limits, it makes those most likely to. An output without a name is called "y".

    Attributes:
        minimize: An output's name, or a list of them.
        maximize: Likewise. With several objectives in all, the goal is their whole trade-off.
        subject_to: Limits on outputs, such as `["gain >= 75", "0.2 <= mass <= 0.5"]`.
    """

    minimize: str | Sequence[str] = ()
    maximize: str | Sequence[str] = ()
    subject_to: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            words = tuple(given) if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(word, str) for word in words):
                raise TypeError(
                    f'{name} takes text, as in Goal(minimize="mass", subject_to="lift >= 2"); got {given!r}.'
                )
            vars(self)[name] = words
        if not self.objectives or len(set(self.objectives)) < len(self.objectives):
            raise ValueError(f"Name one or more outputs to minimize or maximize, each once; got {self.objectives}.")
        limits_in(self.subject_to)

    @property
    def objectives(self) -> list[str]:
        """Those to minimise, and then those to maximise."""
        return [*self.minimize, *self.maximize]

    @property
    def outputs(self) -> list[str]:
        """All that it names, with the objectives first."""
        return list(dict.fromkeys([*self.objectives, *limits_in(self.subject_to)]))

    def best(self, runs: pd.DataFrame) -> pd.Series | pd.DataFrame | None:
        """The best row of a table of runs that meets the limits, or None. Several objectives give a table of rows."""
        require_outputs(self.outputs, list(runs))
        y = torch.tensor(runs[self.outputs].to_numpy(float).copy(), device="cpu")
        rows = runs[aim_of(self, y.device).best(y).numpy()] if len(runs) else runs
        if rows.empty:
            return None
        return rows.iloc[0] if len(self.objectives) == 1 else rows


def limits_in(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The least and the greatest value allowed to each output."""
    found: dict[str, tuple[float, float]] = {}
    for text in texts:
        match = _LIMIT.fullmatch(text.strip())
        if match is None or not (match[1] or match[5]):
            raise ValueError(f'Cannot read the limit {text!r}. Write it as in "mass <= 2.5" or "1 <= lift <= 2".')
        name = match[3].strip("`")
        lower, upper = found.get(name, (-math.inf, math.inf))
        for number, is_lower in ((match[1], match[2] == "<"), (match[5], match[4] == ">")):
            if number:
                lower, upper = (max(lower, float(number)), upper) if is_lower else (lower, min(upper, float(number)))
        if lower >= upper:
            raise ValueError(f'No value of "{name}" lies between its limits. Correct one of them.')
        found[name] = lower, upper
    return found


def aim_of(goal: Goal, device: torch.device) -> Aim:
    limits = limits_in(goal.subject_to)
    ends = [limits.get(name, (-math.inf, math.inf)) for name in goal.outputs]
    signs = [-1] * len(goal.minimize) + [1] * len(goal.maximize)
    return Aim(*(torch.tensor(each, dtype=torch.float64, device=device) for each in (signs, *zip(*ends, strict=True))))


def require_outputs(wanted: Sequence[str], names: Sequence[str], what: str = "The goal") -> None:
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(
            f"{what} names {unknown}, and the outputs are {list(names)}. Correct the name. A limit on the inputs "
            "belongs among the constraints of their Space."
        )


def outputs_in(model: Surrogate, wanted: Sequence[str], what: str) -> list[int] | None:
    """Where those outputs are along the last dimension of the model's batch. None if each member is the one output."""
    names = model.output_names or ()
    if not model.batch_shape or len(names) == 1 or (not names and list(wanted) == [UNNAMED]):
        require_outputs(wanted, names or [UNNAMED], what)
        return None
    names = names or tuple(f"{UNNAMED}{k + 1}" for k in range(model.batch_shape[-1]))
    require_outputs(wanted, names, what)
    return [names.index(name) for name in wanted]


def simulators_in(
    model: Surrogate, wanted: Sequence[str], what: str = "The goal"
) -> tuple[torch.Size, Iterator[Surrogate]]:
    """The model's batch without its outputs, and for each entry a model of the `wanted` outputs, in that order."""
    traits, batch = require_scalar(model), model.batch_shape
    if (places := outputs_in(model, wanted, what)) is None:
        return batch, (traits.method("select", "A batch")(at) if at else model for at in np.ndindex(*batch))
    chosen = traits.method("select", what)(places)
    return batch[:-1], (chosen.select(at) for at in np.ndindex(*batch[:-1]))
