"""Folds that imitate new points, and trust that is given only on evidence."""

import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from torchshp import GPModel
from torchshp.space import geometry
from torchshp.validation import cross_validate, rmse

LATIN = qmc.LatinHypercube(2, rng=1).random(60)
TRUSTING = ("sound", "cautious")


def grid(*counts):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in counts))))


def smooth(u):
    return np.sin(3 * u[:, 0]) + u[:, 1] ** 2


def fitted(x, y):
    model = GPModel(x, y)
    model.fit()
    return model


def said(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize("jitter", [0, 0.002])
@pytest.mark.parametrize("count", [2, 5, 10])
@pytest.mark.parametrize("counts", [(4, 4, 4), (12, 3), (3, 3, 3, 3), (6, 5, 2)])
def test_on_a_grid_no_run_is_predicted_from_all_its_own_levels(counts, count, jitter):
    x = grid(*counts)
    folds = geometry.make_folds(x + np.random.default_rng(0).uniform(-jitter, jitter, x.shape), count, 0)
    assert 2 <= len(folds.removed) <= count and folds.removed.mean(1).max() <= 0.7
    for run, fold in zip(x, folds.fold, strict=True):
        assert not (x[~folds.removed[fold]] == run).any(0).all()


def test_clustered_runs_leave_together():
    x = LATIN[:10].repeat(5, 0) + np.random.default_rng(0).normal(0, 0.002, (50, 2))
    folds = geometry.make_folds(geometry.unit_cube(x), 10, 0)
    for fold, removed in enumerate(folds.removed):
        assert cdist(x[folds.fold == fold], x[~removed]).min() > 0.02
    assert "runs that lay close together were held out together" in said(cross_validate(GPModel(x, smooth(x))))


def test_folds_need_no_table_of_every_pair_of_runs():
    x = np.random.default_rng(0).random((100_000, 4))
    x[:500] = x[500:1000] + 1e-6
    folds = geometry.make_folds(x, 10, 0)
    assert (folds.removed == (folds.fold == np.arange(10)[:, None])).all()
    assert (folds.fold[:500] == folds.fold[500:1000]).all()
    assert folds.removed.mean(1) == pytest.approx(0.1, rel=0.01)


def test_cross_validation_on_a_grid_is_no_kinder_than_new_points():
    def wavy(u):
        return np.sin(7 * u[:, 0]) + u[:, 1]

    x = grid(5, 8)
    model = fitted(x, wavy(x))
    true = rmse(model.predict(LATIN), wavy(LATIN))
    by_level, singly = cross_validate(model), cross_validate(model, "loo")
    assert singly.scores().rmse < true / 10 and by_level.scores().rmse > true
    assert "shared a level" in said(by_level)
    assert singly.verdict not in TRUSTING and "new points will be harder" in said(singly)


def test_folds_that_are_given_are_kept():
    x = grid(4, 4)
    labels = np.arange(16) % 3
    result = cross_validate(GPModel(x, smooth(x)), labels)
    assert result.fold.tolist() == labels.tolist() and "those that were given" in said(result)


@pytest.mark.parametrize(("count", "is_trusted"), [(25, False), (60, True)])
def test_a_check_without_refits_earns_trust_only_on_many_runs(count, is_trusted):
    model = fitted(LATIN[:count], smooth(LATIN[:count]))
    quick = cross_validate(model, "loo", refit=False)
    assert (quick.verdict in TRUSTING) == is_trusted and "unseen" not in said(quick)
    assert cross_validate(model).verdict in TRUSTING


def test_an_output_whose_variance_rests_on_three_runs_is_not_trusted():
    result = cross_validate(GPModel(LATIN, (1 + 3 * LATIN.sum(-1)) ** -6.0))
    assert result.verdict not in TRUSTING and "add runs near the extreme ones" in said(result)


@pytest.mark.parametrize("kind", ["sweeps", "two levels"])
def test_runs_that_leave_the_range_unexplored_are_not_trusted_however_well_they_are_predicted(kind):
    sweeps = np.vstack([0.5 + step * np.eye(4) for step in np.linspace(-0.5, 0.5, 8)])
    x = sweeps if kind == "sweeps" else grid(2, 2, 2, 2)
    result = cross_validate(GPModel(x, x.sum(-1), trend="linear"))
    assert result.scores().q2 > 0.99 and result.verdict == "doubtful" and "add runs there" in said(result)


def test_the_noise_of_a_stochastic_simulator_is_not_held_against_its_emulator():
    x = torch.linspace(0, 1, 15, dtype=torch.float64).repeat(12)
    y = x + 0.5 * torch.randn(180, generator=torch.Generator().manual_seed(0))
    result = cross_validate(GPModel(x, y, noise="varying", trend="linear"), 5)
    assert result.scores().q2 < 0.5 and result.verdict == "sound"
    assert float(result.noise) == pytest.approx(float(y.view(12, 15).var(0).mean()))


def test_near_repeats_do_not_make_an_input_look_like_an_output():
    x = qmc.LatinHypercube(3, rng=0).random(9).repeat(4, 0) + np.random.default_rng(0).normal(0, 0.01, (36, 3))
    assert not any(each.is_about_table for each in cross_validate(GPModel(x, smooth(x))).findings)
    curve = np.linspace(0, 1, 60)[:, None] ** [1, 2, 3]
    assert len(geometry.without_near_repeats(curve)) == 60
