import pytest
import torch

from torchshp import GPModel, SHPModel, design, emulate
from torchshp.problems import currin
from torchshp.validation import cross_validate, select_model

X = design.latin_hypercube(14, currin.bounds)
Y = currin(X)


def test_each_run_is_predicted_as_by_a_separate_fit_without_its_fold():
    result = cross_validate(GPModel(X, Y), 3)
    assert sorted(result.fold.bincount().tolist()) == [4, 5, 5]
    for fold in range(3):
        out = result.fold == fold
        (alone := GPModel(X[~out], Y[~out])).fit()
        expected, found = alone.predict(X[out]), result.prediction
        for read in (lambda p, y: p.mean, lambda p, y: p.quantile([0.1, 0.8]), lambda p, y: p.log_prob(y)):
            torch.testing.assert_close(read(found, Y)[..., out], read(expected, Y[out]), rtol=1e-4, atol=1e-4)
        both = torch.stack([Y, Y + 0.1])
        torch.testing.assert_close(found.cdf(both)[:, out], expected.cdf(both[:, out]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("make", [GPModel, SHPModel, emulate])
def test_nothing_leaks_from_the_held_out_runs(make):
    fold = torch.arange(14) % 2
    x, y = X.clone(), torch.where(fold == 0, 1e3 - Y, Y)
    x[0] = 9.0
    predictions = []
    for model in (make(X, Y), make(x, y)):
        if make is not emulate:
            model.fit()
        predictions.append(cross_validate(model, fold, batch_size=1).prediction.mean)
    assert torch.equal(predictions[0][2::2], predictions[1][2::2])
    assert not torch.allclose(predictions[0][1::2], predictions[1][1::2])


def test_fast_leave_one_out_equals_refits_at_fixed_parameters():
    model = GPModel(X, Y, trend="linear", bounds=currin.bounds)
    model.fit()
    fast, slow = (cross_validate(model.requires_grad_(False), "loo", refit=refit) for refit in (False, True))
    torch.testing.assert_close(fast.prediction.mean, slow.prediction.mean)
    torch.testing.assert_close(fast.prediction.variance, slow.prediction.variance)
    torch.testing.assert_close(vars(fast.scores()), vars(slow.scores()), rtol=1e-6, atol=1e-6)


def test_fast_leave_one_out_of_an_shp_is_near_refits_at_fixed_parameters():
    x = design.maximin_latin_hypercube(24, currin.bounds)
    model = SHPModel(x, currin(x), num_knots=8, num_draws=512, bounds=currin.bounds)
    model.fit(parameter_draws=0)
    fast, slow = (cross_validate(model.requires_grad_(False), "loo", refit=r).prediction for r in (False, True))
    assert ((fast.mean - slow.mean).abs() / slow.std).median() < 0.1
    assert (fast.std / slow.std).log().abs().median() < 0.15


def test_groups_and_repeated_inputs_stay_together():
    groups = list("aaaaaabbccddee")
    fold = cross_validate(GPModel(X, Y), 2, groups=groups).fold.tolist()
    assert len(set(zip(groups, fold, strict=True))) == 5
    assert sorted(fold.count(k) for k in (0, 1)) == [6, 8]
    assert cross_validate(GPModel(X, Y), "loo", groups=groups).fold.tolist() == [0] * 6 + [1, 1, 2, 2, 3, 3, 4, 4]
    twice = cross_validate(GPModel(X.repeat(2, 1), Y.repeat(2)), 4).fold
    assert torch.equal(twice[:14], twice[14:])


def test_members_with_masks_are_scored_as_if_alone():
    mask = torch.arange(14) < torch.tensor([[10], [14]])
    x = X.expand(2, -1, -1).masked_fill(~mask[..., None], torch.nan)
    together = cross_validate(GPModel(x, Y.expand(2, -1).masked_fill(~mask, torch.nan), mask=mask), "loo")
    alone = cross_validate(GPModel(X[:10], Y[:10]), "loo")
    assert together.scores().crps[0] == pytest.approx(float(alone.scores().crps), rel=1e-3)
    assert together.standardised_errors.isfinite().all()
    assert together.summary().startswith("Of 2 members")


def test_folds_follow_the_seed():
    first, again, other = (cross_validate(GPModel(X, Y), 3, seed=seed).fold for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": "all"}, "a label for each run"),
        ({"groups": [0] * 14}, "form 1 group"),
        ({"groups": [0, 1]}, "one for each run"),
        ({"folds": [0] * 13 + [1]}, "too little to fit"),
        ({"folds": 3, "refit": False}, "single runs only"),
    ],
)
def test_impossible_folds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(GPModel(X, Y), **options)


def test_selection_finds_each_members_kernel():
    x = design.latin_hypercube(40, [[0], [1]])
    walk = torch.randn(40, generator=torch.Generator().manual_seed(0)).cumsum(0)[x[:, 0].argsort().argsort()]
    y = torch.stack([walk, (6 * x[:, 0]).sin(), (4 * x[:, 0]).cos()])
    found = select_model(x, y, kernels=["matern12", "gaussian"], trends=["constant"], folds=5)
    assert found.choice.tolist() == [0, 1, 1]
    assert found.best == {"kernel": "gaussian", "trend": "constant"}
    assert found.table["kernel"].tolist() == ["gaussian", "matern12"]
    assert (found.model.predict([0.5]).mean[1] - torch.tensor(3.0).sin()).abs() < 1e-4


def test_selection_finds_the_trend():
    y = 30 * (X - 0.5).square().sum(-1) + 0.01 * Y
    assert select_model(X, y, kernels=["matern12"], trends=["constant", "quadratic"]).best["trend"] == "quadratic"


def test_noisy_runs_are_judged_as_observations():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(80, 1, dtype=torch.float64, generator=generator)
    y = x[:, 0] + 0.1 * torch.randn(80, dtype=torch.float64, generator=generator)
    assert cross_validate(GPModel(x, y, noise="estimate"), 4).scores().coverage > 0.85
