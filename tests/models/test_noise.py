import numpy as np
import pytest
import torch
from scipy import special, stats

import torchshp


def test_known_noise_agrees_with_quadrature():
    x, new, tau = np.linspace(0, 1, 7), np.array([0.1, 0.55]), 1.0
    y, noise = np.sin(8 * x) * np.exp(-2 * x), np.linspace(0.002, 0.03, 7)
    y /= np.abs(y).max()  # Then the noise ratio of 1 that a model starts with is σ = 1.
    model = torchshp.SHPModel(x, y, noise=noise, kernel="gaussian", trend="zero", nugget=0, num_knots=2, num_draws=4000)
    model.lengthscale, model.latent_lengthscale, model.tau = 0.2, 0.6, tau
    points, knots = np.r_[x, new], model.knots[:, 0].numpy()

    def rbf(a, b, length):
        return np.exp(-0.5 * ((a[:, None] - b) / length) ** 2)

    loading = tau / 2 * rbf(points, knots, 0.6) @ np.linalg.inv(np.linalg.cholesky(rbf(knots, knots, 0.6))).T
    (nodes, weights), logs, means, variances = np.polynomial.hermite_e.hermegauss(20), [], [], []
    for i, j in np.ndindex(20, 20):
        amplitude = np.exp(loading @ nodes[[i, j]])
        joint = np.outer(amplitude, amplitude) * rbf(points, points, 0.2)
        own, cross = joint[:7, :7] + np.diag(noise), joint[7:, :7]
        logs.append(np.log(weights[i] * weights[j] / (2 * np.pi)) + stats.multivariate_normal.logpdf(y, cov=own))
        means.append(cross @ np.linalg.solve(own, y))
        variances.append(np.diag(joint[7:, 7:] - cross @ np.linalg.solve(own, cross.T)))
    mean = special.softmax(logs) @ means
    variance = special.softmax(logs) @ (variances + (means - mean) ** 2)
    assert model.log_marginal_likelihood().item() == pytest.approx(special.logsumexp(logs), abs=0.02)
    np.testing.assert_allclose(model.predict(new).mean, mean, atol=0.004)
    np.testing.assert_allclose(model.predict(new).variance, variance, rtol=0.03)
    np.testing.assert_allclose(model.predict(new, noisy=True).variance, variance + noise.mean(), rtol=0.03)


@pytest.mark.parametrize("noise", ["estimate", 0.05**2])
def test_predictions_tell_the_function_from_an_observation(noise, build, uniform, tmp_path):
    def signal(x):
        return torch.sin(12 * x[..., 0]) * torch.exp(-3 * x[..., 0])

    x, new = uniform(50, 1), uniform(300, 1)
    y, y_new = (signal(points) + 0.05 * torch.special.ndtri(uniform(len(points))) for points in (x, new))
    build(x, y, noise=noise).save(tmp_path / "model.shp")
    model = torchshp.load(tmp_path / "model.shp")
    function, observation = model.predict(new), model.predict(new, noisy=True)
    assert (observation.variance - function.variance).sqrt().median().item() == pytest.approx(0.05, rel=0.6)
    assert (function.mean - signal(new)).std() < 0.035 and function.std.median() < 0.6 * observation.std.median()
    lower, upper = observation.interval()
    assert ((lower < y_new) & (y_new < upper)).double().mean() > 0.88
    twice = model.predict([[0.5], [0.5]], noisy=True)
    torch.testing.assert_close(twice.sample(4000).T.cov(), twice.covariance(), rtol=0.25, atol=2e-4)


def test_new_runs_need_their_noise_and_noise_is_checked():
    model = torchshp.GPModel([0, 1, 2], [1, 0, 2], noise=0.1)
    assert model.condition([3], [1], noise=0.5).noise.tolist() == [0.1, 0.1, 0.1, 0.5]
    with pytest.raises(ValueError, match="new runs' `noise`"):
        model.condition([3], [1])
    with pytest.raises(ValueError, match=r"noise\[1\] is negative"):
        torchshp.GPModel([0, 1, 2], [1, 0, 2], noise=[1, -1, 1])
