"""Columns and values that are not what they seem: other outputs, swept counters and marks of failed runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from torchshp.alerts import UserError
from torchshp.screening.derived import find_derived
from torchshp.screening.marks import find_marks
from torchshp.tables.format import Format
from torchshp.tables.runs import select_runs
from torchshp.tables.table import read_table


def design(runs, names="ab", seed=3):
    return pd.DataFrame(qmc.LatinHypercube(len(names), rng=seed).random(runs), columns=list(names))


def grid(*sizes):
    return pd.DataFrame(itertools.product(*map(range, sizes)), columns=list("abc"[: len(sizes)]), dtype=float)


def outputs_among(x):
    return [each.name for each in find_derived(x) if not each.is_setting]


@pytest.fixture
def table(tmp_path):
    def table(frame, **form):
        frame.to_csv(tmp_path / "t.csv", index=False)
        return read_table(str(tmp_path / "t.csv"), Format(**form))

    return table


@pytest.mark.parametrize(
    ("runs", "formula"),
    [
        (8, "2 * a - b"),
        (12, "a * b"),
        (20, "(a - 0.5) ** 2 + (b - 0.5) ** 2"),
        (20, "exp(9 * a - 5 * b)"),
        (40, "sin(9 * a) * cos(4 * b)"),
        (500, "a / (b + 0.01)"),
    ],
)
def test_an_output_is_named_and_its_inputs_are_not(runs, formula):
    x = design(runs)
    assert outputs_among(x.assign(p=x.eval(formula))) == ["p"]


def test_several_outputs_are_named_wherever_they_stand():
    x = design(40, "abc").eval("p = a * b * c\nq = exp(3 * a) * b\nr = (a + c) ** 3")
    assert outputs_among(x) == ["p", "q", "r"]
    assert outputs_among(x[list("pqrabc")]) == ["p", "q", "r"]


def test_an_output_of_a_grid_is_named():
    assert outputs_among(grid(4, 5, 3).eval("mass = (a + 1) * (b + 0.3)")) == ["mass"]


DESIGNS = {
    "few runs": design(6, "abc"),
    "more inputs than runs": design(8, "abcdefghijkl"),
    "grid": grid(4, 5, 3),
    "replicates": design(10).loc[np.repeat(range(10), 6)].assign(c=np.linspace(0, 1, 60)[np.arange(60) * 23 % 60]),
    "ordered pair": pd.DataFrame(np.sort(design(200), axis=1), columns=["a", "b"]),
    "one at a time": pd.DataFrame(np.kron(np.eye(3), np.linspace(-1, 1, 6)[:, None]), columns=list("abc")),
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_the_inputs_of_a_design_are_not_named(kind):
    assert find_derived(DESIGNS[kind]) == []


def test_inputs_that_the_design_ties_are_not_called_outputs():
    mixture = pd.DataFrame(np.random.default_rng(0).dirichlet([2, 2, 2], 30).round(3), columns=list("abc"))
    for x in (mixture, grid(3, 4, 4).eval("d = 2 * a + 5")):
        assert [each.is_setting for each in find_derived(x)] == [True]


@pytest.mark.parametrize(
    ("runs", "start", "formula"),
    [
        (8, 2, "n ** 0.5 + a"),
        (15, 1, "n * a"),
        (25, 1990, "(n - 2002) ** 2 / 100 + a"),
        (30, 0, "0.002 * n + sin(5 * a)"),
        (300, 1, "sin(n / 20) + a"),
    ],
)
def test_a_counter_stays_only_if_an_output_depends_on_it(table, runs, start, formula):
    x = design(runs, "a").assign(n=np.arange(runs) + start)
    given = table(x.assign(y=x.eval(formula), z=np.exp(x["a"])))
    assert list(select_runs(given, outputs=["z", "y"]).x) == ["a", "n"]
    assert list(select_runs(given, outputs=["z"], ignore=["y"]).x) == ["a"]


@pytest.mark.parametrize("x", [grid(5, 6), design(30).sort_values("a")])
def test_a_counter_of_sorted_runs_is_dropped(table, x):
    given = table(x.assign(n=np.arange(30) + 1, y=np.exp(x["a"]) + x["b"] ** 2))
    assert list(select_runs(given, outputs=["y"]).x) == ["a", "b"]


def test_another_output_does_not_hide_the_effect_of_a_counter(table):
    x = design(20, "a").assign(n=np.arange(20) + 2).eval("mass = n * (1 + a)\ny = mass ** 0.5")
    assert "n" in select_runs(table(x), outputs=["y"]).x


def test_bounds_name_the_inputs(table):
    given = table(design(9, "abcy").assign(case=range(9)))

    def inputs(*names, **options):
        bounds = table(pd.DataFrame({"name": names, "lower": 0, "upper": 9}))
        return list(select_runs(given, outputs=["y"], bounds=bounds, **options).x)

    assert inputs("case", "B") == ["b", "case"]
    assert inputs("c", "b", "a", "y", "spare") == ["a", "b", "c"]
    assert inputs("a", "b", ignore=["b"]) == inputs("a", "b", inputs=["a"]) == ["a"]
    with pytest.raises(UserError, match=r'no bounds for "c".*no column "cc"'):
        inputs("a", "b", "cc")


SPREAD = np.linspace(0, 1, 30)


@pytest.mark.parametrize(
    ("results", "extra", "marks"),
    [
        (300 + 20 * SPREAD, [0, 0], [0]),
        (np.exp(9 * SPREAD), [-1] * 3, [-1]),
        (SPREAD, [9999] * 50, [9999]),
        (SPREAD, [-999], [-999]),
        (SPREAD, [-9999, -9999, -1, -1, 1e30, 1e30], [-9999, -1, 1e30]),
        (SPREAD, [77.7, 77.7], [77.7]),
        (SPREAD, [50], []),
        (SPREAD, [0] * 20 + [1] * 20, []),
        (np.maximum(-1, 4 * SPREAD - 2), [], []),
        (np.minimum(999, 1500 * SPREAD), [], []),
        (np.repeat([-1, 0, 1, 2, 3, 4], 5), [], []),
        (np.repeat(np.exp(2 * np.arange(6)), 3), [], []),
    ],
)
def test_a_mark_is_told_from_a_floor_or_a_ceiling(results, extra, marks):
    assert find_marks(np.append(results, extra)) == marks


def test_a_mark_of_the_output_may_be_a_value_of_an_input(table):
    x = pd.DataFrame({"a": [-1, -1, 0, 1, 1], "y": [4, -1, 5, 6, 7]})
    assert select_runs(table(x, missing=("-1",)), outputs=["y"]).x["a"].tolist() == [-1, 0, 1, 1]
    with pytest.raises(UserError, match='line 2, column "a": the value is missing'):
        select_runs(table(x.replace(-1, -999), missing=("-999",)), outputs=["y"])


def test_of_two_columns_that_explain_each_other_one_is_named():
    assert len(outputs_among(design(20, "a").eval("p = exp(3 * a)"))) == 1
