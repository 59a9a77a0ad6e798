from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

from torchshp import GPModel, SHPModel, design, validation
from torchshp.problems import Problem, currin, sine_ramp, sir
from torchshp.studies import paired_ratios, run_study, summarise_ratios, taylor_baseline
from torchshp.studies.fingerprint import fingerprint

MODELS = {"smooth": partial(GPModel, kernel="gaussian"), "rough": partial(GPModel, kernel="matern12")}
SMALL = {"problems": currin, "models": MODELS, "sizes": 8, "replicates": 4, "batch_size": 2, "test": 16}


def test_each_row_is_the_score_of_a_separate_fit():
    designs = {"sobol": design.sobol, "hypercube": design.latin_hypercube}
    test = design.sobol(20, currin.bounds, seed=9)
    table = run_study(currin, MODELS, [12, 8], designs=designs, replicates=3, batch_size=2, test=test, seed=4)
    keys = pd.MultiIndex.from_product([["currin"], designs, [12, 8], MODELS, range(3)])
    assert list(table.iloc[:, :5].itertuples(index=False)) == list(keys)
    for row in table.iloc[::5].itertuples():
        x = designs[row.design](row.size, currin.bounds, batch_shape=3, seed=4)[row.replicate]
        (model := MODELS[row.model](x, currin(x), bounds=currin.bounds)).fit()
        for name, value in vars(validation.score(model.predict(test), currin(test))).items():
            assert getattr(row, name) == pytest.approx(float(value), rel=1e-3)


def test_the_test_points_are_not_a_sobol_designs_runs():
    table = run_study([currin, sine_ramp], {"GP": MODELS["rough"]}, 16, designs={"s": design.sobol}, test=16)
    assert table["problem"].unique().tolist() == ["currin", "sine_ramp"] and table["rmse"].min() > 0.01


def test_ratios_pair_the_replicates_in_any_order():
    table = pd.DataFrame({"model": list("abba"), "replicate": [0, 1, 0, 1], "rmse": [1.0, 1.0, 3.0, 2.0]})
    ratios = paired_ratios(table, "a")
    assert ratios.to_dict("list") == {"model": ["b", "b"], "replicate": [1, 0], "ratio": [0.5, 3.0]}
    assert summarise_ratios(ratios).loc["b"].tolist() == [2, 0.5, 1.125, 1.75, 1.75, 2.375, 3.0, 0.5]
    with pytest.raises(ValueError, match=r"baseline one of \['a', 'b'\]"):
        paired_ratios(table, "c")


def test_a_study_resumes_without_repeating_a_finished_piece(tmp_path):
    calls = []

    def simulator(x):
        calls.append(x.ndim)
        if calls.count(3) == 2 and x.ndim == 3:
            raise KeyboardInterrupt
        return currin(x)

    settings = SMALL | {"problems": Problem("currin", simulator, (0, 0), (1, 1)), "folder": tmp_path / "new"}
    with pytest.raises(KeyboardInterrupt):
        run_study(**settings)
    for _ in range(2):
        pd.testing.assert_frame_equal(run_study(**settings), run_study(**SMALL), check_exact=True)
        assert calls.count(3) == 3


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"sizes": 9},
        {"replicates": 6},
        {"batch_size": 4},
        {"test": 17},
        {"scores": {"rmse": validation.rmse}},
        {"designs": {"latin_hypercube": design.sobol}},
        {"models": MODELS | {"rough": partial(GPModel, kernel="matern32")}},
        {"problems": Problem("currin", lambda x: 2 * currin(x), (0, 0), (1, 1))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_folder_of_other_settings_is_refused_and_untouched(tmp_path, change):
    run_study(**SMALL, folder=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"other settings: .*{next(iter(change))}"):
        run_study(**SMALL | change, folder=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_damaged_piece_and_a_foreign_folder_are_named(tmp_path):
    run_study(**SMALL, folder=tmp_path / "study")
    (tmp_path / "study" / "piece-00001.json").write_text("{")
    with pytest.raises(ValueError, match=r"piece-00001.json is damaged. Delete it"):
        run_study(**SMALL, folder=tmp_path / "study")
    with pytest.raises(ValueError, match="not a study's folder"):
        run_study(**SMALL, folder=tmp_path)


def test_fingerprints_tell_recipes_apart():
    def enclosing(knots):
        return lambda x, y, **options: SHPModel(x, y, num_knots=knots, **options)

    recipes = [GPModel, SHPModel, enclosing(4), enclosing(5), lambda x: x + 1, lambda x: x + 2]
    recipes += [partial(GPModel, kernel=gpytorch.kernels.MaternKernel(nu)) for nu in (1.5, 2.5)]
    assert len(set(map(fingerprint, recipes))) == len(recipes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": sir}, "a problem of each output"),
        ({"problems": ["currin"]}, "Problem objects"),
        ({"models": [GPModel]}, "dict from names"),
        ({"sizes": [8, 8]}, "none twice"),
        ({"scores": {"one": lambda prediction, y: 1.0}}, "one number for each replicate"),
        ({"models": {"big": partial(GPModel, trend="quadratic")}, "sizes": 4}, "'model': 'big'"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run_study(**SMALL | change)


def test_the_taylor_baseline_expands_about_the_nearest_run_on_the_unit_cube():
    bounds = [[0, 0], [1, 100]]
    x, new = design.latin_hypercube(9, bounds, batch_shape=2), design.sobol(20, bounds)
    mask = torch.arange(9) > 0
    y = x.square().sum(-1).masked_fill(~mask, torch.nan)
    offsets = (new[:, None] - x[:, None, 1:]).numpy()
    nearest = np.square(offsets / [1, 100]).sum(-1).argmin(-1)
    remainder = np.take_along_axis(np.square(offsets).sum(-1), nearest[..., None], -1)[..., 0]
    found = taylor_baseline(x, y, 2 * x, new, mask=mask, bounds=bounds)
    np.testing.assert_allclose(found, new.square().sum(-1).numpy() - remainder, atol=1e-9)
    assert taylor_baseline([0, 1], [0, 1], [0, 2], [0.25, 0.75]).tolist() == [0, 0.5]
