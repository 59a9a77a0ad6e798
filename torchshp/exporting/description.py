"""What every form of an export holds besides the arithmetic: names, ranges, levels and test points."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import torch
from scipy.stats import qmc
from torch import Tensor

from torchshp import __version__
from torchshp.models.traits import Traits
from torchshp.space.encoding import span
from torchshp.space.kinds import Category, Periodic

_TEST_POINTS = 4
_COMPARED = 256


class Input(NamedTuple):
    """The ends are those of the runs. A category is given by the position of its level."""

    name: str
    lower: float
    upper: float
    levels: tuple[str, ...] = ()
    is_periodic: bool = False


class Flat(torch.nn.Module):
    """A frozen model, from points [m, d] to the means and the standard deviations [m, k] of all its outputs."""

    def __init__(self, frozen: Any, batch_dimensions: int) -> None:
        super().__init__()
        self.frozen = frozen
        self._batch_dimensions = batch_dimensions

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(each.movedim(self._batch_dimensions, 0)[..., None].flatten(1) for each in self.frozen(x))


@dataclasses.dataclass(frozen=True)
class Description:
    """A frozen model, with what its user must know of it.

    Attributes:
        distance: The greatest difference from `predict` at 256 points, in its standard deviations.
    """

    module: Flat
    inputs: list[Input]
    outputs: list[str]
    points: Tensor  # [t, d]
    means: Tensor  # [t, k]
    stds: Tensor
    noisy: bool
    distance: float

    @classmethod
    def of(cls, model: Any, noisy: bool, num_draws: int | None) -> "Description":
        module = Flat(model.freeze(noisy=noisy, num_draws=num_draws), len(model.batch_shape))
        inputs = inputs_of(model)
        points = points_among(model, inputs, _COMPARED)
        prediction = model.predict(points, noisy=noisy)
        mean, std = Flat(lambda _: (prediction.mean, prediction.std), len(model.batch_shape))(points)
        means, stds = module(points)
        floor = 1e-6 * mean.std(0) + 1e-12 * mean.abs()  # Below this, a standard deviation is rounding error.
        gap = torch.maximum((means - mean).abs(), (stds - std).abs()) / std.maximum(floor)
        points, means, stds = (each[:_TEST_POINTS] for each in (points, means, stds))
        return cls(module, inputs, _outputs_of(model), points, means, stds, noisy, float(gap.nan_to_num().max()))

    def as_data(self) -> dict[str, Any]:
        return {
            "inputs": [each._asdict() for each in self.inputs],
            "outputs": self.outputs,
            "test_points": {"x": self.points.tolist(), "mean": self.means.tolist(), "std": self.stds.tolist()},
            "includes_noise": self.noisy,
            "distance_from_full_model": self.distance,
            "written_by": f"torchshp {__version__}",
        }


def inputs_of(model: Any) -> list[Input]:
    ends = span(model.x, model.mask).reshape(-1, 2, model.x.shape[-1])
    rows = zip(model.space.items(), ends[:, 0].amin(0).tolist(), ends[:, 1].amax(0).tolist(), strict=True)
    return [
        Input(
            name,
            lower,
            upper,
            tuple(map(str, kind.levels if isinstance(kind, Category) else ())),
            isinstance(kind, Periodic),
        )
        for (name, kind), lower, upper in rows
    ]


def points_among(model: Any, inputs: list[Input], count: int) -> Tensor:
    """[count, d], spread over the range of the runs."""
    box = model.x.new_tensor([[each.lower for each in inputs], [each.upper for each in inputs]])
    unit = model.x.new_tensor(qmc.Sobol(len(inputs), rng=0).random(count))
    return dataclasses.replace(Traits(model).domain, box=box, assumed_log=None).from_unit(unit)


def _outputs_of(model: Any) -> list[str]:
    traits, count = Traits(model), model.batch_shape.numel()
    given = traits.notes.get("outputs") or model.output_names or ()
    members = list(given) if len(given) == count else ["y"] if count == 1 else [f"y{k + 1}" for k in range(count)]
    if not traits.points:
        return members
    return [
        f"{member} {point}" if count > 1 else str(point) for member, point in itertools.product(members, traits.points)
    ]
