import base64
import contextlib
import io
import json
import re
import shutil
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

import torchshp
from torchshp.cli import entry, main

ODD = r"<b>$\nonsense$温"
INPUTS = ["a", ODD]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


def run(line, *words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([*line.split(), *words])
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, out.getvalue(), err.getvalue())


def simulate(frame):
    return frame.assign(p=np.sin(3 * frame["a"]) + frame[ODD] / 10, q=frame["a"] * frame[ODD])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A folder after `design` and `fit`. The run on line 4 failed, and that on line 7 failed for q alone."""
    folder = tmp_path_factory.mktemp("fitted")
    with contextlib.chdir(folder):
        Path("bounds.csv").write_text(f"name,lower,upper\na,0,1\n{ODD},10,20\n", "utf-8")
        runs = simulate(run("design --bounds bounds.csv -n 16").frame)
        runs.loc[2, ["p", "q"]] = runs.loc[5, "q"] = np.nan
        runs.assign(gravity=9.81).to_csv("runs.csv")
        return folder, run("fit runs.csv --output p q --bounds bounds.csv --folds 3 --save model.shp")


@pytest.fixture
def fit(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return fitted[1]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))
        sources = [link.partition(",")[2] for link in self.links if link.startswith("data:")]
        self.pictures = [" ".join(ElementTree.fromstring(base64.b64decode(s)).itertext()) for s in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_design_is_a_latin_hypercube_that_follows_its_seed(fit):
    first, again, other = (run(f"design --bounds bounds.csv --seed {seed}").frame for seed in (1, 1, 2))
    assert sorted((2 * (first[ODD] - 10)).astype(int)) == list(range(20))
    assert first.equals(again)
    assert not first.equals(other)


def test_fit_reports_what_it_left_out_and_its_real_error(fit):
    assert fit.code == 0, fit.err
    assert "1 failed run: line 4" in fit.err
    assert 'for "q" alone: line 7' in fit.err
    model = torchshp.load("model.shp")
    assert (model.input_names, model.mask.sum(-1).tolist()) == (tuple(INPUTS), [15, 14])
    scores = torchshp.validation.cross_validate(model, 3).scores()
    said = " ".join(fit.out.split())
    assert [float(found) for found in re.findall(r"RMSE is (\S+)", said)] == pytest.approx(scores.rmse, rel=0.01)
    assert re.findall(r"hold \d+ of them \((\d+%)", said) == [f"{share:.0%}" for share in scores.coverage.tolist()]


def test_a_stray_run_is_named_by_its_line(tmp_path):
    x = np.linspace(0, 1, 30)
    rows = [f"{a},{np.sin(3 * a) + (i == 20)}" for i, a in enumerate(x)]
    (tmp_path / "r.csv").write_text("\n".join(["# a comment", "x,y", "0.51,", *rows]))
    outcome = run("fit --folds 3 --output y", str(tmp_path / "r.csv"))
    assert "on line 24 of r.csv" in " ".join(outcome.out.split())


def test_predict_matches_columns_by_name_and_flags_extrapolation(fit):
    new = pd.DataFrame({"case": ["=k", "l", "m"], ODD: [15, 12, 25], "a": [0.5, 0.3, 0.5]})
    new.to_csv("new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    outcome = run("predict model.shp new.csv --level 0.8")
    frame, prediction = outcome.frame, torchshp.load("model.shp").predict(new)
    for kind, expected in zip(
        ("mean", "sd", "lower", "upper"), (prediction.mean, prediction.std, *prediction.interval(0.8)), strict=True
    ):
        np.testing.assert_allclose(frame[[f"p_{kind}", f"q_{kind}"]].T, expected)
    np.testing.assert_allclose(frame["p_mean"][:2], simulate(new)["p"][:2], atol=0.05)
    assert frame["case"].tolist() == ["'=k", "l", "m"]
    assert frame["outside_range"].tolist() == [0, 0, 1]
    assert "line 4 of new.csv" in outcome.err


def test_a_new_value_of_a_column_that_never_varied_is_flagged(fit):
    pd.DataFrame({"a": 0.5, ODD: 15, "gravity": [9.81, 1.62]}).to_csv("new.csv", index=False)
    outcome = run("predict model.shp new.csv")
    assert outcome.frame["outside_range"].tolist() == [0, 1]
    assert 'in "gravity"' in outcome.err


def test_suggestions_for_several_outputs_are_one_list_of_new_runs(fit):
    unit = (run("suggest model.shp -n 5").frame[INPUTS].to_numpy() - [0, 10]) / [1, 10]
    made = (pd.read_csv("runs.csv")[INPUTS].to_numpy() - [0, 10]) / [1, 10]
    assert unit.shape == (5, 2)
    assert ((unit >= 0) & (unit <= 1)).all()
    assert min(pdist(unit).min(), cdist(unit, made).min()) > 0.01


def test_a_failed_or_pending_run_is_not_suggested(fit):
    made = pd.read_csv("runs.csv")[INPUTS]
    extra = pd.DataFrame([[1.0, 20.0], [0.51, 15.2]], columns=INPUTS)
    pd.concat([made, extra]).to_csv("candidates.csv", index=False)
    extra[:1].to_csv("pending.csv", index=False)
    chosen = run("suggest model.shp --output q --candidates candidates.csv --pending pending.csv").frame
    assert chosen.to_numpy().tolist() == [[0.51, 15.2]]


def test_the_report_stands_alone_leads_with_the_verdict_and_keeps_names_as_text(fit):
    assert run("report model.shp").code == 0
    page = Page("report.html")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"b", "link"}
    assert page.text.index(re.search(r"RMSE is \S+", fit.out)[0]) < page.text.index("Runs it had not seen")
    assert ODD in page.text
    assert [ODD in picture for picture in page.pictures] == ([False] * 2 + [True] * 3 + [False] * 3) * 2


def test_a_model_from_python_works_with_every_command(fit):
    x = torch.linspace(0, 1, 12)
    model = torchshp.GPModel(x, torch.stack([x.sin(), x.exp()])[:, None])
    model.fit()
    model.save("own.shp")
    Path("new.txt").write_text("0.25\n0.75\n")
    np.testing.assert_allclose(run("predict own.shp new.txt").frame["y2_mean"], np.exp([0.25, 0.75]), atol=1e-3)
    assert run("suggest own.shp -n 3").frame.shape == (3, 1)
    t = np.linspace(0.03, 0.97, 9)
    pd.DataFrame({"t": t, "y1": np.sin(t), "y2": np.exp(t) + 1}).to_csv("test.csv", index=False)
    assert run("report own.shp --test test.csv").code == 0
    page = Page("report.html")
    assert re.search(r"y2: Do not .*\s+On 9 unseen runs its RMSE is 1 ", page.text)
    assert "Mahalanobis" in page.pictures[-1]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit absent.csv --output p --save model.shp", 1, "Cannot read absent.csv"),
        ("fit runs.csv --save model.shp", 1, "Name the output with --output"),
        ("fit runs.csv --output p --save runs.csv", 1, "would be lost"),
        ("fit runs.csv --output p --save absent/model.shp", 1, "folder does not exist"),
        ("fit long.csv --output y --save model.shp", 1, "limit of 50,000 runs"),
        ("fit sites.csv --output y --noise varying", 1, "with --noise the limit is 4,000"),
        ("fit wide.csv wider.csv", 1, "or give --field"),
        ("design --bounds bounds.csv -n 5000", 1, "Give --method sobol"),
        ("optimize model.shp", 1, "Name one output"),
        ("optimize model.shp --output p --constraint z<1", 1, "Relate the inputs"),
        ("optimize model.shp --output p --constraint q=1", 2, "mass<=2.5"),
        ("optimize model.shp --output p --constraint q<1 --constraint q>2", 1, "between its limits"),
        ("predict runs.csv runs.csv", 1, "not a torchshp model"),
        ("predict model.shp long.csv --out runs.csv", 1, "lacks the model's input"),
        ("predict model.shp runs.csv --level 95", 2, "such as 0.95"),
        ("suggest model.shp --output r", 1, 'no output "r"'),
        ("suggest model.shp -n 0", 2, "whole number from 1"),
        ("report model.shp --out model.shp", 1, "would be lost"),
        ("report model.shp --test runs.csv", 1, "was fitted to that run"),
        ("", 2, "COMMAND"),
    ],
)
def test_a_fault_gives_a_message_and_changes_no_file(fit, line, code, message):
    Path("long.csv").write_text("x,y\n" + "1.5,2\n" * 50_001)
    Path("sites.csv").write_text("x,y\n" + "".join(f"{i}.5,{i}\n" for i in range(4001)))
    Path("wide.csv").write_text("x\n0.5\n1.5\n2.5\n")
    Path("wider.csv").write_text("".join(f"{i}.5," * 1000 + "0.5\n" for i in range(3)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run(line)
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interrupted_fit_keeps_the_earlier_model(fit, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    before = Path("model.shp").read_bytes()
    monkeypatch.setattr(torchshp, "emulate", interrupt, raising=False)
    assert run("fit runs.csv --output p --input a --save model.shp").code == 130
    assert Path("model.shp").read_bytes() == before


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(entry, "find_spec", lambda name: None)
    outcome = run("report model.shp")
    assert outcome.code == 3
    assert 'pip install ".[cli]"' in outcome.err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchshp.cli", "fit", "--help"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    assert "--output" in done.stdout
    assert not re.search(r"\| +(torch|numpy|pandas|matplotlib)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize(
    "line",
    [
        "design --bounds bounds.csv --out",
        "suggest model.shp --out",
        "predict model.shp new.csv --out",
        "report model.shp --out",
        "fit new.csv --output p --quick --save",
    ],
)
def test_no_command_loses_results_or_keeps_its_own_earlier_file(fit, line):
    pd.read_csv("runs.csv")[[*INPUTS, "p"]].to_csv("new.csv", index=False)
    before = Path("runs.csv").read_bytes()
    first = run(line, "runs.csv")
    assert first.code == 0, first.err
    assert "kept as runs.1.csv" in first.err
    assert Path("runs.1.csv").read_bytes() == before != Path("runs.csv").read_bytes()
    assert run(line, "runs.csv").code == 0
    assert not Path("runs.2.csv").exists()


def test_another_output_among_the_inputs_withholds_trust_until_the_inputs_are_named(fit):
    simulate(run("design --bounds bounds.csv -n 20").frame).to_csv("all.csv", index=False)
    outcome = run("fit all.csv --output p --quick --save all.shp")
    assert '--ignore "q"' in outcome.err
    assert "p: Do not rely on this emulator before" in outcome.out
    assert run("report all.shp").code == 0
    text = Page("report.html").text
    assert '--ignore "q"' in text
    assert "You can trust" not in text
    for words in (["--ignore", "q"], ["--bounds", "bounds.csv"], ["--input", *INPUTS, "q"]):
        outcome = run("fit all.csv --output p --folds 5", *words)
        # As an input, q follows the others, so the runs leave most of the range unseen.
        assert ("with care" if "--input" in words else "You can trust") in outcome.out
        assert "--ignore" not in outcome.out + outcome.err


@pytest.mark.parametrize("mark", [-1, 9999, -1e30])
def test_the_option_named_for_a_mark_leaves_its_runs_out(fit, mark):
    x = np.linspace(-1, 1, 21)
    pd.DataFrame({"x": x, "y": np.where(np.arange(21) % 7 == 3, mark, 5 + x**2)}).to_csv("r.csv", index=False)
    option = re.search(r"give (--missing.*)\.\n", run("fit r.csv --output y --quick").err)[1]
    outcome = run("fit r.csv --output y --quick " + option.replace('"', ""))
    assert outcome.code == 0, outcome.err
    assert "3 failed runs: lines 5, 12 and 19" in outcome.err


def test_deprecations_are_not_shown_but_other_warnings_are(fit, monkeypatch):
    def sobol(count, bounds, seed):
        warnings.simplefilter("always")
        for category in (DeprecationWarning, FutureWarning):
            warnings.warn("old", category, stacklevel=1)
        warnings.warn("This is deprecated.", stacklevel=1)
        warnings.warn("Mind the gap.", stacklevel=1)
        return torch.zeros(count, 2)

    monkeypatch.setattr(torchshp.design, "sobol", sobol)
    assert run("design --bounds bounds.csv --method sobol").err == "Warning: Mind the gap.\n"


def test_an_outlier_is_named_by_its_line_and_set_aside_on_request(fit):
    x = np.linspace(0, 1, 30)
    pd.DataFrame({"x": x, "y": np.sin(4 * x) + 3 * (np.arange(30) == 11)}).to_csv("r.csv", index=False)
    kept = run("fit r.csv --output y --quick").out
    assert "--outliers" in kept and "line 13" in " ".join(kept.split())
    assert run("fit r.csv --output y --quick --outliers --save r.shp").code == 0
    assert torchshp.load("r.shp").outliers.nonzero().tolist() == [[11]]


def test_json_has_the_verdict_and_the_scores(fit):
    outcome = run("fit runs.csv --output p --bounds bounds.csv --quick --json --save p.shp")
    (found,) = json.loads(outcome.out)["outputs"]
    result = torchshp.validation.cross_validate(torchshp.load("p.shp"), "loo", refit=False)
    assert (found["name"], found["verdict"], found["trusted"]) == ("p", str(result.verdict), False)
    assert found["scores"] == pytest.approx({name: float(value) for name, value in vars(result.scores()).items()})
    assert "The verdict on p: Use this emulator with care." in run("sensitivity p.shp").err


def test_sensitivity_gives_the_indices_of_the_formula(fit):
    frame = run("sensitivity model.shp --output q").frame
    variances = np.array([15**2 / 12, 0.5**2 * 100 / 12, 100 / 144])  # of each input alone, and of the two together
    assert frame["input"].tolist() == INPUTS and set(frame["output"]) == {"q"}
    np.testing.assert_allclose(frame["first_order"], variances[:2] / variances.sum(), atol=0.02)
    np.testing.assert_allclose(frame["total"], (variances[:2] + variances[2]) / variances.sum(), atol=0.02)


def test_optimize_finds_the_peak_and_keeps_to_a_constraint(fit):
    (free,) = run("optimize model.shp --output p --maximize").frame.to_dict("records")
    assert (free["a"], free[ODD], free["p_mean"]) == pytest.approx((np.pi / 6, 20, 3), abs=0.05)
    (bound,) = run("optimize model.shp --output p --maximize --constraint q<=4").frame.to_dict("records")
    assert (bound["a"], bound["q_mean"]) == pytest.approx((0.2, 4), rel=0.1) and bound["q_mean"] < 4


def test_repeated_test_runs_count_once_unless_the_simulator_is_stochastic(fit):
    new = simulate(run("design --bounds bounds.csv -n 9 --method sobol").frame)
    pd.concat([new, new[:2], pd.read_csv("runs.csv")[new.columns][:1]]).to_csv("test.csv", index=False)
    assert "Left out 3 runs" in run("report model.shp --test test.csv --output p").err
    assert "On 9 unseen runs" in Page("report.html").text

    generator = np.random.default_rng(0)
    x = np.linspace(0, 1, 8).repeat(5)
    for name in ("noisy", "again"):
        pd.DataFrame({"x": x, "y": x + generator.normal(0, 0.05, 40)}).to_csv(f"{name}.csv", index=False)
    assert run("fit noisy.csv --output y --noise varying --quick --save noisy.shp").code == 0
    assert run("report noisy.shp --test again.csv").code == 0
    assert "On 40 unseen runs" in (text := Page("report.html").text) and "The noise" in text
