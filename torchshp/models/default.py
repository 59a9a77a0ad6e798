"""The default emulator."""

from typing import Any

from torchshp.data import ArrayLike
from torchshp.models.average import AverageModel
from torchshp.models.gp import GPModel
from torchshp.models.process import Process
from torchshp.models.shp import SHPModel


def emulate(
    x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None, bounds: ArrayLike | None = None, seed: int = 0
) -> AverageModel:
    """Fit a few structures, with their parameters' uncertainty, and return their weighted average.

    Which structures those are may change between releases. A saved model keeps its own.

    Args:
        x: Inputs, [..., n, d].
        y: Outputs, [..., n]. Leading dimensions broadcast, and each entry is an independent member.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
        seed: Of every random choice.
    """
    model = AverageModel(_structures({"x": x, "y": y, "mask": mask, "bounds": bounds, "seed": seed}), widen=True)
    model.fit()
    return model


def _structures(shared: dict[str, Any]) -> list[Process]:
    plain = SHPModel(**shared)
    inputs, fewest = plain.x.shape[-1], int(plain._observations().df.min())
    several = inputs > 1
    return [
        # Smooth, and then rougher, with a lengthscale that varies along each input.
        SHPModel(**shared, kernel="gaussian", warp=True, additive=several),
        SHPModel(**shared, warp=True, additive=several),
        # Nearly linear, perhaps with glitches. The trend needs a few runs to spare.
        SHPModel(**shared, trend="linear") if fewest >= inputs + 3 else plain,
        # A kink or front across the inputs, and then a smooth ridge.
        GPModel(**shared, hidden=True),
        # With one input that is only another warp, and the place goes to a model that never takes wiggles for noise.
        GPModel(**shared, kernel="gaussian", additive=True, hidden=True)
        if several
        else SHPModel(**shared, nugget=1e-9),
    ]
