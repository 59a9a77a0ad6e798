import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchshp.alerts import UserError
from torchshp.cli.writing import write_table
from torchshp.tables import numbers
from torchshp.tables.format import Format
from torchshp.tables.runs import select_runs
from torchshp.tables.table import read_table

CLEAN = "a,b,y\n0.5,-2.25,1500.5\n0.25,3.5,-7.125\n0.75,1.5,0.001\n0.125,8,2.5\n"
VALUES = [[0.5, -2.25, 1500.5], [0.25, 3.5, -7.125], [0.75, 1.5, 0.001], [0.125, 8, 2.5]]
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "y"])
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",", " ")


def saved_by_numpy(**options):
    text = io.StringIO()
    np.savetxt(text, VALUES, **options)
    return text.getvalue()


def with_row_names(header, separator):
    rows = [
        f'"{i}"{separator}' + row.replace(",", separator) for i, row in zip([3, 40, 7, 9], BODY.split(), strict=True)
    ]
    return "\r\n".join([header, *rows])


FORMS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": SPACED,
    "aligned": FRAME.to_string(index=False),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": GERMAN.replace("1500", "1.500"),
    "declared separator": "sep=;\n" + GERMAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "old mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "title": "Runs of 3 May, second batch\n\n" + CLEAN,
    "padded title": "Runs;;\n;;\n" + GERMAN,
    "title over spaces": "Results of the second batch of runs\n" + SPACED,
    "settings": "solver,v2\nsteps,100\n" + CLEAN,
    "comments": '# mesh 3, the 5" pipe\n% more\n' + CLEAN.replace("\n0.75", "\n# 0.1,0.2,0.3\n0.75"),
    "units": "a,b,y\n[m],[-],[K]\n" + BODY,
    "title over NumPy's header": "Results of the second batch\n" + saved_by_numpy(header="a b y"),
    "counts over the header": "4 3\n" + SPACED,
    "first run failed altogether": "a,b,y\nNaN,NaN,NaN\n" + BODY,
    "numpy": saved_by_numpy(header="a b y"),
    "R's table": with_row_names('"a" "b" "y"', " "),
    "R's csv": with_row_names('"","a","b","y"', ","),
    "pandas' index": FRAME.to_csv(),
    "pandas' index twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": "a,b,y\n" + BODY.replace("\n", ",\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "Fortran": "  a  b  y\n" + saved_by_numpy(fmt="%14.6E").replace("E", "D"),
    "typeset minus": CLEAN.replace("-", "−"),
    "joined files": CLEAN.replace("\n0.75", "\na,b,y\n0.75"),
    "markdown": "|a|b|y|\n|---|---|---|\n" + "".join(f"|{row.replace(',', '|')}|\n" for row in BODY.split()),
    "totals": "case,a,b,y\n" + "".join(f"r{i},{row}\n" for i, row in enumerate(BODY.split())) + "Mean,1,2,3\n",
    "closing remark": CLEAN + "End of output\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **form):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(str(tmp_path / "t"), Format(**form))

    return read


def as_frame(table):
    runs = select_runs(table, outputs=["y"])
    return pd.concat([runs.x, runs.y], axis=1).reset_index(drop=True)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    pd.testing.assert_frame_equal(as_frame(read(FORMS[form])), FRAME, check_exact=True)


@pytest.mark.parametrize("text", [BODY, saved_by_numpy(), "A title\n" + BODY, GERMAN.partition("\n")[2]])
def test_a_file_with_no_header_loses_no_run(read, text):
    table = read(text)
    assert list(table.columns) == ["column1", "column2", "column3"]
    assert table.complete(table.find(["1,2", "column3"])).tolist() == VALUES


@pytest.mark.parametrize("gap, names", [("   ", ["wall heat", "flow rate", "y"]), (" ", ["T [K]", "p (Pa)", "y"])])
def test_names_keep_their_spaces_where_that_fits_the_numbers(read, gap, names):
    assert read(gap.join(names) + "\n" + BODY.replace(",", gap)).complete(names).tolist() == VALUES


def test_the_numbers_with_which_pandas_heads_columns_are_not_a_run(read):
    table = read(pd.DataFrame(VALUES).to_csv(index=False))
    assert table.complete(["0", "1", "2"]).tolist() == VALUES


@pytest.mark.parametrize("text", ["y\n1,5\n2,25\n", "y\n1.5\n2.25\n", "peak y\n1.5\n2.25"])
def test_one_column_stays_one(read, text):
    table = read(text)
    assert table.complete(list(table.columns)).tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Länge µm", "cp1252"), ("Größe °C", "cp1252"), ("температура стенки", "cp1251")]
)
def test_a_guessed_code_page_is_reported(read, capsys, name, encoding):
    assert next(iter(read((name + CLEAN[1:]).encode(encoding)).columns)) == name
    assert f"read as {encoding}" in capsys.readouterr().err


def test_options_settle_what_is_ambiguous(read):
    assert "温度" in read(("温度" + CLEAN[1:]).encode("shift_jis"), encoding="shift_jis").columns
    assert read("a;y\n1,234;5\n2,500;6\n", decimal=",").values("a").tolist() == [1.234, 2.5]
    assert read("a;y\n1,234;5\n2,500;6\n", decimal=".").values("a").tolist() == [1234, 2500]
    pd.testing.assert_frame_equal(as_frame(read("a,b,y\nm,s,K\n" + BODY, header_line=1)), FRAME)


def test_a_workbook_reads_as_the_clean_file(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = "Notes"
    sheet = book.create_sheet("runs")
    for row in [["Second batch"], [], [None, "a", "b", "y"], *([None, a, str(b), y] for a, b, y in VALUES)]:
        sheet.append(row)
    book.save(content)
    table = read(content.getvalue())
    pd.testing.assert_frame_equal(as_frame(table), FRAME, check_exact=True)
    assert table.lines.tolist() == [4, 5, 6, 7]
    with pytest.raises(UserError, match='no sheet "other"'):
        read(content.getvalue(), sheet="other")


def test_numbers_are_rounded_correctly():
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    assert (numbers.parse([repr(value) for value in values.tolist()], ".") == values).all()
    assert numbers.parse(["0.1234-100", "1.d3", "+.5"], ".").tolist() == [0.1234e-100, 1000, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.5", "3.5x"), "line 3, column \"b\": '3.5x' is not a number"),
        (CLEAN.replace("-2.25", "abc"), "line 2, column \"b\": 'abc' is not a number"),
        ("# note\n\n" + CLEAN.replace("0.001", "crashed"), "line 6, column \"y\": 'crashed'"),
        (CLEAN.replace("3.5", ""), 'line 3, column "b": the value is missing'),
        (GERMAN.replace("3,5", "3.500"), "line 3.*has a point, but the file's decimal mark is a comma"),
        ("a;y\n1,234;5\n2,500;6\n", "line 2.*--decimal"),
        (CLEAN.replace("3.5", "3,5"), "line 3 has 4 cells, but the header on line 1 has 3"),
        ("wall heat b y\n" + BODY.replace(",", " "), "line 2 has 3 cells, but the header on line 1 has 4"),
        ("a,b,y\nm,s,K\n" + BODY, "line 1 and line 2 could each be the header"),
        (CLEAN.replace("a,b", "a,a"), 'two columns named "a"'),
        (CLEAN.replace("3.5", '"3.5'), "line 3: a quote is not closed"),
        (CLEAN.replace("y", "yy"), 'no column "y".*Did you mean "yy"'),
        ("a,b,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\x02\x03", "not a table"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        pytest.param("1," * 21_001, "limit is 21,000", id="wide"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(UserError, match=message):
        as_frame(read(content))


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_names_stay_text_in_a_spreadsheet_and_read_back(tmp_path, name):
    frame, path = FRAME.set_axis(["=1+1", "-dp/dx", "µ, wall"], axis=1), tmp_path / name
    write_table(frame, str(path))
    if name.endswith("xlsx"):
        assert [cell.data_type for cell in openpyxl.load_workbook(path).active[1]] == ["s"] * 3
    else:
        assert path.read_text("utf-8-sig").startswith("'=1+1,'-dp/dx,")
    assert read_table(str(path), Format()).complete(list(frame.columns)).tolist() == VALUES


@pytest.mark.parametrize("separator", ["\t", ";", "|", ",", " | "])
@pytest.mark.parametrize("label", ["DP {}", "{} May 2024", "mesh {} level 12", "wing {}.5 0.25"])
@pytest.mark.parametrize("header", [[], [["Design point", "a", "b", "y"]]])
def test_the_spaces_inside_labels_are_no_separators(read, separator, label, header):
    rows = [*header, *([label.format(i + 1), *map(str, row)] for i, row in enumerate(VALUES))]
    table = read("\n".join(map(separator.join, rows)))
    assert len(table.columns) == 4
    assert table.complete(table.find(["2,3,4"])).tolist() == VALUES


def test_extremes_at_the_end_are_totals_beside_a_mean_and_are_otherwise_pointed_out(read, capsys):
    extremes = "Min,0,1,2\nMax,1,2,3\n"
    assert len(read(FORMS["totals"] + "Std Dev,1,1,1\n" + extremes)) == 4
    assert len(read(FORMS["totals"].replace("Mean,1,2,3\n", extremes))) == 6
    assert "(lines 6 and 7) is read as a run" in capsys.readouterr().err


def test_tabs_and_spaces_may_both_part_numbers(read):
    table = read("".join(f"{a} {b}\t{y}\n" for a, b, y in VALUES))
    assert table.complete(list(table.columns)).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (FORMS["title"], "line 1,"),
        (FORMS["settings"], "lines 1 and 2,"),
        (FORMS["units"], "line 2,"),
        ("# 0.1,0.2,0.3\n" + BODY, "line 1,"),
        (CLEAN, None),
        (FORMS["numpy"], None),
    ],
)
def test_a_line_above_the_data_is_not_passed_over_in_silence(read, capsys, text, lines):
    assert len(read(text)) == 4
    said = capsys.readouterr().err
    assert f"skipped {lines}" in said if lines else said == ""


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(UserError, match="over the limit of 200 MB"):
        read_table(str(tmp_path / "large.csv"), Format())
