"""Goals, constraints, conditional inputs and failures on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchshp.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def written(line):
    assert run(f"{line} --out out.csv") == 0
    return pd.read_csv("out.csv")


def test_goals_choose_runs_and_optima(capsys):
    Path("bounds.csv").write_text("name,lower,upper\na,0,1\nb,0,1\n")
    x = written("design --bounds bounds.csv -n 16")
    x.assign(mass=x.a + x.b, strength=x.a * x.b).to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output mass strength --bounds bounds.csv --quick --save m.shp") == 0
    for command in ("suggest", "optimize"):
        found = written(f"{command} --minimize mass m.shp --constraint strength>=0.25")
        assert found.loc[0, ["a", "b"]].tolist() == pytest.approx([0.5, 0.5], abs=0.03)
    front = written("optimize m.shp --minimize mass --maximize strength -n 4 --constraint a+b<=1.5")
    assert len(front) == 4 and front.mass_mean.max() == pytest.approx(1.5, abs=0.01)
    for options, words in [
        ("--constraint mass<=1", "needs an objective"),
        ("--minimize", "Name the output"),
        ("--minimize mas", 'no output "mas"'),
        ("--minimize mass --criterion alm", "take the place"),
        ("--minimize mass --constraint strenght>=1", '"strenght"'),
    ]:
        assert run(f"suggest m.shp {options}") == 1
        assert words in capsys.readouterr().err


@pytest.mark.parametrize("option", ["", "--constraint sand+clay+silt=1"])
def test_fractions_still_sum_to_one(option):
    x = pd.DataFrame(np.random.default_rng(0).dirichlet([1] * 3, 20), columns=["sand", "clay", "silt"]).round(4)
    x.assign(y=x.sand * x.clay + x.silt**2).to_csv("runs.csv", index=False)
    assert run(f"fit runs.csv --output y --quick --save m.shp {option}") == 0
    assert written("suggest m.shp -n 2 --constraint sand<=clay").sum(axis=1).tolist() == pytest.approx([1, 1])


def test_a_conditional_input_and_crashes_go_from_the_bounds_to_the_report():
    Path("bounds.csv").write_text("name,lower,upper,levels,when\nkind,,,plain|finned,\nv,0,1,,\nfin,0,1,,kind=finned\n")
    x = written("design --bounds bounds.csv -n 30")
    assert x.fin.isna().equals(x.kind == "plain")
    x.assign(y=(np.sin(5 * x.fin).fillna(0) - x.v).where(x.v < 0.7)).to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output y --bounds bounds.csv --quick --save m.shp") == 0
    chance = written("predict m.shp runs.csv").success_probability
    assert chance[x.v < 0.6].min() > 0.9 and chance[x.v > 0.8].max() < 0.2
    chosen = written("suggest m.shp -n 4")
    assert chosen.v.max() < 0.75 and chosen.fin.isna().equals(chosen.kind == "plain")
    best = written("optimize m.shp").loc[0]
    assert best.v < 0.7 and best.y_mean < -1.3
    assert run("report m.shp") == 0
    assert "mostly where v is high" in Path("report.html").read_text("utf-8")
