"""Driving another program, from Python and with `torchshp run`."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from torchshp import GPModel, Real, Space, design
from torchshp.cli import main
from torchshp.design.external import logbook

AMPLIFIER = Path(__file__).parents[2] / "docs" / "tutorials" / "amplifier"
PROGRAM = """
import json, os, subprocess, sys, time
a, mode = $a, sys.argv[1]
open("$here/started", "a").write(f"{a}\\n")
if mode == "hang":
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"], start_new_session=True)
    open("$here/child", "w").write(str(child.pid))
while mode == "hang" or (mode == "wait" and not os.path.exists("$here/go")):
    time.sleep(0.02)
if a == 0.2:
    open("$here/go", "w")
print("y = 0", f"y = {(a - 0.3) ** 2:E}".replace("E", "D"), sep="\\n")
if mode == "crash":
    print("out of memory", file=sys.stderr)
    sys.exit(3)
if mode != "half":
    json.dump({"found": {"z": [7, 2 * a], "mode": mode}}, open("out.json", "w"))
open("curve.txt", "w").write(f"t v\\n0 {a}\\n1 {3 * a}\\n")
"""
SETTINGS = f"""
command = ['{sys.executable}', "-S", "sim.py", "$mode"]
templates = ["sim.py"]
timeout = 60
[outputs]
y = {{ pattern = '^y = (\\S+)' }}
z = {{ file = "out.json", key = "found.z.1" }}
v = {{ file = "curve.txt", column = "v" }}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sim.py").write_text(PROGRAM)
    Path("sim.toml").write_text(SETTINGS)


def simulator(old="", new=""):
    Path("sim.toml").write_text(SETTINGS.replace(old, new))
    return design.External.from_file("sim.toml")


def rows(*modes):
    return pd.DataFrame({"a": [k / 10 for k in range(len(modes))], "mode": modes})


def started():
    return sorted(map(float, Path("started").read_text().split())) if Path("started").exists() else []


def until(is_so):
    for _ in range(3000):
        if is_so():
            return
        time.sleep(0.02)
    raise TimeoutError


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_outputs_and_reasons_reach_the_table_and_no_run_is_made_twice():
    text = "a b; touch x $(id) 'q\""
    plan = rows("ok", text, "crash", "half")
    simulator().run(plan[:3], "runs.csv")
    runs = simulator().run(plan, "runs.csv")
    assert started() == [0, 0.1, 0.2, 0.3]
    assert runs.loc[1, ["y", "z", "v_1", "v_2"]].tolist() == pytest.approx([0.04, 0.2, 0.1, 0.3])
    assert pd.read_json("runs.runs/0002/out.json").found["mode"] == text
    assert runs.y.isna().tolist() == [False, False, True, False]
    assert runs.failure.tolist()[1:] == [
        "",
        "It ended with exit code 3. It said: out of memory",
        "No z: there is no file out.json.",
    ]


def test_a_time_out_ends_the_whole_tree():
    runs = simulator("60", "2").run(rows("ok", "hang"), "runs.csv")
    assert runs.failure[1] == "It met the timeout of 2 s."
    until(lambda: is_gone(int(Path("child").read_text())))


def test_a_free_worker_does_not_wait_for_the_slowest_run():
    """The first run cannot end until the third has begun."""
    assert simulator().run(rows("wait", "ok", "ok"), "runs.csv", jobs=2).failure.eq("").all()


def test_a_wrong_pattern_stops_the_study_and_its_runs_are_read_again_once_it_is_mended():
    with pytest.warns(UserWarning, match="matches nothing"), pytest.raises(ValueError, match="No run has given"):
        simulator("^y =", "^Y =").run(rows(*["ok"] * 5), "runs.csv")
    assert len(started()) == 3
    assert simulator().run(rows(*["ok"] * 5), "runs.csv").y.notna().all()
    assert len(started()) == 5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"$mode"', '"$mdoe"', r"has \$mdoe"),
        (', "$mode"', "", "no effect"),
        ('"$mode"', '"$mode$"', "plain dollar"),
        ("timeout", "time_out", "It has the keys"),
        ("60", "-1", "positive number"),
        ("(\\S+)", "\\S+", "0 groups"),
        ("(\\S+)", "(\\S+", "no regular expression"),
        ('["sim.py"]', '["../sim.py"]', "not inside"),
        ('["sim.py"]', '"sim.py"', "Give a list"),
        ("key =", "json =", "Give one of"),
        ("[outputs]", "[outputs", "not TOML"),
        (sys.executable, "no-such-solver", "not found"),
    ],
)
def test_wrong_settings_are_reported_before_any_run(old, new, words):
    with pytest.raises((ValueError, OSError), match=words):
        simulator(old, new).run(rows("ok"), "runs.csv")
    assert not started()


def test_a_full_disk_loses_no_run(monkeypatch):
    write = logbook.write_atomically

    def failing(path, content):
        if path.suffix == ".csv":
            raise OSError(28, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(logbook, "write_atomically", failing)
        simulator().run(rows("ok", "ok"), "runs.csv")
    assert len(simulator().run(rows("ok", "ok"), "runs.csv")) == len(started()) == 2


@pytest.mark.parametrize(("blow", "attempts"), [(signal.SIGKILL, [0, 0.1]), (signal.SIGINT, [0, 0.1, 0.1])])
def test_the_command_resumes_after_it_is_killed_and_refuses_a_twin(blow, attempts, capsys):
    """A run outlives a kill, and is stopped by an interrupt."""
    rows("ok", "wait").to_csv("design.csv", index=False)
    words = ["run", "sim.toml", "--design", "design.csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "torchshp.cli", *words], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    until(lambda: len(started()) == 2)
    assert main(words) == 1 and "Another command" in capsys.readouterr().err
    process.send_signal(blow)
    process.wait(60)
    Path("go").touch()
    assert main(words) == 0
    assert started() == attempts and pd.read_csv("runs.csv").y.notna().tolist() == [True, True]


def test_a_table_of_ones_own_keeps_its_cells_and_one_of_another_form_is_untouched():
    Path("runs.csv").write_text("note,a,mode,y\n007,0.10,ok,1.50\n")
    simulator().run(rows("ok", "ok"), "runs.csv")
    assert started() == [0] and ",0.10,ok,007,1.50," in Path("runs.csv").read_text()
    Path("other.csv").write_text("a;mode;y\n")
    with pytest.raises(ValueError, match="untouched"):
        simulator().run(rows("ok"), "other.csv")


def test_a_study_runs_on_dask_workers_and_in_the_loop():
    program, space = simulator('"$mode"', '"ok"'), Space({"a": Real(0, 1)})
    goal = design.Goal("y", subject_to="z >= 0.8")
    with LocalCluster(n_workers=2, processes=False, dashboard_address=None) as cluster, Client(cluster) as client:
        runs = program.study(space, 10, "runs.csv", criterion=goal, model=GPModel, jobs=2, executor=client)
    loop = design.AdaptiveDesign(program, space, initial=5, criterion=goal, model=GPModel)
    loop.run(9)
    assert len(runs) == 10
    assert [goal.best(runs)["a"], loop.best["a"]] == pytest.approx([0.4, 0.4], abs=0.01)


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed")
def test_the_command_drives_ngspice_and_fit_reads_its_table(capsys):
    shutil.copytree(AMPLIFIER, ".", dirs_exist_ok=True)
    Path("design.csv").write_text("w1,w6,w7,l,ib,cc,rz\n20,100,30,1,10,2,2\n")
    line = "run opamp.toml --design design.csv --bounds opamp_bounds.csv --budget 9 --jobs 2 --minimize power_mw"
    assert main([*line.split(), "--constraint", "gain_db>=75"]) == 0
    runs = pd.read_csv("runs.csv", index_col="run")
    assert runs.gain_db[1] == pytest.approx(84.494, abs=0.1)
    best = runs.power_mw[runs.gain_db >= 75].min()
    assert len(runs) == 9 and best < runs.power_mw[1] and f"The best power_mw is {best:.5g}" in capsys.readouterr().err
    assert main(["fit", "runs.csv", "--output", "gain_db", "--ignore", "ugf", "pm_deg", "power_mw", "--quick"]) == 0
    assert "of w1, w6, w7, l, ib, cc and rz ..." in capsys.readouterr().err
