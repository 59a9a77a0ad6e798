"""Programs, pickles and state dicts of each release go on working. The fixtures are never made again."""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

from tests.released import interface
from tests.released.kinds import KEPT, KINDS, LATER_KINDS, RESULTS, loop, points_for
from tests.test_docs import ROOT, examples, run_command, run_example, write_tables

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
MANUAL = runpy.run_path(str(FIXTURES / "manual.py"))["PAGES"]


def recorded(name, version="format-1"):
    return json.loads((FIXTURES.with_name(version) / name).read_text("utf-8"))


def assert_predicts(model, expected):
    prediction = model.predict(points_for(model))
    found = torch.stack([prediction.mean, prediction.std])
    torch.testing.assert_close(found, torch.tensor(expected, dtype=torch.float64), rtol=1e-4, atol=1e-7)


def accepts_the_same_calls(old, new):
    """Old parameters keep their place, their kind and any default, and new ones are optional."""
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [entry for entry in old if entry[1].startswith("POSITIONAL")]
    added = [entry for entry in new if entry not in old]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(positional)] == positional and all(entry in new for entry in old) and optional


@pytest.mark.parametrize("version", ["format-1", "format-3", "format-4", "format-5"])
def test_every_released_name_takes_the_same_calls(version):
    old, new = recorded("names.json", version), interface.python_names()
    assert sorted(set(old) - set(new)) == []
    if version == "format-1":
        del old["torchshp.GPModel.set_train_data"]  # No call of it worked: it took any arguments, and raised an error.
    assert [name for name in old if old[name] and not accepts_the_same_calls(old[name], new[name] or [])] == []


@pytest.mark.parametrize("version", ["format-1", "format-3", "format-4", "format-5"])
def test_every_released_flag_takes_the_same_choices(version):
    new = interface.command_flags()
    for command, flags in recorded("flags.json", version).items():
        for flag, choices in flags.items():
            assert set(choices) <= set(new[command][flag])


@pytest.mark.parametrize("page", MANUAL)
def test_the_released_manual_runs(page, tmp_path, monkeypatch):
    def command(words):
        assert run_command(words) == 0, words

    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    write_tables()
    MANUAL[page](command)
    pyplot.close("all")


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_pickle_opens_whole(kind):
    expected = recorded("pickled.json")[kind]
    model = pickle.loads((FIXTURES / f"{kind}.pickle").read_bytes())
    assert model.metadata == {"kind": kind}
    assert_predicts(model, expected["moments"])
    assert_predicts(pickle.loads(pickle.dumps(model)), expected["moments"])
    assert_predicts(
        model.condition([[0.4, 0.6]], [6.5], noise=0.01 if kind == "noise" else None), expected["conditioned"]
    )
    assert model.fit(warm_start=True).converged.all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_state_dict_loads_strictly(kind):
    expected = recorded("pickled.json")[kind]
    model = KINDS[kind]()
    model.load_state_dict(torch.load(FIXTURES / f"{kind}.state.pt"))
    assert_predicts(model, expected["moments"])
    assert [name for name, _ in model.named_parameters()] == expected["parameters"]
    assert set(expected["state"]) <= set(model.state_dict())


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_pickle_of_a_result_opens_whole(name):
    read = RESULTS[name][2]
    found = read(pickle.loads((FIXTURES / f"{name}.pickle").read_bytes()))
    expected = torch.tensor(recorded("results.json")[name], dtype=torch.float64)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("version", "kind"), [(version, kind) for version in LATER_KINDS for kind in LATER_KINDS[version]]
)
def test_a_later_releases_pickle_and_state_dict_open_whole(version, kind):
    folder = FIXTURES.with_name(version)
    expected = json.loads((folder / "expected.json").read_text())["models"][f"{kind}.shp"]
    assert_predicts(pickle.loads((folder / f"{kind}.pickle").read_bytes()), expected)
    model = LATER_KINDS[version][kind]()
    model.load_state_dict(torch.load(folder / f"{kind}.state.pt"))
    assert_predicts(model, expected)


def has_changed(page, released):
    """A page that still begins with its released examples runs them in the tests of the manual."""
    present = examples(ROOT / page) if (ROOT / page).exists() else []
    return [each.lstrip("\n") if isinstance(each, str) else each for each in present][: len(released)] != released


LATER_MANUAL = {page: each for page, each in recorded("manual.json", "format-3").items() if has_changed(page, each)}


@pytest.mark.parametrize("page", LATER_MANUAL)
def test_the_later_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    write_tables()
    namespace = {"__name__": "__main__"}
    for example in LATER_MANUAL[page]:
        run_example(example, page, namespace)
    pyplot.close("all")


@pytest.mark.parametrize("name", KEPT)
def test_a_later_releases_pickle_of_a_result_opens_whole(name):
    found = KEPT[name](pickle.loads((FIXTURES.with_name("format-3") / f"{name}.pickle").read_bytes()))
    expected = torch.tensor(recorded("kept.json", "format-3")[name], dtype=torch.float64)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-7)


def test_a_released_file_of_a_loop_is_resumed(tmp_path):
    path = shutil.copy(FIXTURES.with_name("format-3") / "loop.npz", tmp_path)
    with pytest.warns(UserWarning, match="does not name its levels"):
        resumed = loop(path)
    assert {"x": resumed.x.tolist(), "y": resumed.y.nan_to_num(-1).tolist()} == recorded("kept.json", "format-3")[
        "loop.npz"
    ]
    assert list(resumed.failures) == [(1,)]
    assert resumed.run(11).x[:10].equal(loop(path).x[:10])


@pytest.mark.parametrize("name", ["curve-calibration", "joint-calibration"])
def test_a_released_pickle_of_a_calibration_predicts_as_it_did(name):
    kept = pickle.loads((FIXTURES.with_name("format-4") / f"{name}.pickle").read_bytes())
    expected = torch.tensor(recorded("kept.json", "format-4")[name], dtype=torch.float64)
    torch.testing.assert_close(kept.predict([[0.4]]).value, expected, rtol=1e-3, atol=1e-3)
