"""The default emulator."""

from typing import Any

from torchshp.data import ArrayLike
from torchshp.models.average import AverageModel
from torchshp.models.gp import GPModel
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.models.shp import SHPModel
from torchshp.trends import Trend


def emulate(
    x: ArrayLike,
    y: ArrayLike,
    *,
    grad: ArrayLike | None = None,
    noise: ArrayLike | str | None = None,
    neighbours: int | str | None = "auto",
    mask: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    seed: int = 0,
) -> AverageModel:
    """Fit a few structures, with their parameters' uncertainty, and return their weighted average.

    Which structures those are may change between releases. A saved model keeps its own.

    Args:
        x: Inputs, [..., n, d].
        y: Outputs, [..., n]. Leading dimensions broadcast, and each entry is an independent member.
        grad: [..., n, d], derivatives of y at the runs, with NaN for any that are missing.
        noise: Measurement noise: variances in the units of y squared, which broadcast to [..., n], or "estimate".
        neighbours: How many runs each conditions on in Vecchia's approximation. None is exact, and "auto" chooses.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
        seed: Of every random choice.
    """
    shared = {"x": x, "y": y, "grad": grad, "noise": noise, "mask": mask, "bounds": bounds, "seed": seed}
    shared["neighbours"] = neighbours
    model = AverageModel(_structures(shared), widen=True)
    model.fit()
    return model


def _structures(shared: dict[str, Any]) -> list[Process]:
    # An SHP cannot take both gradients and noise.
    volatile = GPModel if shared["grad"] is not None and shared["noise"] is not None else SHPModel
    runs = Runs(**{name: shared[name] for name in ("x", "y", "mask", "bounds", "grad", "noise")})
    encoded = runs.encoded(Trend("constant"))
    has_runs_to_spare = encoded.observations.df[encoded.usable].min() >= runs.inputs + 3
    several = runs.inputs > 1
    return [
        # Smooth, and then rougher, with a lengthscale that varies along each input.
        volatile(**shared, kernel="gaussian", warp=True, additive=several),
        volatile(**shared, warp=True, additive=several),
        # Nearly linear, perhaps with glitches. The trend needs a few runs to spare.
        volatile(**shared, trend="linear" if has_runs_to_spare else "constant"),
        # A kink or front across the inputs, and then a smooth ridge.
        GPModel(**shared, warp="hidden"),
        # With one input that is only another warp, and the place goes to a model that never takes wiggles for noise.
        GPModel(**shared, kernel="gaussian", additive=True, warp="hidden")
        if several
        else volatile(**shared, nugget=1e-9),
    ]
