"""The learning curves of Davis's talk (2008, slides 40 to 46) on the 2-d function, and the SHP with ALC."""

import pandas as pd
from common import GP, SHP, grid_loop, grid_rmse, parser, refit, show, timed


def curves(replicates: int, budget: int, count: int, seed: int) -> pd.DataFrame:
    """The mean RMSE, with a row for each number of runs."""
    errors: dict[str, dict[int, float]] = {}
    for name, recipe in (("GP", GP), ("SHP", SHP)):
        for criterion in ("alm", "alc"):
            for model in grid_loop(recipe, criterion, count, replicates, seed).rounds(budget):
                fits = {f"{name}-{criterion.upper()}": model}
                if "SHP-ALM" in fits:
                    fits["GP on SHP-ALM's runs"] = refit(GP, model, seed)
                for label, fit in fits.items():
                    errors.setdefault(label, {})[model.y.shape[-1]] = float(grid_rmse(fit).mean())
    return pd.DataFrame(errors).rename_axis("n")


if __name__ == "__main__":
    options = parser(__doc__, replicates=20)
    options.add_argument("--budget", type=int, default=60, help="the last number of runs")
    options.add_argument("--count", type=int, default=1, help="runs between fits")
    options.add_argument("--plot", help="an image file to draw the curves in, which needs matplotlib")
    arguments = options.parse_args()
    with timed():
        found = curves(arguments.replicates, arguments.budget, arguments.count, arguments.seed)
        show("Mean RMSE at the rest of the grid", found)
    if arguments.plot:
        found.plot(logy=True, xlabel="runs", ylabel="mean RMSE").figure.savefig(arguments.plot, dpi=150)
