"""Error against the number of runs."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.plots import style


def learning_curves(
    runs: ArrayLike, errors: Mapping[str, ArrayLike], *, error_name: str = "RMSE", ax: Axes | None = None
) -> Axes:
    """Each method's median error over its replicates, with a band between the quartiles, on a log scale.

    Args:
        runs: [k], the sizes of the designs.
        errors: For each method's name, [..., k] errors. Leading dimensions are replicates.
        error_name: For the label.
        ax: Where to draw. The default is a new figure.
    """
    sizes = style.array(data.as_tensor(runs, "runs"))
    curves = {}
    for name, given in errors.items():
        values = data.as_tensor(given, f"errors[{name!r}]")
        data.require_finite(values, f"errors[{name!r}]", "Leave out that replicate.")
        if values.shape[-1:] != sizes.shape:
            raise ValueError(f"errors[{name!r}] has shape {list(values.shape)}. Give [..., {sizes.size}], as in runs.")
        curves[name] = np.quantile(style.array(values).reshape(-1, len(sizes)), [0.25, 0.5, 0.75], axis=0)
    ax = style.one_axes(ax)
    for name, (lower, median, upper) in curves.items():
        (line,) = ax.plot(sizes, median, "o-", ms=3, label=style.literal(name))
        ax.fill_between(sizes, lower, upper, **style.BAND).set_color(line.get_color())
    ax.set_yscale("log" if all((curve > 0).all() for curve in curves.values()) else "linear")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.legend(frameon=False)
    style.label(ax, "runs", error_name)
    return ax
