"""The benchmarks' own arithmetic, and that they run. Nothing here is timed."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchshp
from benchmarks import measures
from benchmarks.accuracy import __main__ as accuracy
from benchmarks.honesty import __main__ as honesty
from benchmarks.tuning import cases, objective, records
from torchshp.models.auto.policy import DEFAULT
from torchshp.numerics.scoring import normal_crps


def test_the_normal_crps_is_its_integral():
    y, below = np.array([1.0, -1.0]), stats.norm(0.3, 2).cdf
    expected = [
        integrate.quad(lambda t: below(t) ** 2, -40, v)[0] + integrate.quad(lambda t: (1 - below(t)) ** 2, v, 40)[0]
        for v in y
    ]
    np.testing.assert_allclose(measures.scores(y, np.full(2, 0.3), np.full(2, 4.0))["crps"], np.mean(expected))


def test_the_accuracy_benchmark_reads_a_folder_and_draws(tmp_path, monkeypatch, capsys):
    x = np.random.default_rng(0).random((30, 2))
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": np.exp(x.sum(-1))}).to_csv(tmp_path / "own.csv", index=False)
    options = ["--tables", str(tmp_path), "--cases", "own", "--peers", "BoTorch", "--replicates", "2"]
    monkeypatch.setattr(sys, "argv", ["accuracy", str(tmp_path / "results"), *options])
    accuracy.main()
    (row,) = (line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| own"))
    assert row[1] == "20 × 2" and float(row[2]) < 0.05
    assert (tmp_path / "results" / "accuracy.png").read_bytes().startswith(b"\x89PNG")


def test_the_honesty_benchmark_counts_right_and_wrong_verdicts():
    fits = pd.DataFrame(
        [(0.6, 0.99, "sound"), (0.95, 0.4, "cautious"), (0.95, 0.99, "sound"), (0.95, 0.99, "doubtful")],
        columns=["coverage", "q2", "verdict"],
    )
    assert honesty.judge(fits) == {"trusted": 3, "wrongly": 2, "good": 2, "rightly": 1}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    x = np.random.default_rng(0).random((150, 3))
    for name, y in {"kink": abs(x[:, 0] - x[:, 1]) + x[:, 2], "growth": np.exp(4 * np.sin(3 * x).prod(1))}.items():
        pd.DataFrame(x).assign(y=y).to_csv(folder / f"{name}.csv", index=False)
    chosen = list(cases.tables(folder, 1))
    return chosen, records.Corpus.of(chosen, [records.record(case, DEFAULT) for case in chosen])


def test_the_tunings_records_stand_for_emulate(recorded):
    chosen, corpus = recorded
    for case, expected in zip(chosen, objective.evaluate(corpus.records, DEFAULT).crps, strict=True):
        prediction = torchshp.emulate(case.x, case.y).predict(case.x_test)
        found = normal_crps(torch.tensor(case.y_test), prediction.mean, prediction.variance).mean() / case.y_test.std()
        assert found.item() == pytest.approx(expected.item(), rel=0.2)


def test_the_tuning_mends_a_bad_policy(recorded):
    corpus = recorded[1]
    bad = replace(DEFAULT, log_inflation=3.0)
    before, after = (
        objective.evaluate(corpus.records, each).loss.mean() for each in (bad, objective.tune(corpus, bad))
    )
    assert after < before - 1
    assert (objective.left_out(corpus, bad, 2).crps < objective.evaluate(corpus.records, bad).crps).all()
