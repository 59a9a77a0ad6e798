"""Fidelities, related outputs and calibration on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchshp
from torchshp.cli import main
from torchshp.tables import measurements
from torchshp.tables.format import Format

HEADER = "name,lower,upper,kind,levels,cost\n"
BOUNDS = HEADER + "a,0,1,,,\nb,0,1,,,\nmesh,,,fidelity,coarse|fine,1|20\n"
X = pd.DataFrame(torchshp.design.maximin_latin_hypercube(20, [[0, 0], [1, 1]]).numpy(), columns=["a", "b"])
TIMES = np.linspace(0.1, 2, 12).round(3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def test_a_study_of_two_levels_of_which_one_lacks_an_input(capsys):
    Path("bounds.csv").write_text(BOUNDS)
    assert run("design --bounds bounds.csv -n 20,6 --out runs.csv") == 0
    runs = pd.read_csv("runs.csv")
    assert runs.mesh.value_counts().to_dict() == {"coarse": 20, "fine": 6}
    runs["y"] = np.sin(12 * runs.a) + 0.3 * runs.b * (runs.mesh == "fine")
    runs.loc[runs.mesh == "coarse", "b"] = np.nan
    runs.to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output y --bounds bounds.csv --quick --save m.shp") == 0
    assert "does not depend on b" in capsys.readouterr().err
    assert torchshp.load("m.shp").space["mesh"] == torchshp.Fidelity(["coarse", "fine"], cost=[1, 20])

    X.to_csv("new.csv", index=False)
    assert run("predict m.shp new.csv --out found.csv") == 0
    found = pd.read_csv("found.csv")
    assert set(found.mesh) == {"fine"}
    assert (found.y_mean - np.sin(12 * X.a) - 0.3 * X.b).abs().mean() < 0.1
    assert run("suggest m.shp -n 2") == run("sensitivity m.shp") == run("report m.shp --quick") == 0
    assert run("optimize m.shp --out best.csv") == 0
    assert pd.read_csv("best.csv").mesh.tolist() == ["fine"]

    runs.loc[25, "b"] = np.nan
    runs.to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output y --bounds bounds.csv") == 1
    assert 'line 27, column "b": the value is missing' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("m,,,fidelity,a|b,1", "", "a positive number for each level"),
        ("m,,,fidelity,a|b,1|-2", "", "a positive number for each level"),
        ("m,,,fidelity,a|b,\nx,0,1,,,3", "", "line 3: only a fidelity has a cost"),
        ("m,,,fidelity,a|b,\nn,,,fidelity,a|b,", "", "more than one fidelity"),
        ("m,,,fidelity,a|b,\nx,0,1,,,", "-n 3,9", "none more than the one before"),
        ("m,,,fidelity,a|b,\nx,0,1,,,", "--method sobol", "Leave out --method"),
        ("x,0,1,real,,", "-n 9,3", "Give one count"),
    ],
)
def test_a_bad_fidelity_is_named(rows, options, words, capsys):
    Path("bounds.csv").write_text(HEADER + rows)
    assert run(f"design --bounds bounds.csv {options}") == 1
    assert words in capsys.readouterr().err


def test_a_scarce_output_is_offered_the_others_runs(capsys):
    X.assign(p=np.sin(6 * X.a) + X.b, q=(2 - np.sin(6 * X.a) - X.b)[:7]).to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output p q --quick") == 0
    assert "With --related" in capsys.readouterr().err
    assert run("fit runs.csv --output p q --quick --related") == 0
    assert "borrow from p" in capsys.readouterr().err
    assert run("fit runs.csv --output p --ignore q --related") == 1


def holds(truths):
    found = pd.read_csv("found.csv", index_col="parameter")
    assert list(found.index) == list(truths)
    return all(
        found.lower[name] < value < found.upper[name] < found.lower[name] + 0.2 for name, value in truths.items()
    )


def test_scalar_outputs_are_calibrated(capsys):
    X.assign(p=X.a + X.b**2, q=np.exp(X.a - X.b), r=X.a * X.b).to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output p q r --quick --save m.shp") == 0
    pd.DataFrame({"q": [np.exp(-0.3)], "p": [0.66], "by": ["rig"]}).to_csv("both.csv", index=False)
    assert run("calibrate m.shp both.csv --noise-sd 0.01 --noise-sd q=0.02 --out found.csv") == 0
    assert holds({"a": 0.3, "b": 0.6})
    assert '"by"' in capsys.readouterr().err

    pd.DataFrame({"a": [0.2, 0.7], "p": [0.56, 1.06]}).to_csv("known.csv", index=False)
    Path("errors.csv").write_text("1e-4,5e-5\n5e-5,1e-4\n")
    assert run("calibrate m.shp known.csv --noise-covariance errors.csv --out found.csv") == 0
    assert holds({"b": 0.6})
    assert run("calibrate m.shp known.csv --noise-sd 0.01 --suggest 2 --out next.csv") == 0
    assert pd.read_csv("next.csv").b.between(0.5, 0.7).tolist() == [True, True]

    for line, words in [("runs.csv", "none is unknown"), ("both.csv --noise-sd p=1", 'no value for "q"')]:
        assert run(f"calibrate m.shp {line}") == 1
        assert words in capsys.readouterr().err


def test_a_curve_is_calibrated_from_a_row_or_a_column(capsys):
    def curve(a, b):
        return (1 + a) * np.exp(-TIMES * (1 + 2 * b))

    X.to_csv("x.csv", index=False)
    pd.DataFrame(curve(X[["a"]].to_numpy(), X[["b"]].to_numpy()), columns=TIMES).to_csv("y.csv", index=False)
    assert run("fit x.csv y.csv --field --quick --save m.shp") == 0
    pd.DataFrame([curve(0.3, 0.6)], columns=TIMES).drop(columns=TIMES[4]).to_csv("row.csv", index=False)
    pd.DataFrame({"time": TIMES, "level": curve(0.3, 0.6)}).to_csv("column.csv", index=False)
    for name in ("row", "column"):
        assert run(f"calibrate m.shp {name}.csv --noise-sd 0.005 --out found.csv") == 0
        assert holds({"a": 0.3, "b": 0.6})
    pd.DataFrame({"time": 2 * TIMES, "level": curve(0.3, 0.6)}).to_csv("column.csv", index=False)
    assert run("calibrate m.shp column.csv") == 1
    assert "differs from the model's points" in capsys.readouterr().err


def test_a_value_that_equals_a_points_name_is_no_header():
    Path("curve.csv").write_text("time,level\n0.1,1.25\n0.5,2.5\n2.5,0.1\n")
    found = measurements.read("curve.csv", Format(), ["a"], ["0.1", "0.5", "2.5"]).frame()
    assert found.to_numpy().tolist() == [[1.25, 2.5, 0.1]]
