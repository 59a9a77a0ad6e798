import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import torchshp
from torchshp import kernels, problems

GRID = np.linspace(0, 1, 10)
MUCM = {  # ψ at n = 10 in tables 2.1 to 2.3 of the MUCM report, and the lengthscale over ψ
    "matern12": ([3.78, 2.195, 2.02], 1),
    "matern32": ([54.8, 2.11, 1.81], 3**0.5),
    "matern52": ([8.09, 1.46, 1.77], 5**0.5),
    "power_exponential": ([3.11, 1.17, 0.993], 1),
}


@pytest.mark.parametrize("kernel", MUCM)
def test_maximum_likelihood_reproduces_the_mucm_tables(kernel):
    y = np.stack([np.sqrt(1 + GRID), np.exp(-3 * GRID), np.sin(2 * GRID)])
    model = torchshp.GPModel(GRID, y, kernel=kernel, estimator="ml", nugget=0)
    assert model.fit(tolerance=1e-6).converged.all()
    np.testing.assert_allclose(model.lengthscale[:, 0] / MUCM[kernel][1], MUCM[kernel][0], rtol=0.05)


def rbf(a, b, length):
    return np.exp(-0.5 * ((a[:, None] - b) / length) ** 2)


def matern32(a, b, length):
    s = np.sqrt(3) * np.abs(a[:, None] - b) / length
    return (1 + s) * np.exp(-s)


Y, BASIS = np.sin(9 * GRID) + 3 * GRID**2, np.vander(GRID, 2)
RESIDUAL = Y - BASIS @ np.linalg.lstsq(BASIS, Y)[0]


def restricted(log_length):
    contrasts = np.linalg.svd(BASIS)[0][:, 2:]
    reduced = contrasts.T @ matern32(GRID, GRID, np.exp(log_length)) @ contrasts
    return np.linalg.slogdet(reduced)[1] / 2 + 4 * np.log(Y @ contrasts @ np.linalg.solve(reduced, contrasts.T @ Y))


def deleted_squares(log_length):
    correlation, total = matern32(GRID, GRID, np.exp(log_length)), 0
    for i, others in enumerate(~np.eye(10, dtype=bool)):
        total += (
            RESIDUAL[i] - correlation[i, others] @ np.linalg.solve(correlation[others][:, others], RESIDUAL[others])
        ) ** 2
    return total


@pytest.mark.parametrize(("estimator", "criterion"), [("reml", restricted), ("cross_validation", deleted_squares)])
def test_estimators_minimise_their_criteria(estimator, criterion):
    model = torchshp.GPModel(GRID, Y, kernel="matern32", trend="linear", nugget=0, estimator=estimator)
    model.fit(tolerance=1e-7)
    best = optimize.minimize_scalar(criterion, bounds=(-3, 4), method="bounded")
    assert criterion(model.lengthscale.log().item()) == pytest.approx(best.fun, rel=1e-4)
    if estimator == "cross_validation":
        new, length = np.array([0.33]), model.lengthscale.item()
        kriged = matern32(new, GRID, length) @ np.linalg.solve(matern32(GRID, GRID, length), RESIDUAL)
        np.testing.assert_allclose(model.predict(new).mean, np.polyval(np.polyfit(GRID, Y, 1), new) + kriged, rtol=1e-6)


def test_a_stepwise_trend_and_the_variogram_recover_what_was_planted(uniform):
    x = uniform(12, 120, 2)
    rough = torchshp.sample_prior(x, lengthscale=0.08, tau=0, sigma=0.1, kernel="gaussian")[0]
    model = torchshp.GPModel(
        x, 4 * (x[..., 0] - 0.5) ** 2 + rough, kernel="gaussian", trend="stepwise", estimator="variogram", nugget=1e-6
    )
    model.fit()
    assert model.lengthscale.median().item() == pytest.approx(0.08, rel=0.3)
    chosen = (model.mean_module.coefficients != 0).double().mean(0)
    assert chosen[3] == 1 and chosen[4:].mean() < 0.6  # The fourth candidate is x₁².


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_the_residual_correction_interpolates_under_a_nugget(kind):
    smoothing, exact = (
        kind(GRID, Y, nugget=0.02, estimator=torchshp.Estimator(interpolate=flag)) for flag in (False, True)
    )
    misfit, weight = Y - smoothing.predict(GRID).mean.numpy(), (GRID - 0.4) ** -2.0
    assert np.abs(misfit).max() > 0.1
    np.testing.assert_allclose(exact.predict(GRID).mean, Y, atol=1e-7)
    np.testing.assert_allclose(
        exact.predict([0.4]).mean - smoothing.predict([0.4]).mean, weight @ misfit / weight.sum(), atol=1e-7
    )


def test_the_published_estimator_agrees_with_quadrature_at_three_runs(tmp_path):
    x, y, new, tau = np.array([0.0, 0.4, 1.0]), np.array([0.3, -1.0, 0.5]), np.array([0.7]), 0.8
    options = {"kernel": "gaussian", "trend": "zero", "nugget": 0, "num_knots": 2, "num_draws": 20_000}
    model = torchshp.SHPModel(x, y, estimator="published", **options)
    model.lengthscale, model.latent_lengthscale, model.tau = 0.35, 0.45, tau
    model.save(tmp_path / "model.shp")
    latent, correlation, variance = rbf(x, x, 0.45), rbf(x, x, 0.35), y.var(ddof=1)
    moment = 6 * np.exp(-(tau**2) / 2) * variance / (9 - (correlation * np.exp(tau**2 * (latent - 1) / 4)).sum())
    along, kriging = (
        np.linalg.solve(latent, rbf(x, new, 0.45))[:, 0],
        np.linalg.solve(correlation, rbf(x, new, 0.35))[:, 0],
    )
    v0, error = 1 - along @ rbf(x, new, 0.45)[:, 0], 1 - kriging @ rbf(x, new, 0.35)[:, 0]
    (nodes, weights), logs, first, second = np.polynomial.hermite_e.hermegauss(14), [], [], []
    for index in map(list, itertools.product(range(14), repeat=3)):
        alpha = np.linalg.cholesky(latent) @ nodes[index]
        e, mu0 = np.exp(tau * alpha / 2), along @ alpha
        density = stats.multivariate_normal.logpdf(y, cov=variance * np.outer(e, e) * correlation)
        logs.append(density + np.log(weights[index] / weights.sum()).sum())
        first.append(np.exp(tau * mu0 / 2 + tau**2 * v0 / 8) * kriging @ (y / e))
        second.append(np.exp(tau * mu0 + tau**2 * v0 / 2) * (moment * error + (kriging @ (y / e)) ** 2))
    mean, prediction = special.softmax(logs) @ first, torchshp.load(tmp_path / "model.shp").predict(new)
    assert model.log_marginal_likelihood().item() == pytest.approx(special.logsumexp(logs), abs=0.01)
    assert prediction.mean.item() == pytest.approx(mean, abs=0.003)
    assert prediction.variance.item() == pytest.approx(special.softmax(logs) @ second - mean**2, rel=0.02)


def test_the_published_estimator_climbs_its_likelihood_and_warns_of_collapse(uniform):
    x = problems.bump.from_unit(uniform(2, 24, 2) / 2)
    model = torchshp.SHPModel(
        x, problems.bump(x), kernel="gaussian", isotropic=True, num_knots=6, estimator="published"
    )
    before = model.log_marginal_likelihood()
    with pytest.warns(torchshp.FitWarning, match="effective sample size is as low as"):
        model.fit(max_steps=15)
    assert (model.log_marginal_likelihood() > before).all()


def test_parameter_uncertainty_agrees_with_differences_of_the_likelihood():
    model = torchshp.GPModel(5 * GRID, Y, kernel="matern32", trend="linear", nugget=0, estimator="reml")
    model.fit(tolerance=1e-9)
    found, at, step = model.parameter_uncertainty(), (model.lengthscale / 5).log().item(), 0.02

    def measure(power):
        a, b, c, d, e = (restricted(at + np.log1p(power * k * step) / power) for k in range(-2, 3))
        return ((e - 2 * d + 2 * b - a) / (2 * step**3)) ** 2 / ((b - 2 * c + d) / step**2) ** 3

    error = ((restricted(at + step) - 2 * restricted(at) + restricted(at - step)) / step**2) ** -0.5
    assert found.names == ("log lengthscale", "log variance") and not found.flat.any()
    np.testing.assert_allclose(found.interval()[1][0], at + np.log(5) + 1.96 * error, rtol=1e-3)
    assert found.non_normality.item() == pytest.approx(measure(1e-9), rel=0.02)
    assert measure(found.best_power.item()) < 1e-3 * measure(1e-9)
    edge = optimize.brentq(lambda t: 2 * (restricted(t) - restricted(at)) - stats.chi2.ppf(0.95, 1), at - 5, at)
    assert found.in_region(np.log(5) + edge + np.array([[0.01], [-0.01]])).tolist() == [True, False]


def test_wald_intervals_cover_and_an_idle_input_is_flat(uniform):
    x = uniform(100, 30, 2)
    y = torchshp.sample_prior(x, lengthscale=0.4, tau=0, sigma=2, kernel="matern52")[0]
    model = torchshp.GPModel(x, y, estimator="reml", nugget=0)
    model.fit()
    found = model.parameter_uncertainty()
    (lower, upper), truth = found.interval(0.9), torch.tensor([0.4, 0.4, 4.0]).log()
    assert (((lower < truth) & (truth < upper)).double().mean(0) - 0.9).abs().max() < 0.09
    assert found.bayes_variance.log().mean().item() == pytest.approx(np.log(4), abs=0.3)
    idle = torchshp.GPModel(torch.cat([x[0], torch.ones(30, 1)], -1), y[0], estimator="ml", nugget=0)
    idle.fit()
    found = idle.parameter_uncertainty()
    assert found.flat.tolist() == [False, False, True, False] and found.standard_error[2].isinf()
    assert "flat" in str(found)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        (kernels.PowerExponential(0.7), lambda s: np.exp(-(s**0.7))),
        (kernels.RationalQuadratic(2.0), lambda s: (1 + s**2 / 4) ** -2),
        (kernels.Cubic(), lambda s: np.where(s < 0.5, 1 - 6 * s**2 + 6 * s**3, 2 * np.maximum(1 - s, 0) ** 3)),
        (kernels.Matern(1.0), lambda s: 2**0.5 * s * special.k1(2**0.5 * s)),
    ],
    ids=lambda value: str(value).split(" at ")[0],
)
def test_other_correlations_have_their_formula_and_gradient_and_are_saved(family, formula, tmp_path):
    delta = torch.tensor([-1.3, -0.2, 0.4, 0.8], dtype=torch.float64, requires_grad=True)
    np.testing.assert_allclose(family(delta).detach(), formula(delta.detach().abs().numpy()))
    assert torch.autograd.gradcheck(family, delta)
    model = torchshp.SHPModel(GRID, Y, kernel=family)
    assert model.fit().converged
    model.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict([0.3]).mean, model.predict([0.3]).mean)
