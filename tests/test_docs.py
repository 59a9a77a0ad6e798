"""The manual builds, and its examples run.

A page's examples run in order, in one namespace and one folder: each `python` block, and each line of a shell block
that calls `torchshp`. The folder starts with runs.csv (x1, x2 and y), new.csv and bounds.csv.
A `py` or `zsh` block is not run, because it needs a cluster or takes minutes.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import torchshp
from torchshp.cli import main
from torchshp.data import as_tensor

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ )?(?:\S*/)?torchshp (.*)", re.MULTILINE)


def examples_in(block):
    """A Python source, padded so that a traceback gives the page's line, or lists of a command's arguments."""
    language, code = block[2], textwrap.dedent(block[3])
    if language == "python":
        yield "\n" * block.string.count("\n", 0, block.start(3)) + code
    elif language in ("sh", "bash", "shell", "console", ""):
        yield from (shlex.split(line, comments=True) for line in COMMAND.findall(code.replace("\\\n", " ")))


def examples(page):
    return [example for block in BLOCK.finditer(page.read_text("utf-8")) for example in examples_in(block)]


def run_command(words):
    with contextlib.ExitStack() as stack:
        if words[-2:-1] == [">"]:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(words[-1], "w", encoding="utf-8"))))
            words = words[:-2]
        try:
            return main(words)
        except SystemExit as stop:
            return stop.code


def run_example(example, page, namespace):
    if isinstance(example, str):
        exec(compile(example, str(page), "exec"), namespace)
    else:
        assert run_command(example) == 0, shlex.join(example)


def write_tables():
    problem = torchshp.problems.currin
    x = torchshp.design.latin_hypercube(20, problem.bounds)
    runs = pd.DataFrame(x.numpy(), columns=["x1", "x2"])
    runs.assign(y=problem(x).numpy()).to_csv("runs.csv", index=False)
    (runs[:3] * 0.9).to_csv("new.csv", index=False)
    Path("bounds.csv").write_text("name,lower,upper\nx1,0,1\nx2,0,1\n")


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(page)]
CONCLUSIONS = {
    "README.md": "near(prediction.mean, problems.currin([[0.3, 0.7]]), 0.1) and size('report.html') > 10_000",
    "adaptive-design.md": "loop.x.shape == (24, 2) and not loop.failures and model.mask.sum() == 24",
    "amplifier.md": "torchshp.load('amplifier.shp').y.shape == (4, 12)",
    "analysis.md": "near(design.x, 0.5, 0.02) and near(design.mean.value, 0.19, 0.01) and remaining.min() < 0.7",
    "batches.md": "report.converged.shape == (2, 5) and prediction.mean.shape == (2, 5, 1024)",
    "botorch.md": "len(x) == 12 and new.sum() < 0.7",
    "budget.md": "error(model) < error(even) / 2",
    "calibration.md": "((found.lower.numpy() < real) & (real < found.upper.numpy())).all(axis=None)",
    "command-line.md": "near((rows := pd.read_csv('predictions.csv')[:2]).y_mean, currin(rows[['x1', 'x2']]), 0.2)",
    "data.md": "near(both.predict(x_new).mean, currin(x_new), 0.1) and (observation.std > function.std).all()",
    "estimators.md": "near(upper - lower, 3.92 * uncertainty.standard_error, 0.01)",
    "export.md": "near(mean, model.predict(x_new).mean, 1e-6) and near(std, model.predict(x_new).std, 1e-6)",
    "failure.md": "len(loop.y) < 30 and failure.probability.lower < exact < failure.probability.upper",
    "fidelities.md": "near(model.predict([[0.3, 0.7]]).mean, currin([[0.3, 0.7]]), 0.1) and 50 < loop.cost <= 60",
    "fields.md": "near(prediction.mean[0], np.exp(-times) + times / 2, 0.01) and indices.total[1] > 0.9",
    "file-format.md": "torchshp.load('model.shp').predict(x / 2).std.equal(model.predict(x / 2).std)",
    "first-emulator.md": "near(torchshp.load('beam.shp').predict(pd.read_csv('ask.csv')).mean[0], 3.251, 0.1)",
    "goals.md": "1 <= loop.best['mass'] < 1.02 and near(front.x[:, 0], front.x[:, 1], 0.1)",
    "inputs-and-outputs.md": "best.x[1:].tolist() == [6, 2] and damage.predict([[0.9, 0.1]]).cdf(0.0) > 0.95",
    "large-designs.md": "'Vecchia' in model.summary() and near(model.predict(x / 2).mean, currin(x / 2), 0.5)",
    "many-machines.md": "len(table) == 8 and table.groupby('size').rmse.mean().is_monotonic_decreasing",
    "models.md": "cleaned.outliers.nonzero().tolist() == [[7]] and near(prediction.mean, currin(x_new), 1)",
    "own-model.md": "near(indices.total, [0.8, 0.2], 0.02) and near(best.x, [0, 1], 0.01) and result.scores().q2 > 0.9",
    "plots.md": "size('fit.png') > 10_000 and all((each[:, 2] < each[:, 0]).all() for each in errors.values())",
    "scikit-learn.md": "near(mean, y[20:], 0.02) and (lower < mean).all() and (mean < upper).all()",
    "stochastic.md": "((lower.item() < truth) & (truth < upper.item())).mean() > 0.88",
    "studies.md": "len(table) == 32 and table.rmse.notna().all()",
    "training.md": "errors[0] < errors[1] / 5",
    "uncertain-inputs.md": "centred.x[0] < 1 < centred.x[1] and centred.value.value > 0.99 > found.probability.value",
    "validation.md": "result.scores().q2 > 0.9 and validation.q2(prediction, currin(x_test)) > 0.9",
}
"""What a page's text says of its results."""


def near(found, expected, within):
    return (as_tensor(found, "found") - as_tensor(expected, "expected")).abs().max() <= within


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    if page.stem != "amplifier":
        write_tables()
    elif shutil.which("ngspice"):
        shutil.copytree(page.with_suffix(""), ".", dirs_exist_ok=True)
    else:
        pytest.skip("ngspice is not installed")
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        run_example(example, page, namespace)
    assert eval(CONCLUSIONS[page.name], {"near": near, "size": os.path.getsize, "torchshp": torchshp} | namespace)
    pyplot.close("all")


def test_the_manual_builds_with_every_page_and_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/**/*.html"))
    documented = {path.rpartition(".")[2] for path in re.findall(r'id="(torchshp[\w.]*)"', reference)}
    rooms = ("analysis", "design", "kernels", "plots", "problems", "studies", "validation")
    packages = [torchshp, *(getattr(torchshp, room) for room in rooms)]
    assert {name for package in packages for name in package.__all__} - documented == set()
