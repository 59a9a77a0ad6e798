"""The SHP against dense NumPy algebra, integrated over a few knots by Gauss-Hermite quadrature."""

import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchshp
from torchshp.inference.problem import latent

X = np.array([0.0, 0.11, 0.27, 0.41, 0.56, 0.68, 0.85, 0.93, 1.0])
Y = 5 + 3 * np.sin(9 * X) * np.exp(-2 * X)
NEW = np.array([0.05, 0.48, 0.77])
LENGTH, LATENT_LENGTH, TAU, NUGGET = 0.15, 0.5, 1.2, 1e-3


def gaussian(a, b, length):
    return np.exp(-0.5 * ((a[:, None] - b) / length) ** 2)


def given_latent(h, h_new, terms):
    """The log density of the contrasts, and the Student-t prediction."""
    basis, new_basis, df = np.vander(X, terms), np.vander(NEW, terms), len(X) - terms
    covariance = np.outer(np.exp(h), np.exp(h)) * (gaussian(X, X, LENGTH) + NUGGET * np.eye(len(X)))
    cross = np.outer(np.exp(h_new), np.exp(h)) * gaussian(NEW, X, LENGTH)
    contrasts = np.linalg.svd(basis)[0][:, terms:]
    reduced = contrasts.T @ covariance @ contrasts
    square = Y @ contrasts @ np.linalg.solve(reduced, contrasts.T @ Y)
    log_density = special.gammaln(df / 2) - df / 2 * np.log(np.pi * square) - np.linalg.slogdet(reduced)[1] / 2
    system, right = np.block([[covariance, basis], [basis.T, np.zeros((terms, terms))]]), np.c_[cross, new_basis].T
    solved = np.linalg.solve(system, right)
    scale = np.sqrt(square / df * (np.exp(2 * h_new) * (1 + NUGGET) - (solved * right).sum(0)))
    return log_density, Y @ solved[: len(X)], scale


def quadrature(knots, terms):
    nodes, weights = np.polynomial.hermite_e.hermegauss(24 if len(knots) == 2 else 14)
    to_weights = TAU / 2 * np.linalg.inv(np.linalg.cholesky(gaussian(knots, knots, LATENT_LENGTH))).T
    rows = []
    for index in map(list, itertools.product(range(len(nodes)), repeat=len(knots))):
        h, h_new = (gaussian(points, knots, LATENT_LENGTH) @ to_weights @ nodes[index] for points in (X, NEW))
        log_density, location, scale = given_latent(h, h_new, terms)
        rows.append((log_density + np.log(weights[index] / weights.sum()).sum(), location, scale))
    log_weight, location, scale = map(np.array, zip(*rows, strict=True))
    return special.logsumexp(log_weight), special.softmax(log_weight), stats.t(len(X) - terms, location, scale)


def model_of(num_knots, trend, **options):
    model = torchshp.SHPModel(X, Y, kernel="gaussian", trend=trend, nugget=NUGGET, num_knots=num_knots, **options)
    model.lengthscale, model.latent_lengthscale, model.tau = LENGTH, LATENT_LENGTH, TAU
    return model


@pytest.mark.parametrize("hmc", [False, True])
@pytest.mark.parametrize(("num_knots", "trend", "terms"), [(2, "constant", 1), (3, "linear", 2)])
def test_likelihood_and_predictions_agree_with_quadrature(num_knots, trend, terms, hmc, monkeypatch):
    monkeypatch.setattr(latent, "LOW_EFFICIENCY", 2.0 if hmc else 0.0)
    model = model_of(num_knots, trend, num_draws=8000)
    log_likelihood, weight, components = quadrature(model.knots[:, 0].numpy(), terms)
    mean, prediction = weight @ components.mean(), model.predict(NEW)
    variance = weight @ (components.var() + (components.mean() - mean) ** 2)
    assert model.log_marginal_likelihood().item() == pytest.approx(log_likelihood, abs=0.01)
    np.testing.assert_allclose((prediction.mean.numpy() - mean) / np.sqrt(variance), 0, atol=0.02)
    np.testing.assert_allclose(prediction.variance, variance, rtol=0.03)
    upper = prediction.quantile(0.9).numpy()
    np.testing.assert_allclose(weight @ components.cdf(upper), 0.9, atol=0.004)
    np.testing.assert_allclose(prediction.log_prob(upper).exp(), weight @ components.pdf(upper), rtol=0.02)


def test_the_gp_agrees_with_the_bordered_kriging_system():
    model = torchshp.GPModel(X, Y, kernel="gaussian", trend="linear", nugget=NUGGET)
    model.lengthscale = LENGTH
    log_density, location, scale = given_latent(0 * X, 0 * NEW, 2)
    expected, prediction = stats.t(len(X) - 2, location, scale), model.predict(NEW)
    assert model.log_marginal_likelihood().item() == pytest.approx(log_density, abs=1e-6)
    np.testing.assert_allclose(prediction.variance, expected.var(), rtol=1e-7)
    np.testing.assert_allclose(prediction.interval(0.9), expected.interval(0.9), rtol=1e-8)


def test_the_eblup_is_kriging_with_equation_6():
    def rho(a):
        return gaussian(a, X, LENGTH) * np.exp(TAU**2 * (gaussian(a, X, LATENT_LENGTH) - 1) / 4)

    precision = np.linalg.inv(rho(X) + NUGGET * np.eye(len(X)))
    level = (precision @ Y).sum() / precision.sum()
    np.testing.assert_allclose(model_of(3, "constant").eblup(NEW).mean, level + rho(NEW) @ precision @ (Y - level))


def test_the_likelihood_passes_gradcheck():
    model = model_of(3, "linear", num_draws=16)
    model.base.likelihood.noise_covar.raw_nugget.requires_grad_()
    # gradcheck perturbs its inputs in place, and these are the model's own parameters.
    assert torch.autograd.gradcheck(lambda *_: model.log_marginal_likelihood(), tuple(model.parameters()), eps=1e-5)
