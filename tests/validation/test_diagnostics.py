import numpy as np
import pytest
import torch
from scipy import linalg, stats

from torchshp import GPModel, SHPModel, design
from torchshp.problems import currin
from torchshp.validation import diagnose

X = design.latin_hypercube(20, currin.bounds)
NEW = design.sobol(30, currin.bounds)


@pytest.fixture(scope="module")
def model():
    (model := GPModel(X, currin(X))).fit()
    return model


def test_errors_agree_with_lapack(model):
    found, prediction = diagnose(model, NEW, currin(NEW)), model.predict(NEW)
    covariance, error = prediction.covariance().numpy(), (currin(NEW) - prediction.mean).numpy()
    factor, order, *_ = linalg.lapack.dpstrf(covariance, lower=1)
    assert found.pivot_order.tolist() == (order - 1).tolist()
    expected = linalg.solve_triangular(factor, error[order - 1], lower=True)
    np.testing.assert_allclose(found.pivoted_errors, expected, atol=1e-7)
    np.testing.assert_allclose(found.standardised_errors, error / np.sqrt(covariance.diagonal()))
    assert found.mahalanobis == pytest.approx(error @ np.linalg.solve(covariance, error))


def test_the_reference_of_a_plain_gp_is_a_scaled_f_distribution(model):
    found, df = diagnose(model, NEW, currin(NEW), num_samples=4000), len(X) - 1
    exact = stats.f(30, df, scale=30 * (df - 2) / df)
    assert stats.kstest(found.reference, exact.cdf).statistic < 0.03
    assert found.p_value == pytest.approx(exact.sf(found.mahalanobis), abs=0.03)


def test_p_values_of_a_mixtures_own_samples_are_uniform():
    (model := SHPModel(X, currin(X))).fit()
    y = model.predict(NEW[:10]).sample(200, seed=1)
    found = diagnose(model, NEW[:10].expand(200, -1, -1), y, num_samples=200)
    assert stats.kstest(found.p_value, "uniform").pvalue > 0.001
    assert (found.verdict == "overconfident").mean() < 0.1


def test_masked_runs_do_not_count(model):
    mask = torch.arange(30) % 3 > 0
    found = diagnose(model, NEW, currin(NEW).masked_fill(~mask, torch.nan), mask=mask)
    assert found.rank == 20 and not found.pivoted_errors[20:].any()
    assert found.mahalanobis == pytest.approx(float(diagnose(model, NEW[mask], currin(NEW[mask])).mahalanobis))


def test_the_models_own_runs_do_not_flatter_it(model):
    both = torch.cat([X[:5], NEW])
    with pytest.warns(UserWarning, match="5 of the runs"):
        assert diagnose(model, both, torch.cat([model.y[:5], currin(NEW)])).mask.tolist() == [False] * 5 + [True] * 30
    with pytest.raises(ValueError, match="use `cross_validate`"):
        diagnose(model, X, model.y)


def test_repeated_runs_give_finite_results():
    (model := GPModel(X, currin(X), nugget=0)).fit()
    found = diagnose(model, NEW[:8].repeat(2, 1), currin(NEW[:8]).repeat(2))
    once = diagnose(model, NEW[:8], currin(NEW[:8]))
    assert found.mahalanobis == pytest.approx(float(once.mahalanobis), rel=1e-3)


@pytest.mark.parametrize(
    ("size", "verdict", "words"),
    [
        (0.05, "cautious", "wider than"),
        (1.0, "sound", "You can trust"),
        (3.0, "overconfident", "too narrow"),
        (300.0, "inaccurate", "Do not rely"),
    ],
)
def test_the_verdict_follows_the_size_of_the_errors(model, size, verdict, words):
    prediction = model.predict(NEW)
    errors = prediction.sample(41, seed=2) - prediction.mean
    found = diagnose(model, NEW.expand(41, -1, -1), prediction.mean + size * errors, num_samples=500)
    assert (found.verdict == verdict).mean() > 0.5
    member = int(np.argmax(found.verdict == verdict))
    assert words in " ".join(diagnose(model, NEW, found.y[member]).summary().split())


def test_the_summary_names_an_outlier_and_admits_too_few_runs(model):
    prediction = model.predict(NEW)
    y = prediction.mean + prediction.std * 12 * (torch.arange(30) == 7)
    assert "index 7 is 12 standard deviations" in " ".join(diagnose(model, NEW, y).summary().split())
    assert diagnose(model, NEW[:3], y[:3]).verdict == "untested"
