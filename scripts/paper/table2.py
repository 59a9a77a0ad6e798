"""Table 2 of Wang et al. (2008), with the talk's other two outputs: HOPS, the GP and the SHP on the SIR model."""

from functools import partial

import pandas as pd
import torch
from common import GP, SHP, parser, show, timed

from torchshp import design, studies, validation
from torchshp.problems import sir, sir_infected, sir_resistant, sir_susceptible

RUNS = 70
PROBLEMS = (sir_susceptible, sir_infected, sir_resistant)

# The median ratio and the share above 1. Slide 37 misprints the GP's median for the resistant: it is left out.
PUBLISHED = {
    ("global", "sir_susceptible", "GP"): (1.242, 0.89),
    ("global", "sir_susceptible", "HOPS"): (7.160, 1.00),
    ("global", "sir_infected", "GP"): (1.118, 0.83),
    ("global", "sir_infected", "HOPS"): (1.551, 0.99),
    ("global", "sir_resistant", "GP"): (None, 0.70),
    ("global", "sir_resistant", "HOPS"): (2.709, 1.00),
    ("good", "sir_infected", "GP"): (1.116, 0.67),
    ("bad", "sir_infected", "GP"): (1.348, 0.79),
}


def errors(replicates: int, isotropic: bool, seed: int) -> pd.DataFrame:
    """A study's table, with the RMSE in each domain as its scores."""
    unit = torch.rand(1000, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    # A good population recovers, grows and inherits resistance, and seldom dies or is infected. Capacity is free.
    favourable = (unit[:, [0, 1, 3, 4, 5, 6]] > 0.5) == torch.tensor([True] * 3 + [False] * 3)
    domains = {
        "global": torch.ones(len(unit), dtype=torch.bool),
        "good": favourable.all(-1),
        "bad": ~favourable.any(-1),
    }
    print(f"Test points: {', '.join(f'{int(mask.sum())} {name}' for name, mask in domains.items())}\n")
    test = sir.from_unit(unit)
    models = {"GP": partial(GP, isotropic=isotropic), "SHP": partial(SHP, isotropic=isotropic)}
    scores = {name: partial(validation.rmse, mask=mask) for name, mask in domains.items()}
    tables = [
        studies.run_study(
            PROBLEMS, models, RUNS, replicates=replicates, test=test, scores=scores, seed=seed, batch_size=50
        ).drop(columns=["design", "size"])
    ]
    x = design.latin_hypercube(RUNS, sir.bounds, batch_shape=replicates, seed=seed)  # The study's own designs.
    for problem in PROBLEMS:
        error = studies.taylor_baseline(x, problem(x), problem.gradient(x), test, bounds=sir.bounds) - problem(test)
        found = {name: error[:, mask].square().mean(-1).sqrt().numpy() for name, mask in domains.items()}
        tables.append(pd.DataFrame({"problem": problem.name, "model": "HOPS", "replicate": range(replicates)} | found))
    return pd.concat(tables, ignore_index=True)


def ratios(table: pd.DataFrame) -> pd.DataFrame:
    domains = ("global", "good", "bad")
    found = {name: studies.summarise_ratios(studies.paired_ratios(table, "SHP", score=name)) for name in domains}
    ours = pd.concat(found, names=["domain"]).drop(columns="replicates").reindex(list(PUBLISHED))
    ours[["published median", "published above_one"]] = pd.DataFrame(PUBLISHED.values(), index=ours.index)
    return ours


if __name__ == "__main__":
    options = parser(__doc__, replicates=100)
    options.add_argument("--separable", action="store_true", help="a lengthscale for each input, unlike the paper")
    arguments = options.parse_args()
    with timed():
        table = errors(arguments.replicates, not arguments.separable, arguments.seed)
        show("Median RMSE", table.pivot_table("global", "problem", "model", aggfunc="median", sort=False))
        show("RMSE over the SHP's", ratios(table))
