"""The scripts in scripts/paper, at small sizes."""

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


def test_the_shps_learning_curves_fall(script):
    curves = script("learning_curves").curves(replicates=2, budget=36, count=16, seed=0)
    assert curves.shape == (2, 5) and (curves.loc[36] < curves.loc[20])[["SHP-ALM", "SHP-ALC"]].all()


def test_the_shp_beats_the_taylor_baseline_on_the_sir_model(script):
    table2 = script("table2")
    ratios = table2.ratios(table2.errors(replicates=2, isotropic=True, seed=0))
    assert ratios["median"].notna().all() and (ratios.xs("HOPS", level="model")["median"] > 1).all()
    assert script("sir_distribution").distances(replicates=1, seed=0)["median"].between(0.001, 0.3).all()


def test_the_heat_exchanger_script_reads_a_folder(script, tmp_path, monkeypatch):
    heat = script("heat_exchanger")
    monkeypatch.delitem(heat.MODELS, "emulate")
    for seed, name in enumerate(heat.FILES):
        x = design.latin_hypercube(10, [[0] * 4, [1] * 4], seed=seed)
        y = 10 * x.sum(-1, keepdim=True) + 0.1 * x[:, :1].sin()
        pd.DataFrame(torch.cat([x, y], -1).numpy(), columns=list("abcdy")).to_csv(tmp_path / name, index=False)
    errors = heat.errors(tmp_path, seed=0)["test RMSE"]
    assert len(errors) == 4 and (errors < 0.05).all()


def test_gradients_reach_the_talks_errors_on_the_damped_cosine(script):
    gradients = script("gradients")
    for runs in (10, 15):
        assert gradients.errors(damped_cosine, runs, seed=0)[3] <= gradients.PUBLISHED[damped_cosine][runs][3]


def test_parameter_draws_mend_the_coverage_in_nagys_study(script):
    found = script("nagy_coverage").coverage(4, replicates=40, seed=0)
    assert found["ML, plug-in"] < found["parameter draws"] and 0.9 < found["parameter draws"] < 0.99


def test_two_fidelities_beat_the_expensive_runs_alone(script):
    errors = script("two_fidelities").table(replicates=1, seed=0)["median RMSE"].unstack()
    assert (errors["two fidelities, GPs"] < errors["emulate, expensive runs alone"]).all()


def test_the_published_sampler_has_the_least_effective_sample(script):
    sizes = script("estimators").table(replicates=1, seed=0).filter(like="ESS").iloc[:, 0].unstack()
    assert (sizes["published"] < sizes["posterior"]).all()


def test_every_estimator_of_the_mucm_comparison_fits(script):
    table = script("mucm").estimators(replicates=1, seed=0)
    assert len(table) == 12 and (table["rmse"] < 10 * table["published"]).all()
