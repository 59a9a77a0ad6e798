"""Table 1 of Wang et al. (2008): the GP and the SHP on the 2-d function, under each one's adaptive sampling."""

import pandas as pd
from common import GP, SHP, grid_loop, grid_rmse, parser, refit, show, timed
from torch import Tensor

PUBLISHED = {
    ("first design", 20): (0.513, 0.418, 75),
    ("GP", 40): (0.371, 0.221, 83),
    ("SHP", 40): (0.165, 0.114, 66),
    ("GP", 60): (0.274, 0.172, 80),
    ("SHP", 60): (0.075, 0.060, 57),
}


def table(replicates: int, seed: int) -> pd.DataFrame:
    models = {"GP": GP, "SHP": SHP}
    errors: dict[tuple[str, int], dict[str, Tensor]] = {}
    for sampler, other in (("GP", "SHP"), ("SHP", "GP")):
        for model in grid_loop(models[sampler], "proportional", 20, replicates, seed).rounds(60):
            size = model.y.shape[-1]
            if size == 20:
                errors.setdefault(("first design", size), {})[sampler] = grid_rmse(model)
            else:
                errors[sampler, size] = {sampler: grid_rmse(model), other: grid_rmse(refit(models[other], model, seed))}
    rows = {}
    for key, published in PUBLISHED.items():
        gp, shp = (errors[key][name].numpy() for name in models)
        rows[key] = gp.mean(), shp.mean(), 100 * (gp > shp).mean(), pd.Series(shp).median(), shp.max(), *published
    ours = ["GP", "SHP", "% SHP better", "SHP median", "SHP worst"]
    columns = [("ours", name) for name in ours] + [("published", name) for name in ours[:3]]
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(columns)).T.rename_axis(["sampling", "n"])


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=100).parse_args()
    with timed():
        show("Mean RMSE at the rest of the grid", table(arguments.replicates, arguments.seed))
