"""Workbooks, Parquet, NumPy's files and MATLAB's."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from torchshp.alerts import UserError
from torchshp.cli.writing import write_table
from torchshp.tables.runs import select_runs

X = np.array([[1.125, 0.1], [2.375, 1e-9], [3.0, -4.5], [7.625, 1 / 4]])
Y = np.array([1.5, 2.125, 0.75, 9.0])
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})
VECTORS = {name: column.to_numpy() for name, column in FRAME.items()}
FILES = {
    "cells.xlsx": (lambda path: FRAME.to_excel(path, index=False), "a b y"),
    "lines.xlsx": (
        lambda path: pd.Series(FRAME.to_csv(index=False, sep=";", decimal=",").split()).to_excel(
            path, index=False, header=False
        ),
        "a b y",
    ),
    "plain.parquet": (FRAME.to_parquet, "a b y"),
    "index.parquet": (FRAME.set_index("a").to_parquet, "a b y"),
    "lists.parquet": (pd.DataFrame({"X": list(X), "y": Y}).to_parquet, "X_1 X_2 y"),
    "matrix.npy": (lambda path: np.save(path, FRAME.to_numpy()), "column1 column2 column3"),
    "records.npy": (lambda path: np.save(path, FRAME.to_records(index=False)), "a b y"),
    "vectors.npz": (lambda path: np.savez_compressed(path, **VECTORS), "a b y"),
    "matrix.npz": (lambda path: np.savez(path, X=X, y=Y[:, None], lower=X[0], upper=X[1], seed=3), "X_1 X_2 y"),
    "vectors.mat": (lambda path: savemat(path, VECTORS), "a b y"),
    "matrix.mat": (lambda path: savemat(path, {"X": X, "y": Y, "note": "fine"}, do_compression=True), "X_1 X_2 y"),
    "struct.mat": (lambda path: savemat(path, {"runs": VECTORS}), "a b y"),
    "structs.mat": (lambda path: savemat(path, {"runs": FRAME.to_records(index=False)}), "a b y"),
    "old.mat": (lambda path: savemat(path, VECTORS, format="4"), "a b y"),
}


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("name", FILES)
def test_stored_numbers_are_read_as_they_are(load, name, decimal):
    write, names = FILES[name]
    table = load(write, name, decimal=decimal)
    assert list(table.columns) == names.split()
    assert table.complete(names.split()).tolist() == FRAME.to_numpy().tolist()


def test_the_decimal_mark_is_for_a_workbooks_text(load):
    frame = pd.DataFrame({"a": [1.125, "2,375", "1.000,5"]})
    assert load(frame.to_excel, "t.xlsx", decimal=",").values("a").tolist() == [1.125, 2.375, 1000.5]


def test_gaps_and_levels_keep_their_meaning(load):
    frame = FRAME.assign(y=pd.array([1, None, 3, 4], "Int64"), c=pd.Categorical(["tin", "oak", "oak", "tin"]))
    runs = select_runs(load(frame.to_parquet), outputs=["y"])
    assert runs.y.y.to_dict() == {1: 1, 3: 3, 4: 4} and list(runs.x.c.cat.categories) == ["oak", "tin"]


def test_a_null_among_text_is_an_empty_cell(load):
    assert load(pd.DataFrame({"kind": [None, "log"]}).to_parquet).columns["kind"] == ["", "log"]


def test_numpys_durations_are_read_in_seconds(load):
    table = load(lambda path: np.savez(path, t=np.array([1_500_000_000, "NaT"], "m8[ns]")), "t.npz")
    np.testing.assert_array_equal(table.values("t"), [1.5, np.nan])


def test_a_matrix_is_named_whole_and_variables_can_be_chosen(load, capsys):
    def write(path):
        np.savez(path, X=X, Y=2 * X, X_test=X[:3], Y_test=X[:3])

    runs = select_runs(load(write, "t.npz"), outputs=["Y"])
    assert (runs.x.to_numpy() == X).all() and (runs.y.to_numpy() == 2 * X).all()
    assert 'and not "X_test" and "Y_test"' in capsys.readouterr().err
    assert len(load(write, "t.npz", sheet="X_test,Y_test")) == 3
    with pytest.raises(UserError, match='no variable "Z"'):
        load(write, "t.npz", sheet="Z")


class Witness:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def test_nothing_is_unpickled(load, capsys):
    objects = np.array([Witness()] * 4)
    with pytest.raises(UserError, match="never loaded"):
        load(lambda path: np.save(path, objects), "t.npy")
    assert list(load(lambda path: np.savez(path, o=objects, **VECTORS), "t.npz").columns) == ["a", "b", "y"]
    assert '"o" is not read' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512, b"\0")), "save -v7"),
        (lambda path: path.write_bytes(b"PAR1\0cut short"), "cannot be read"),
        (lambda path: path.write_bytes(b"\x93NUMPY\x01"), "cannot be read"),
        (lambda path: np.save(path, np.ones((4, 3, 2))), "one or two axes"),
    ],
)
def test_a_file_that_holds_no_table_is_refused(load, write, message):
    with pytest.raises(UserError, match=message):
        load(write, "t.npy")


def test_formulas_with_no_saved_value_are_pointed_out(load, capsys):
    book = openpyxl.Workbook()
    for row in [["a", "y"], [1, 2], [2, "=2*A3"], [3, 6]]:
        book.active.append(row)
    np.testing.assert_array_equal(load(book.save, "t.xlsx").values("y"), [2, np.nan, 6])
    assert "no saved value is read as an empty cell (B3)" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(1, 16_385), (1_048_576, 1)])
def test_a_result_that_no_sheet_holds_is_refused(tmp_path, shape):
    with pytest.raises(UserError, match=r"a sheet holds.*\.csv or \.parquet"):
        write_table(pd.DataFrame(np.zeros(shape)), str(tmp_path / "out.xlsx"))
    assert not list(tmp_path.iterdir())


def test_parquet_is_written_with_its_types(tmp_path):
    write_table(FRAME.assign(run=["1", "2", "3", "4"], job=["01", "2", "3", "=4"]), str(tmp_path / "out.parquet"))
    expected = FRAME.assign(run=[1, 2, 3, 4], job=["01", "2", "3", "=4"])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), expected, check_exact=True)
