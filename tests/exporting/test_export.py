"""Exports, run by a C compiler, Fortran, ONNX Runtime and FMPy, against `predict`."""

import ctypes
import json
import pickle
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fmpy
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from fmpy.validation import validate_fmu

import torchshp
from tests.released.kinds import KINDS, LATER_KINDS, points_for
from torchshp.cli import main
from torchshp.exporting.tracing import UntraceableError, trace

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="There is no C compiler on PATH.")
FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = dict.fromkeys(KINDS, "format-1") | {kind: folder for folder, kinds in LATER_KINDS.items() for kind in kinds}
HOSTILE = '*/ "a\\b" ??/ <c&d> $é'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def model():
    x = pd.DataFrame(np.random.default_rng(0).random((14, 2)), columns=["width", HOSTILE])
    fitted = torchshp.SHPModel(x, {"lift": np.exp(3 * x.width), "outside": x.sum(axis=1) ** 2}, transform="log")
    fitted.fit()
    return fitted


class Compiled:
    def __init__(self, outputs):
        flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, "m.c", "-lm", "-o", "m.so"], check=True)
        self.library, self.outputs = ctypes.CDLL(str(Path("m.so").absolute())), outputs

    def __call__(self, point):
        x, found = np.array(point, float), np.zeros((2, self.outputs))
        return self.library.m_predict(*(each.ctypes for each in (x, found[0], found[1]))), found


def expected(model, point):
    prediction = model.predict([list(point)])
    return np.stack([prediction.mean.numpy().ravel(), prediction.std.numpy().ravel()])


@pytest.mark.parametrize("kind", sorted(set(SAVED) - {"vecchia", "calibrated"}))
def test_c_agrees_for_every_kind_of_model(kind):
    model = pickle.loads((FIXTURES / SAVED[kind] / f"{kind}.pickle").read_bytes())
    torchshp.export(model, "m.c")
    compiled = Compiled(expected(model, points_for(model)[0]).shape[1])
    for point in points_for(model):
        mean, std = expected(model, point)
        assert (np.abs(compiled(point)[1] - [mean, std]) <= 1e-3 * std + 1e-7).all()
    assert compiled.library.m_self_test() == 0


def test_c_flags_points_keeps_names_and_serves_threads(model):
    assert [each.name for each in torchshp.export(model, "m.c").files] == ["m.c", "m.h"]
    compiled = Compiled(2)
    assert [compiled(point)[0] for point in ([0.5, 0.5], [0.5, 1.2], [np.nan, 0.5])] == [0, 1, -1]
    assert (ctypes.c_char_p * 2).in_dll(compiled.library, "m_input_names")[1].decode() == HOSTILE
    points = np.random.default_rng(1).random((200, 2))
    with ThreadPoolExecutor(4) as pool:
        together = [found for _, found in pool.map(compiled, points)]
    np.testing.assert_array_equal(together, [compiled(point)[1] for point in points])
    Path("main.c").write_text('#include "m.h"\nint main(void) { return m_self_test() + M_INPUTS; }\n')
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "main.c", "m.c", "-lm", "-o", "main"], check=True)
    assert subprocess.run("./main", check=False).returncode == 2


@pytest.mark.skipif(shutil.which("gfortran") is None, reason="There is no gfortran on PATH.")
def test_the_manuals_fortran(model):
    manual = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    Path("main.f90").write_text(manual.split("```fortran\n")[1].split("```")[0])
    one = model.select("lift")
    torchshp.export(one, "model.c")
    subprocess.run(["cc", "-c", "model.c"], check=True)
    subprocess.run(["gfortran", "main.f90", "model.o", "-o", "main"], check=True)
    found = list(map(float, subprocess.check_output("./main").split()))
    assert found == pytest.approx([*expected(one, [0.3, 0.7]).ravel(), 0], rel=1e-5)


def test_onnx_says_what_it_holds(model):
    torchshp.export(model, "m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")
    notes = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert notes["outputs"] == ["lift", "outside"] and notes["inputs"][1]["name"] == HOSTILE
    mean, std = session.run(["mean", "std"], {"x": np.array(notes["test_points"]["x"][:3])})
    np.testing.assert_allclose(mean, notes["test_points"]["mean"][:3], rtol=1e-6)
    np.testing.assert_allclose([mean[0], std[0]], expected(model, notes["test_points"]["x"][0]), rtol=1e-3)
    assert b"site-packages" not in Path("m.onnx").read_bytes()


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_an_fmu_runs(model, interface):
    torchshp.export(model, "2 parts.fmu")
    assert validate_fmu("2 parts.fmu") == []
    start = {"width": 0.4, HOSTILE: 1.1}
    last = fmpy.simulate_fmu("2 parts.fmu", fmi_type=interface, solver="Euler", start_values=start, stop_time=0.01)[-1]
    assert list(last)[1:] == pytest.approx([*expected(model, start.values()).ravel(), True], rel=1e-5)


def test_the_command_reports_a_compact_form_and_keeps_a_header_of_ones_own(model, capsys):
    model.save("m.shp")
    Path("m.h").write_text("int mine;")
    assert main(["export", "m.shp", "--out", "m.c"]) == 0
    size = Path("m.c").stat().st_size
    assert main(["export", "m.shp", "--out", "m.c", "--draws", "2"]) == 0
    assert Path("m.c").stat().st_size < size / 2 and "standard deviations from the full" in capsys.readouterr().err
    assert [each.read_text() for each in Path().glob("m.?.?")] == ["int mine;"]
    assert torchshp.export(model, "m.c").distance < 1e-3 < torchshp.export(model, "m.c", num_draws=2).distance
    assert main(["export", "m.shp", "--out", "m.txt"]) == 1 and ".onnx, .c, .fmu" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda x: x if x.sum() > 0 else -x, "depends on the point"), (lambda x: x.round(decimals=1), "no translation")],
)
def test_what_cannot_be_translated_is_refused(function, words):
    with pytest.raises(UntraceableError, match=words):
        trace(function, torch.ones(2, dtype=torch.float64))
