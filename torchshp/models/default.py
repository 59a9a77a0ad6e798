"""The default emulator."""

from torchshp.data import ArrayLike
from torchshp.models.average import AverageModel
from torchshp.models.shp import SHPModel


def emulate(
    x: ArrayLike, y: ArrayLike, *, mask: ArrayLike | None = None, bounds: ArrayLike | None = None, seed: int = 0
) -> AverageModel:
    """Fit a few structures and return their weighted average."""
    shared = {"mask": mask, "bounds": bounds, "seed": seed}
    model = AverageModel([SHPModel(x, y, kernel=kernel, warp=True, **shared) for kernel in ("matern52", "gaussian")])
    model.fit()
    return model
