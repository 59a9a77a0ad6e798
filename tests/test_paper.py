"""The scripts in scripts/paper, at small sizes.

A bound on an error is at most about twice the error measured with these seeds, and nearer where twice would let a
model do as badly as its baseline.
"""

import importlib
from pathlib import Path

import pandas as pd
import pytest
import torch

from torchshp import design
from torchshp.problems import damped_cosine


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "paper")
    return importlib.import_module


def test_the_first_design_has_twelve_and_eight_distinct_nodes(script):
    common = script("common")
    x = common.first_design(50)
    matches = (x[:, :, None] == common.GRID).all(-1)
    assert (matches.any(1).sum(-1) == 20).all()
    assert ((x <= 2).all(-1).sum(-1) == 12).all()
    assert common.GRID.shape == (441, 2) and common.GRID[[0, -1]].tolist() == [[-2, -2], [6, 6]]


def test_the_shp_beats_the_gp_and_samples_better_on_the_bump(script):
    ours = script("table1").table(replicates=3, seed=0)["ours"]
    assert len(ours) == 5 and (ours["SHP"] < ours["GP"]).all()
    assert ours.loc[("SHP", 60), "SHP"] < ours.loc[("GP", 60), "SHP"]
    assert (ours["GP"] < [0.55, 0.5, 0.055, 0.35, 0.055]).all()
    assert (ours["SHP"] < [0.16, 0.2, 0.004, 0.08, 0.0003]).all()


def test_the_shps_learning_curves_fall(script):
    curves = script("learning_curves").curves(replicates=2, budget=36, count=16, seed=0)
    assert curves.shape == (2, 5) and (curves.loc[36] < curves.loc[20])[["SHP-ALM", "SHP-ALC"]].all()
    assert (curves.loc[20, ["SHP-ALM", "SHP-ALC"]] < 0.14).all()
    assert (curves.loc[36, ["SHP-ALM", "SHP-ALC"]] < 0.0035).all()
    assert curves.loc[36, "GP on SHP-ALM's runs"] < 0.08


def test_the_shp_beats_the_taylor_baseline_on_the_sir_model(script):
    table2 = script("table2")
    ratios = table2.ratios(table2.errors(replicates=2, isotropic=True, seed=0))
    assert ratios["median"].notna().all() and (ratios.xs("HOPS", level="model")["median"] > [2, 1.3, 1.25]).all()
    assert ratios.loc[("global", "sir_susceptible", "GP"), "median"] > 1.15
    distances = script("sir_distribution").distances(replicates=1, seed=0)["median"]
    assert distances[["HOPS", "GP", "SHP"]].between(0.009, [0.05, 0.06, 0.035]).all()


def test_the_heat_exchanger_script_reads_a_folder(script, tmp_path, monkeypatch):
    heat = script("heat_exchanger")
    monkeypatch.delitem(heat.MODELS, "emulate")
    for seed, name in enumerate(heat.FILES):
        x = design.latin_hypercube(10, [[0] * 4, [1] * 4], seed=seed)
        y = 10 * x.sum(-1, keepdim=True) + 0.1 * x[:, :1].sin()
        pd.DataFrame(torch.cat([x, y], -1).numpy(), columns=list("abcdy")).to_csv(tmp_path / name, index=False)
    errors = heat.errors(tmp_path, seed=0)["test RMSE"]
    assert len(errors) == 4 and (errors < 0.003).all()
    assert errors["separable GP"] < 1.2e-4


def test_gradients_reach_the_talks_errors_on_the_damped_cosine(script):
    gradients = script("gradients")
    # With 15 runs and their gradients the errors are near rounding, which differs between machines.
    bounds = {10: [0.16, 0.25, 0.013, 3e-4, 0.3], 15: [0.04, 0.03, 1e-5, 1e-7, 0.11]}
    for runs, bound in bounds.items():
        errors = pd.Series(gradients.errors(damped_cosine, runs, seed=0), gradients.COLUMNS)
        assert errors["SHP, gradients"] <= gradients.PUBLISHED[damped_cosine][runs][3]
        assert (errors < bound).all()


def test_parameter_draws_mend_the_coverage_in_nagys_study(script):
    found = script("nagy_coverage").coverage(4, replicates=40, seed=0)
    assert found["ML, plug-in"] < found["parameter draws"] and 0.91 < found["parameter draws"] < 0.97


def test_two_fidelities_beat_the_expensive_runs_alone(script):
    errors = script("two_fidelities").table(replicates=1, seed=0)["median RMSE"].unstack()
    assert (errors["two fidelities, GPs"] < errors["emulate, expensive runs alone"]).all()
    assert (errors.loc[["forrester", "currin"], "two fidelities, GPs"] < [0.34, 0.25]).all()
    assert (errors.loc[["forrester", "currin"], "two fidelities, SHPs"] < [0.24, 0.19]).all()


def test_the_published_sampler_has_the_least_effective_sample(script):
    sizes = script("estimators").table(replicates=1, seed=0).filter(like="ESS").iloc[:, 0].unstack()
    assert (sizes["published"] < sizes["posterior"] / 3).all()
    assert (sizes.loc[["bump", "sir_infected"], "posterior"] > [25, 120]).all()


def test_every_estimator_of_the_mucm_comparison_fits(script):
    table = script("mucm").estimators(replicates=1, seed=0)
    assert len(table) == 12
    assert (table.loc["currin", "rmse"] < [0.75, 0.95, 0.55, 0.5, 0.42, 0.75]).all()
    assert (table.loc["ridges", "rmse"] < [0.075, 0.105, 0.037, 0.13, 0.044, 0.028]).all()
