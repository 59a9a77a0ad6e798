"""`read_runs` and `write_report`, which print nothing and agree with the command."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import torchshp
from torchshp.cli import main
from torchshp.validation import cross_validate

RUNS = pd.DataFrame(qmc.LatinHypercube(2, rng=2).random(20), columns=["u", "v"]).eval("heat = u + v**2\ncost = u * v")


@pytest.fixture(autouse=True)
def notes_as_the_command_prints_them(tmp_path, monkeypatch):
    """These tests are Python's users, so they do without."""
    monkeypatch.chdir(tmp_path)
    RUNS.to_csv("runs.csv", index=False)


def test_runs_are_ready_to_fit_and_the_findings_are_returned(capsys):
    runs = RUNS.assign(case=range(20), metal=["tin", "zinc"] * 10)
    runs.loc[3, ["heat", "cost"]] = runs.loc[7, "cost"] = -999
    runs.to_csv("runs.csv", index=False, sep=";", decimal=",")
    found = torchshp.read_runs("runs.csv", outputs=["heat", "cost"], missing=-999, separator=";", decimal="comma")
    findings = {each.code: each for each in found.findings}
    assert findings.keys() == {"failed_runs", "failed_output", "label_columns", "category"}
    assert findings["failed_runs"].values["lines"] == [5] and findings["failed_output"].runs == (6,)
    assert findings["label_columns"].remedy == "`inputs` overrides this."
    model = torchshp.emulate(found.x, found.y, mask=found.mask, bounds=found.bounds)
    assert (model.output_names, model.mask.sum(-1).tolist()) == (("heat", "cost"), [19, 18])
    assert list(model.space["metal"].levels) == ["tin", "zinc"] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "with `outputs`"), ({"outputs": "hat"}, 'mean "heat"'), ({"outputs": "heat", "decimal": "dot"}, "point")],
)
def test_an_error_is_worded_for_python(options, words):
    with pytest.raises(ValueError, match=words):
        torchshp.read_runs("runs.csv", **options)


@pytest.mark.parametrize("bounds", [None, "bounds.csv"])
def test_python_and_the_command_give_one_verdict(capsys, bounds):
    pd.DataFrame({"name": ["u", "v", "cost"], "lower": 0, "upper": 1}).to_csv("bounds.csv", index=False)
    main(f"fit runs.csv --output heat --folds 3 --json --save m.shp {'--bounds bounds.csv' * bool(bounds)}".split())
    (said,) = json.loads(capsys.readouterr().out)["outputs"]
    runs = torchshp.read_runs("runs.csv", outputs="heat", bounds=bounds)
    for model in (torchshp.emulate(runs.x, runs.y, mask=runs.mask, bounds=runs.bounds), torchshp.load("m.shp")):
        result = cross_validate(model, 3)
        assert result.verdict == said["verdict"] and result.summary().startswith(said["headline"])
        assert ("before you check its table" in said["headline"]) == (bounds is None)


def test_a_report_names_the_outputs_and_none_of_the_commands_options(tmp_path, capsys):
    model = torchshp.GPModel(RUNS[["u", "v"]][:10], RUNS[["heat", "cost"]][:10])
    with pytest.raises(ValueError, match="Fit it first"):
        torchshp.write_report(model, "r.html")
    model.fit()
    findings = torchshp.write_report(model, "r.html", outputs="y2", quick=True)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert list(findings) == ["heat", "cost"] and "no_refit" in [each.code for each in findings["cost"]]
    assert "<h2>cost</h2>" in page and "<h2>heat</h2>" not in page
    assert not any(option in page for option in ("--folds", "--output", "torchshp suggest"))
    RUNS[9:].rename(columns={"heat": "y1", "cost": "y2"}).to_csv("test.csv", index=False)
    with pytest.warns(UserWarning, match="Left out 1 run"):
        findings = torchshp.write_report(model, "r.html", outputs="heat", test="test.csv")
    assert findings["heat"][0].values["count"] == 10 and np.isfinite(findings["heat"][0].values["rmse"])
    assert capsys.readouterr() == ("", "")
