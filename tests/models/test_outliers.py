import numpy as np
import pytest
from scipy.stats import qmc

import torchshp
from torchshp import validation
from torchshp.models.prepare import outliers as outlying
from torchshp.models.runs import Runs

X, NEW = (qmc.LatinHypercube(2, rng=seed).random(count) for seed, count in ((4, 36), (5, 200)))


def smooth(u):
    return np.cos(3 * u[:, 0]) + 2 * u[:, 0] * u[:, 1]


GLITCHED = smooth(X) + 5.0 * (np.arange(36) == 7) - 3.0 * (np.arange(36) == 20)


def test_outliers_are_set_aside_member_by_member_and_stay_so(tmp_path):
    model = torchshp.emulate(X, np.stack([GLITCHED, smooth(X)]), outliers=True)
    assert model.outliers.nonzero().tolist() == [[0, 7], [0, 20]] == (~model.mask).nonzero().tolist()
    assert validation.rmse(model.predict(NEW), smooth(NEW)).max() < 1e-3
    assert "Member [0]: Set aside as outliers: the runs at index 7 and at index 20." in model.summary()
    np.testing.assert_array_equal(model.y[0], GLITCHED)
    model.save(tmp_path / "model.shp")
    for other in (torchshp.load(tmp_path / "model.shp"), model.condition(NEW[:2], smooth(NEW[:2])), model.subset()):
        assert other.outliers.nonzero().tolist() == [[0, 7], [0, 20]]


def test_without_the_option_nothing_is_dropped_and_the_suspects_are_named():
    model = torchshp.emulate(X, GLITCHED)
    result = validation.cross_validate(model, "loo", refit=False)
    assert model.mask.all() and not model.outliers.any() and result.verdict not in ("sound", "cautious")
    for text in (model.summary(), " ".join(result.summary().split())):
        assert "the runs at index 7 and at index 20" in text and "outliers=True" in text


def test_true_features_and_noise_are_left_alone():
    a, b = X.T
    features = [
        np.exp(-40 * ((a - 0.6) ** 2 + (b - 0.3) ** 2)),
        (1 + 4 * a + 4 * b) ** -4.0,
        smooth(X) + 2 * (a + b > 1.1),
        np.maximum(smooth(X) - 0.9, 0),
        np.exp(9 * a * b),
        smooth(X) + np.random.default_rng(0).normal(0, 0.2, 36),
        np.ones(36),
    ]
    assert not outlying.find(Runs.of(X, np.stack(features))).any()


def test_an_outlier_is_found_in_any_units_among_masked_runs_and_replicates():
    x = np.r_[X, X[:4], [[np.nan, 0]]] * [1e4, 1e-3]
    y = 1e6 + 1e-2 * np.r_[GLITCHED, GLITCHED[:4], np.nan]
    assert outlying.find(Runs.of(x, y, np.isfinite(y))).nonzero().flatten().tolist() == [7, 20]


def test_the_option_is_not_a_list_of_runs():
    with pytest.raises(ValueError, match=r"True or False.*mask"):
        torchshp.emulate(X, GLITCHED, outliers=[7, 20])
