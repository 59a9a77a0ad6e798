"""Comparisons within each replicate, which remove the variates of the design."""

import pandas as pd

KEYS = ["problem", "design", "size", "model", "replicate"]


def paired_ratios(table: pd.DataFrame, baseline: object, *, by: str = "model", score: str = "rmse") -> pd.DataFrame:
    """Each other row's `score` over that of the row that differs from it only in having `baseline` in the column `by`.

    The result has the study's key columns and `ratio`. For an error, a ratio above 1 favours the baseline.
    """
    keys = [key for key in KEYS if key in table.columns]
    if by not in keys or score not in table.columns or not (table[by] == baseline).any():
        known = table[by].unique().tolist() if by in keys else []
        raise ValueError(
            f"Cannot compare {score!r} with that of {by} {baseline!r}. `by` is one of {keys}, `score` one of "
            f"{[name for name in table.columns if name not in keys]}, and the baseline one of {known}."
        )
    shared = [key for key in keys if key != by]
    is_baseline = table[by] == baseline
    if table.duplicated(keys).any():
        raise ValueError(f"Some rows agree in all of {keys}, so they cannot be paired. Give each model its own name.")
    below = table.loc[is_baseline, [*shared, score]].rename(columns={score: "ratio"})
    pairs = table.loc[~is_baseline, [*keys, score]].merge(below, on=shared)
    return pairs[keys].assign(ratio=(pairs[score] / pairs["ratio"]).mask(pairs[score] == pairs["ratio"], 1.0))


def summarise_ratios(ratios: pd.DataFrame) -> pd.DataFrame:
    """The spread of `paired_ratios` over the replicates, as in Table 2 of Wang et al., with the share above 1."""
    groups = ratios.groupby([key for key in ratios.columns if key not in ("replicate", "ratio")], sort=False)["ratio"]
    summary = groups.describe().rename(columns={"count": "replicates", "50%": "median"}).astype({"replicates": int})
    summary["above_one"] = groups.agg(lambda ratio: (ratio.dropna() > 1).mean())
    return summary[["replicates", "min", "25%", "median", "mean", "75%", "max", "above_one"]]
