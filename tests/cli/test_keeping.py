from pathlib import Path

import pandas as pd
import pytest

from torchshp.cli.writing import write_table

NEW = pd.DataFrame({"a": [0.5, 0.25], "b": [1.5, 2.5]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        b"a,b,y\n1,2,3\n",
        "a;b;y\n1,5;2;3\n".encode("utf-16"),
        b"a,b\n1,2,3\n",
        b"a,b,\n1,2,3\n",
        b"a,b,b\n1,2,3\n",
        b"1,2\n3,4\n",
        b"a,b\n1,2\n# gave 7.5\n",
        b'a,b\n"1,2\n3,4\n',
        b"PK\x03\x04 cut short",
        b"\x89PNG\0\0\x01",
    ],
)
def test_a_file_with_anything_else_is_kept_under_a_free_name(capsys, content):
    Path("runs.csv").write_bytes(content)
    Path("runs.1.csv").write_text("taken")
    write_table(NEW, "runs.csv")
    assert Path("runs.2.csv").read_bytes() == content
    assert Path("runs.1.csv").read_text() == "taken"
    assert pd.read_csv("runs.csv").equals(NEW)
    assert "kept as runs.2.csv" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_a_file_with_no_other_column_is_replaced_without_a_word(capsys, name):
    Path(name).touch()
    for frame in (NEW[["b"]], NEW, NEW.assign(**{"-µ": 1.0})):
        write_table(frame, name)
    write_table(frame, name)
    assert [path.name for path in Path().iterdir()] == [name]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("sheets", [[NEW.assign(y="=A2*2")], [NEW, NEW]])
def test_a_workbook_with_another_column_or_sheet_is_kept(sheets):
    with pd.ExcelWriter("runs.xlsx") as writer:
        for number, frame in enumerate(sheets):
            frame.to_excel(writer, sheet_name=f"s{number}", index=False)
    before = Path("runs.xlsx").read_bytes()
    write_table(NEW, "runs.xlsx")
    assert Path("runs.1.xlsx").read_bytes() == before
    assert pd.read_excel("runs.xlsx").equals(NEW)
