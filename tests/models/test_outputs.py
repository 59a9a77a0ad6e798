"""Outputs with a transform or with limits."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchshp
from torchshp import GPModel, analysis, design, validation
from torchshp.inference.likelihood.censoring import propagate
from torchshp.integrations.botorch import as_botorch

SQUARE = [[0, 0], [1, 1]]
X = design.maximin_latin_hypercube(24, SQUARE)
NEW = design.sobol(128, SQUARE)


def smooth(x):
    return (4 * x[..., 0]).sin() + 3 * x[..., 1] ** 2


def fitted(x, y, **options):
    model = GPModel(x, y, **options)
    model.fit()
    return model


@pytest.fixture(scope="module")
def logged():
    return fitted(X[:12], smooth(X[:12]).exp(), transform="log")


@pytest.fixture(scope="module")
def clipped():
    return fitted(X, (smooth(X) - 1.5).clamp(0, 1.2), limits=(0, 1.2))


def test_a_transform_carries_the_distribution_over(logged):
    plain = fitted(X[:12], smooth(X[:12]))
    ours, theirs = logged.predict(NEW[:9]), plain.predict(NEW[:9])
    z = smooth(NEW[:9])
    torch.testing.assert_close(ours.quantile([0.01, 0.6]), theirs.quantile([0.01, 0.6]).exp())
    torch.testing.assert_close(ours.cdf(z.exp()), theirs.cdf(z))
    torch.testing.assert_close(ours.log_prob(z.exp()), theirs.log_prob(z) - z)
    torch.testing.assert_close(ours.sample(3), theirs.sample(3).exp())
    torch.testing.assert_close(logged.leave_one_out().quantile(0.3), plain.leave_one_out().quantile(0.3).exp())
    torch.testing.assert_close(logged.log_marginal_likelihood(), plain.log_marginal_likelihood() - plain.y.sum())
    lognormal = stats.lognorm(theirs.std, scale=theirs.mean.exp())
    np.testing.assert_allclose([ours.mean, ours.variance], lognormal.stats(), rtol=1e-5)
    assert ours.cdf(-1.0).eq(0).all() and ours.log_prob(0.0).isneginf().all()


def test_all_the_routes_to_a_moment_agree(logged):
    points = NEW[:5].clone().requires_grad_()
    prediction = logged.predict(points)
    draws = logged.draws()
    torch.testing.assert_close(draws.moments(points)[0][0], prediction.mean)
    torch.testing.assert_close(draws.covariance(points)[0], prediction.covariance())
    torch.testing.assert_close(
        logged.predict_gradient(points).mean, torch.autograd.grad(prediction.mean.sum(), points)[0]
    )
    posterior = as_botorch(logged).posterior(points)
    torch.testing.assert_close(posterior.variance[:, 0], prediction.variance)
    torch.testing.assert_close(posterior.quantile(torch.tensor(0.25))[:, 0], prediction.quantile(0.25))


def test_moments_stay_finite_far_away():
    model = fitted(X, (40 * smooth(X)).exp(), transform="log", trend="linear")
    prediction = model.predict(torch.tensor([[3.0, -4.0], [1e6, 1e6], [-1e6, -1e6]]))
    assert all(t.isfinite().all() for t in (prediction.mean, prediction.variance, *prediction.interval()))


def test_auto_decides_for_each_member_and_a_state_keeps_the_choice(tmp_path):
    y = torch.stack([(2 * smooth(X)).exp(), smooth(X) + 1.1, (2 * smooth(X) - 2).sigmoid()])
    model = torchshp.emulate(X, y)
    assert model.transform.tolist() == ["log", "identity", "logit"]
    assert "Chosen by held-out score" in model.summary()
    model.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict(NEW).mean, model.predict(NEW).mean)

    plain = torchshp.emulate(X, y, transform="identity")
    older = {name: value for name, value in plain.state_dict().items() if name not in ("assumed_log", "transform_code")}
    assert model.condition([[0.5, 0.5]], [[-1.0], [2.0], [0.45]]).transform.tolist()[:2] == ["shifted log", "identity"]
    model.load_state_dict(older)
    torch.testing.assert_close(model.predict(NEW).mean, plain.predict(NEW).mean)


def test_the_sites_give_the_moments_of_a_truncated_normal():
    x = torch.tensor([0.0, 0.3, 0.55, 1.0], dtype=torch.float64)
    correlation = (-4 * (x - x[:, None]).square()).exp()
    y = x.new_tensor([[1.0, 0.5, 0.3, 0.0]])
    side = x.new_tensor([[0, 0, 0, -1]])
    mean, variance = propagate(correlation[None], y, side, 0 * y, y, side.abs(), torch.ones_like(y))

    wide = correlation + 1e6  # A flat prior on the constant
    weights = torch.linalg.solve(wide[:3, :3], wide[:3, 3])
    centre, spread = float(weights @ y[0, :3]), float(wide[3, 3] - weights @ wide[:3, 3])
    precision = 1 / spread + 1 / float(variance[0, 3])
    found = (centre / spread + float(mean[0, 3] / variance[0, 3])) / precision, 1 / precision
    np.testing.assert_allclose(found, stats.truncnorm.stats(-np.inf, -centre / spread**0.5, centre, spread**0.5), 1e-4)


def test_runs_at_a_limit_are_censored(clipped, tmp_path):
    truth = (smooth(NEW) - 1.5).clamp(0, 1.2)
    prediction = clipped.predict(NEW)
    plateau = fitted(X, clipped.y).predict(NEW)
    assert validation.rmse(prediction, truth) < 0.5 * validation.rmse(plateau, truth)
    assert validation.coverage(prediction, truth) > 0.9
    samples = prediction.sample(2000)
    assert samples.min() == 0 and samples.max() == 1.2
    torch.testing.assert_close(samples.mean(0), prediction.mean, rtol=0, atol=0.015)
    for limit in (0.0, 1.2):
        torch.testing.assert_close(
            (samples == limit).double().mean(0), prediction.log_prob(limit).exp(), rtol=0, atol=0.04
        )
    crps = (samples - truth).abs().mean() - (samples - samples.roll(1, 0)).abs().mean() / 2
    assert float(validation.crps(prediction, truth)) == pytest.approx(float(crps), rel=0.06)
    assert analysis.propagate(clipped, num_draws=4, num_points=64).samples.min() == 0
    clipped.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict(NEW).mean, prediction.mean)


def test_a_run_at_its_limit_is_no_surprise(clipped):
    for result in (validation.cross_validate(clipped, 4), validation.cross_validate(clipped, "loo", refit=False)):
        assert result.verdict != "overconfident" and result.calibration_curve(levels=[0.95])[1] > 0.85
        assert result.scores().q2 > 0.9


def test_gradients_and_noise_are_carried_to_the_working_scale():
    y = smooth(X[:8]).exp()
    grad = y[:, None] * torch.stack([4 * (4 * X[:8, 0]).cos(), 6 * X[:8, 1]], -1)
    model = fitted(X[:8], y, grad=grad, transform="log")
    torch.testing.assert_close(model.predict_gradient(X[:8]).mean, grad, rtol=1e-2, atol=1e-2)
    noisy = fitted(X[:8], y, noise=(0.1 * y) ** 2, transform="log").predict(NEW).quantile(0.3)
    torch.testing.assert_close(noisy, fitted(X[:8], y.log(), noise=0.01).predict(NEW).quantile(0.3).exp())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "sqrt"}, "Unknown transform"),
        ({"transform": "log"}, r"y\[0\] is 0, and the log transform needs outputs above 0"),
        ({"limits": (None, 2)}, r"y\[3\] is 3, which is beyond the limits"),
        ({"limits": (1, 0)}, "below the upper"),
        ({"limits": 0}, "must be a pair"),
    ],
)
def test_an_impossible_output_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        torchshp.emulate(X[:4], [0, 1, 2, 3], **options)
