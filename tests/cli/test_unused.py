"""No argument and no column is passed over in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchshp
from torchshp.cli import main
from torchshp.cli.arguments import parse
from torchshp.cli.messages import as_command
from torchshp.tables.format import Format
from torchshp.tables.points import bounds_for, read_bounds
from torchshp.tables.runs import select_runs
from torchshp.tables.table import read_table

RUNS = pd.DataFrame(np.random.default_rng(0).random((8, 4)), columns=["a", "b", "y", "z"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with as_command():
        yield


def table(frame, **form):
    frame.to_csv("t.csv", index=False)
    return read_table("t.csv", Format(**form))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sensitivity m --decimal comma", "--decimal has no effect"),
        ("suggest m --header-line 0", "--header-line has no effect"),
        ("design --bounds b --missing 9", "--missing has no effect"),
        ("design --bounds b --bounds=c", "--bounds is given more than once"),
        ("optimize m --bounds=", "bounds is empty"),
        ("report m --test t --folds 5", "--folds has no effect"),
        ("report m --test t --quick", "--quick has no effect"),
        ("fit r --limits none,none", "--limits sets no limit"),
        ("fit r --output y z --missing 9 --missing 8 --decimal comma --quick", ""),
    ],
)
def test_an_argument_with_no_effect_is_named(capsys, line, words):
    parse(line.split())
    said = capsys.readouterr().err
    assert words in said if words else not said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,lower,upper,sd\na,0,1,9\n", '"sd" is not used'),
        ("unit,name,lower,upper\nmm,a,0,1\n", '"unit" is not used'),
        ("name,min,lower,upper\na,-5,0,1\n", '"min" is not used'),
        ("name,lower,upper,kind,prior\na,0,1,real,normal\n", '"prior" is not used'),
        ("name,lower,upper,kind,levels\na,0,5,discrete,0|1\n", "line 2: the bounds are not used"),
        ("name,mean,sd\na,0,1\n", '"mean" and "sd" are taken as the lower and the upper'),
        ("name,lower,upper\na,0,1\nc,0,1\n", 'the bounds of "c" are not used'),
        ("name,lower,upper\na,0,1\n", ""),
        ("end,a\nlower,0\nupper,1\n", ""),
        ("name,lower,upper,kind,levels\na,,,discrete,0|1\n", ""),
    ],
)
def test_what_a_table_of_bounds_holds_in_vain_is_named(capsys, text, words):
    Path("b.csv").write_text(text)
    bounds = bounds_for(read_bounds("b.csv", Format()), ["a"])
    assert isinstance(bounds, torchshp.Space) or bounds.tolist() == [[0], [1]]
    said = capsys.readouterr().err
    assert words in said if words else not said


def test_what_a_fit_leaves_unused_is_named(capsys):
    select_runs(table(RUNS, sheet="s", missing=("-999",)), inputs=["a"], outputs=["y"])
    select_runs(table(RUNS[["a"]]), table(RUNS[["y", "z"]]), outputs=["y"], ignore=["y"])
    select_runs(table(RUNS[["a"]].assign(run=range(8))), table(RUNS.assign(run=range(8), a=1)))
    said = capsys.readouterr().err
    for words in (
        "--sheet has no",
        "--missing -999 leaves",
        'used: "b" and "z"',
        'used: "z"',
        "--ignore has no",
        "differ",
    ):
        assert words in said


def test_a_column_that_both_files_have_can_be_ignored():
    runs = select_runs(table(RUNS[["a", "b"]]), table(RUNS), ignore=["b,z"])
    assert (list(runs.x), list(runs.y)) == (["a"], ["y"])


def test_predict_names_what_it_does_not_use(capsys):
    torchshp.GPModel(RUNS[["a", "b"]], RUNS.y).save("m.shp")
    RUNS.assign(a=np.nextafter(RUNS.a, 2)).to_parquet("new.parquet")
    assert main(["predict", "m.shp", "new.parquet", "--noisy", "--separator", "tab", "--out", "out.npy"]) == 0
    said = capsys.readouterr().err
    for words in ('model: "y" and "z"', "--noisy has no effect", "--separator has no effect", "written as CSV"):
        assert words in said
    assert not pd.read_csv("out.npy").outside_range.any()
