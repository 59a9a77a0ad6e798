import numpy as np
import pandas as pd
import pytest

from torchshp.alerts import UserError
from torchshp.tables.format import Format
from torchshp.tables.points import input_columns, select_bounds
from torchshp.tables.runs import select_runs
from torchshp.tables.table import read_table

A = [0.3, 0.1, 0.9, 0.5, 0.7]
Y = [1.5, 2.5, 3.5, 4.5, 5.5]


@pytest.fixture
def table(tmp_path):
    def table(text="", prefix="column", missing=(), **columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        (tmp_path / "t.csv").write_text(text or "\n".join(",".join(map(str, row)) for row in rows))
        return read_table(str(tmp_path / "t.csv"), Format(missing=missing), prefix=prefix)

    return table


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "-inf", "#DIV/0!", "*****", "crashed", "-999.0"])
def test_failed_runs_are_left_out_with_their_lines(table, capsys, mark):
    runs = select_runs(table(a=A, y=[1, mark, 3, mark, 5], missing=("crashed", "-999")), outputs=["y"])
    assert runs.x["a"].tolist() == [0.3, 0.9, 0.7]
    assert "Left out 2 failed runs: lines 3 and 5" in capsys.readouterr().err


def test_a_run_that_failed_for_one_output_counts_for_the_others(table, capsys):
    runs = select_runs(table(a=A, y=Y, z=[1, 2, "", 4, 9]), outputs=["y,z"])
    assert runs.y.notna().sum().tolist() == [5, 4]
    assert '1 failed run for "z" alone: line 4' in capsys.readouterr().err


def test_a_short_row_between_spaces_is_not_shifted_into_other_columns(table):
    runs = select_runs(table("a y z\n.1 1 5\n.2 6\n.3 3 7\n.4 4 8\n"), outputs=["y", "z"])
    assert runs.y["y"].tolist() == [1, 3, 4]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Versuch", [1, 2, 3, 5, 6]),
        ("run", [4, 1, 9, 200, 3]),
        ("JobID", [90210, 90377, 90001, 90555, 91000]),
        ("case", ["a", "b", "c", "d", "e"]),
        ("status", ["ok", "ok", "slow", "ok", "ok"]),
        ("fixed", [2.5] * 5),
    ],
)
def test_a_label_is_an_input_only_on_request(table, capsys, name, cells):
    given = table(**{name: cells}, a=A, y=Y)
    assert list(select_runs(given, outputs=["y"]).x) == ["a"]
    assert f'Not an input: "{name}"' in capsys.readouterr().err
    if not given.is_text(name):
        assert list(select_runs(given, inputs=[name, "a"], outputs=["y"]).x) == [name, "a"]


def test_a_lone_input_may_count_upwards_unless_it_is_headed_as_a_run_number(table):
    assert list(select_runs(table(x=[1, 2, 3, 4, 5], y=Y), outputs=["y"]).x) == ["x"]
    with pytest.raises(UserError, match="name it with --input"):
        select_runs(table(run=[1, 2, 3, 4, 5], y=Y), outputs=["y"])


def test_whole_numbers_can_be_inputs(table, capsys):
    runs = select_runs(table(blades=[3, 3, 4, 5, 5], level=[2, 5, 1, 4, 3], index=A, y=Y), outputs=["y"])
    assert list(runs.x) == ["blades", "level", "index"]
    assert '"level" is taken as an input, but it could be a run number' in capsys.readouterr().err


@pytest.mark.parametrize("cells", [["steel", "Steel", "steel", "Steel", "steel"], [f"{a} mm" for a in A]])
def test_text_that_may_matter_is_not_dropped_unasked(table, cells):
    given = table(a=A, b=cells, y=Y)
    with pytest.raises(UserError, match=r'line 2, column "b".*--ignore|"b" has both .Steel. and'):
        select_runs(given, outputs=["y"])
    assert list(select_runs(given, outputs=["y"], ignore=["b"]).x) == ["a"]


def test_text_that_repeats_is_a_category(table):
    runs = select_runs(table(a=A, b=["tin", "tin", "steel", "tin", "steel"], y=Y), outputs=["y"])
    assert list(runs.x.b.cat.categories) == ["steel", "tin"] and runs.x.b.cat.codes.tolist() == [1, 1, 0, 1, 0]


def test_two_files_are_joined_by_label_or_by_row(table):
    inputs = table(run=[1, 2, 3, 4, 5], a=A)
    for results in (table(y=Y), table(run=[5, 4, 3, 2, 1], y=Y[::-1]), table(a=A, y=Y)):
        runs = select_runs(inputs, results)
        assert (runs.x.to_dict("list"), runs.y.to_dict("list")) == ({"a": A}, {"y": Y})
    runs = select_runs(inputs, table('1.5\n""\n3.5\n4.5\n5.5\n', prefix="output"))
    assert runs.x["a"].tolist() == [0.3, 0.9, 0.5, 0.7]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": Y[:4]}, "has 5 rows and .* has 4"),
        ({"run": [1, 2, 3, 4, 7], "y": Y}, "line 6.*no run with that label"),
        ({"run": [1, 2, 3, 3, 5], "y": Y}, 'lines 4 and 5: "run" repeats'),
        ({"a": A[::-1], "y": Y}, 'column "a", but they differ on line 2'),
    ],
)
def test_two_files_that_disagree_are_refused(table, columns, message):
    with pytest.raises(UserError, match=message):
        select_runs(table(run=[1, 2, 3, 4, 5], a=A), table(**columns))


def test_inputs_are_matched_by_name_and_only_without_names_by_position(table):
    assert input_columns(table(B=A, other=A, a=A), ["a", "b"], named=True) == ["a", "B"]
    assert input_columns(table("0.5,0.7\n"), ["a", "b"], named=True) == ["column1", "column2"]
    assert input_columns(table(p=A, q=A), ["x1", "x2"], named=False) == ["p", "q"]
    with pytest.raises(UserError, match='lacks the model\'s input "b"'):
        input_columns(table(a=A, c=A), ["a", "b"], named=True)


@pytest.mark.parametrize(
    "text",
    [
        "name,lower,upper\na,0,1\nb,2,5\n",
        "input;Max;Min\na;1;0\nb;5;2\n",
        "a,0,1\nb,2,5\n",
        "a,b\n0,2\n1,5\n",
        ",a,b\nupper,1,5\nlower,0,2\n",
        ",a,b\n0,0,2\n1,1,5\n",
    ],
)
def test_bounds_come_by_row_or_by_column(table, text):
    bounds = select_bounds(table(text))
    assert list(bounds) == ["a", "b"]
    assert np.array_equal(bounds, [[0, 2], [1, 5]])


@pytest.mark.parametrize(
    ("text", "message"), [("a,0,1\nb,5,2\n", '"b" is not below'), ("0,1\n2,5\n", "name,lower,upper")]
)
def test_wrong_or_ambiguous_bounds_are_refused(table, text, message):
    with pytest.raises(UserError, match=message):
        select_bounds(table(text))


def test_a_wide_field_with_times_for_its_header_is_read(tmp_path):
    curves = np.random.default_rng(0).random((4, 20_000))
    pd.DataFrame({"a": [0.1, 0.7, 0.3, 0.5]}).to_csv(tmp_path / "in.csv", index=False)
    pd.DataFrame(curves, columns=np.arange(20_000) / 8).to_csv(tmp_path / "out.csv", index=False)
    runs = select_runs(*(read_table(str(tmp_path / name), Format()) for name in ("in.csv", "out.csv")))
    assert list(runs.y.columns[:2]) == ["0.0", "0.125"] and (runs.y.to_numpy() == curves).all()
