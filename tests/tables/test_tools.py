"""Made-up rows in the layouts of simulators and optimisers."""

import numpy as np
import pandas as pd
import pytest

from torchshp.alerts import UserError
from torchshp.tables import times
from torchshp.tables.runs import select_runs

VALUES = [[0.5, -2.25, 1500.5], [0.25, 3.5, -7.125], [0.75, 1.5, 0.001], [0.125, 8.5, 2.5]]
BODY = "".join(f"{a},{b},{y}\n" for a, b, y in VALUES)
SETTINGS = "% Model:              fin.mph\n% Version:            COMSOL 6.2\n% Length unit:        m\n"


def numbers_of(table):
    return table.complete(list(table.columns)).tolist()


def trials(states=("COMPLETE",) * 4):
    frame = pd.DataFrame(VALUES, columns=["params_a", "params_b", "value"]).rename_axis("number").reset_index()
    start = pd.Series(pd.to_datetime(["2024-03-01 09:00:00.25"] * 2 + ["2024-03-02 10:30:00.50"] * 2))
    duration = pd.to_timedelta([9.5, 61, 90_000, 9.5], unit="s")
    return frame.assign(datetime_start=start, duration=duration, state=states)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_times_are_inputs_or_outputs_only_on_request(load, capsys, writer):
    table = load(getattr(trials(["COMPLETE", "PRUNED"] * 2), writer))
    assert list(select_runs(table, outputs=["value"]).x) == ["params_a", "params_b"]
    said = capsys.readouterr().err
    assert '"datetime_start", "duration" and "state", taken to label' in said and "a pruned trial" in said
    assert select_runs(table, outputs=["duration"]).y.duration.tolist() == [9.5, 61, 90_000, 9.5]
    assert select_runs(table, outputs=["value"], inputs=["duration"]).x.duration.tolist() == [9.5, 61, 90_000, 9.5]
    assert "in seconds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("0 days 00:01:02.5", 62.5),
        ("-1 days +23:59:59", -1),
        ("2 days, 1:00:00", 176_400),
        ("1-00:00:05", 86_405),
        ("100:00:00,5", 360_000.5),
        ("PT1H2M3.5S", 3723.5),
        ("2 days", 172_800),
    ],
)
def test_durations_are_read_in_seconds(load, cell, seconds):
    values = load(f"a;t\n1;{cell}\n2;NaT\n").values("t")
    np.testing.assert_array_equal(values, [seconds, np.nan])


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-01",
        "2024-03-01T09:00:00Z",
        "01.03.2024 09:00",
        "3/1/24 9:00 AM",
        "01-Mar-2024 09:00:00",
        "Fri Mar  1 09:00:00 2024",
    ],
)
def test_time_stamps_are_known(cell):
    assert times.is_stamp(cell)


def test_a_time_among_numbers_is_refused(load):
    with pytest.raises(UserError, match=r"line 3.*not a number"):
        load("a,t\n1,5\n2,00:00:07\n").values("t")


@pytest.mark.parametrize("start", ["#,", "# run,", "#run,"])
def test_a_commented_header_may_name_outputs_that_no_run_has(load, start):
    table = load(start + "a,b,y,cost,mass\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())))
    assert table.complete(["a", "b", "y"]).tolist() == VALUES
    assert list(select_runs(table, outputs=["y"]).x) == ["a", "b"]


@pytest.mark.parametrize(
    ("names", "width"),
    [
        (["gap (m)", "Surface heat flux, total (W)", "Peak stress (Pa)"], 20),
        (["gap (m)", "Surface heat flux (W)", "Peak stress (Pa)"], 21),
        (["gap (m)", "Surface heat flux (W)", "Peak stress (Pa)"], 22),
        (["gap", "Surface heat flux", "Peak stress"], 18),
        (["gap", "Surface heat flux", "Peak stress"], 17),
        (["gap_of_a_fin", "flux_of_a_wall", "stress"], 14),
        (["x", "T (K) @ t=0.5, p=1 ", "T (K) @ t=1, p=1"], 12),
    ],
)
def test_long_headings_of_fixed_width_may_touch(load, names, width):
    rows = [["% " + names[0], *names[1:]], *VALUES]
    table = load(SETTINGS + "".join("".join(f"{cell!s:<{width}}" for cell in row) + "\n" for row in rows))
    assert list(table.columns) == [name.strip() for name in names] and numbers_of(table) == VALUES


def test_headings_aligned_on_the_right_may_touch(load):
    rows = [["gap", "heat_flux_", "wall_shear"], *VALUES]
    table = load("".join("".join(f"{cell!s:>10}" for cell in row) + "\n" for row in rows))
    assert list(table.columns) == rows[0] and numbers_of(table) == VALUES


@pytest.mark.parametrize("above", [SETTINGS, "% Results of the second batch of runs\n"])
def test_neither_a_setting_nor_a_sentence_is_cut_into_a_header(load, above):
    table = load(above + "".join(f"{a:<9}{b:<9}{y}\n" for a, b, y in VALUES))
    assert not table.has_header


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("# Time   forces(p v)", "{} \t(({} {}) (7 8))", "Time forces_p_1 forces_p_2 forces_v_1 forces_v_2"),
        ("# Time \t(fx fy)\t(mx my)", "{}\t({} {})\t(7 8)", "Time fx fy mx my"),
        ("# Time f(p v)", "{}\t(({} {}) (7 8))\t", "Time f_p_1 f_p_2 f_v_1 f_v_2"),
        ("# Time f m", "{}  ({} {}) (7 8)", "Time f_1 f_2 m_1 m_2"),
        ("t,f,m", '{},"[{}, {}]",[7. 8.]', "t f_1 f_2 m_1 m_2"),
        ("t,f", "{},({},{},7,8)", "t f_1 f_2 f_3 f_4"),
        ("# Probe 0 (0 0 1)", "{} ( {} {} 7 8 )", "column1 column2 column3 column4 column5"),
    ],
)
def test_each_component_of_a_vector_is_a_column(load, header, row, names):
    table = load("\n".join(["# CofR : (0 0 0)", header, *(row.format(*run) for run in VALUES)]))
    assert list(table.columns) == names.split() and numbers_of(table) == [[*run, 7, 8] for run in VALUES]


def test_tuples_that_are_levels_stay_whole(load):
    assert load('layers,y\n"(64, 32)",1.5\n"(8, 8)",2.5\n').columns["layers"] == ["(64, 32)", "(8, 8)"]


@pytest.mark.parametrize("end", ["", ";;"])
@pytest.mark.parametrize("text", ["a,b,y\n" + BODY, 'a,"b","y"\n' + BODY, ("a b y\n" + BODY).replace(",", " ")])
def test_lines_may_be_quoted_whole(load, text, end):
    table = load("".join('"' + line.replace('"', '""') + f'"{end}\n' for line in text.splitlines()))
    assert table.complete(["a", "b", "y"]).tolist() == VALUES


def test_one_column_of_quoted_numbers_stays_one(load):
    assert numbers_of(load('"y"\n"1,5"\n"2,25"\n')) == [[1.5], [2.25]]


def test_a_header_may_be_names_and_then_years(load):
    assert load("a,2030,2050\n" + BODY).complete(["a", "2030", "2050"]).tolist() == VALUES
    labelled = "".join(f"{label},{row}\n" for label, row in zip("pqrs", BODY.split(), strict=True))
    assert load("scenario,2030,2040,2050\n" + labelled).complete(["2030", "2040", "2050"]).tolist() == VALUES
    assert load("scenario,2030,2050,2100\n" + labelled).complete(["2030", "2050", "2100"]).tolist() == VALUES
    assert len(load("crashed,1,2\n" + BODY, missing=("crashed",))) == len(load("run1,1,2,3\n" + labelled)) == 5


@pytest.mark.parametrize("change", [lambda a: np.nextafter(a, 9), lambda a: a.astype("f4").astype("f8")])
def test_two_files_may_round_their_inputs_differently(load, change):
    a = np.random.default_rng(0).random(6)
    inputs = load(pd.DataFrame({"a": a}).to_csv(index=False))
    runs = select_runs(inputs, load(pd.DataFrame({"a": change(a), "y": 2 * a}).to_csv(index=False)))
    assert runs.x.a.tolist() == a.tolist() and runs.y.y.tolist() == (2 * a).tolist()


def test_close_inputs_in_another_order_are_not_taken_for_rounding(load):
    a = 1e9 + np.array([0.5, 3.5, 1.5, 2.5])
    with pytest.raises(UserError, match="they differ"):
        select_runs(*(load(pd.DataFrame(c).to_csv(index=False)) for c in ({"a": a}, {"a": a[::-1], "y": a})))


def test_a_column_that_varies_in_its_last_bit_is_fixed(load):
    frame = pd.DataFrame(VALUES, columns=["a", "b", "y"]).assign(b=[0.3, 0.1 + 0.2] * 2)
    assert select_runs(load(frame.to_csv(index=False)), outputs=["y"]).fixed == {"b": 0.3}


def test_a_comment_that_withdraws_results_is_quoted(load, capsys):
    assert len(load("a,b,y\n" + BODY + "#\n# Saved\n# The mesh changed and invalidated the results.\n" + BODY)) == 8
    assert "line 8: a comment says 'The mesh changed and invalidated" in capsys.readouterr().err
