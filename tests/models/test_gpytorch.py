import math

import gpytorch
import numpy as np
import pytest
import torch

import torchshp


def test_a_vanishing_tau_gives_the_gp(uniform, response):
    x, new = uniform(2, 15, 2), uniform(6, 2)
    gp, shp = (kind(x, response(x), trend="linear") for kind in (torchshp.GPModel, torchshp.SHPModel))
    shp.tau = 1e-9
    torch.testing.assert_close(shp.log_marginal_likelihood(), gp.log_marginal_likelihood())
    torch.testing.assert_close(shp.predict(new).interval(), gp.predict(new).interval())
    torch.testing.assert_close(shp.predict(new).covariance(), gp.predict(new).covariance())


def test_a_fixed_latent_gives_gpytorchs_exact_gp(uniform, response):
    x, new, unit_cube = uniform(15, 2), uniform(6, 2), [[0, 0], [1, 1]]
    y = response(x) / response(x).abs().max()
    model = torchshp.SHPModel(x, y, trend="zero", nugget=1e-3, bounds=unit_cube, num_knots=6, num_draws=8)
    model.fit(parameter_draws=0)
    draws, latent = model.draws(), model.drawn.latent[0, 3]
    plain = model.given_latent(latent).eval()
    assert isinstance(plain, gpytorch.models.ExactGP)
    with torch.no_grad():
        expected = plain.likelihood(plain(new), new)
    torch.testing.assert_close(draws.moments(new)[0][3], expected.mean)
    torch.testing.assert_close(draws.covariance(new)[3] * 13 / 15, expected.covariance_matrix)


@pytest.mark.parametrize("masked", [False, True])
def test_gpytorchs_likelihood_trains_the_gp(masked, uniform, response):
    x, new = uniform(2, 30, 2), uniform(200, 2)
    model = torchshp.GPModel(x, response(x), mask=uniform(2, 30) > 0.1 * masked)
    model.lengthscale, model.nugget = 0.05, 1e-4
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer, before = torch.optim.Adam(model.parameters(), lr=0.15), model.predict(new).mean
    for _ in range(40):
        optimizer.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets).sum()).backward()
        optimizer.step()
    assert (model.predict(new).mean - response(new)).norm() < 0.5 * (before - response(new)).norm()


def test_fit_writes_its_estimates_into_gpytorchs_modules(uniform, response):
    x, new = uniform(20, 2), uniform(5, 2)
    y = response(x) - response(x).min()
    y = 2 * y / y.max() - 1
    model = torchshp.GPModel(x, y, trend="linear", bounds=[[0, 0], [1, 1]], mask=(y.abs() > 0.1) | (y == y[0]))
    model.fit()
    with torch.no_grad():
        torch.testing.assert_close(model.eval()(new).mean, model.predict(new).mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(model.covar_module.outputscale.detach().sqrt(), model.volatility(new).mean[0])


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_a_training_loop_needs_no_extra_call(kind, uniform, response):
    x, new = uniform(2, 18, 2), uniform(5, 2)
    model, losses = kind(x, response(x)), []
    optimizer, first = torch.optim.Adam(model.parameters(), lr=0.1), model.predict(new)
    for _ in range(12):
        optimizer.zero_grad()
        losses.append(-(model.log_marginal_likelihood() + model.log_prior()))
        losses[-1].sum().backward()
        optimizer.step()
    assert (losses[-1] < losses[0]).all()
    fresh = kind(x, response(x))
    for own, trained in zip(fresh.parameters(), model.parameters(), strict=True):
        own.data.copy_(trained)
    assert torch.equal(model.predict(new).mean, fresh.predict(new).mean)
    assert torch.equal(first.quantile(0.3), kind(x, response(x)).predict(new).quantile(0.3))


def test_a_users_kernel_gives_what_the_built_in_one_does(uniform, response):
    x, new, kernel = uniform(2, 20, 2), uniform(5, 2), gpytorch.kernels.RBFKernel(ard_num_dims=2)
    own = torchshp.SHPModel(x, response(x), kernel=kernel, latent_kernel=gpytorch.kernels.RBFKernel())
    built_in = torchshp.SHPModel(x, response(x), kernel="gaussian")
    assert all(each.fit(tolerance=1e-9, parameter_draws=0).converged.all() for each in (own, built_in))
    torch.testing.assert_close(own.predict(new).covariance(), built_in.predict(new).covariance(), rtol=1e-3, atol=1e-7)
    assert kernel.raw_lengthscale.dtype == torch.float32 and not kernel.raw_lengthscale.any()


def test_a_users_priors_and_frozen_parameters_hold(uniform, response):
    x = uniform(2, 20, 2)
    pinned = gpytorch.kernels.MaternKernel(lengthscale_prior=gpytorch.priors.NormalPrior(0.25, 1e-3))
    frozen = gpytorch.kernels.RQKernel()
    frozen.raw_alpha.requires_grad_(False)
    model = torchshp.GPModel(x, response(x), kernel=gpytorch.kernels.ScaleKernel(pinned) + frozen)
    assert model.fit(parameter_draws=4).converged.all()
    first, second = model.covar_module.base_kernel.kernel.kernels
    np.testing.assert_allclose(first.base_kernel.lengthscale.detach(), 0.25, atol=2e-3)
    assert not second.raw_alpha.any()
    assert model.predict(uniform(3, 1, 4, 2)).covariance().shape == (3, 2, 4, 4)


def test_prior_paths_have_the_papers_moments():
    tau, sigma, gap = 0.7, 2.0, 0.4
    paths = torchshp.sample_prior(
        [0.0, gap], 1_000_000, lengthscale=0.6, latent_lengthscale=0.2, tau=tau, sigma=sigma, kernel="gaussian"
    )
    rho_z, rho_alpha = math.exp(-0.5 * (gap / 0.6) ** 2), math.exp(-0.5 * (gap / 0.2) ** 2)
    assert paths.var().item() == pytest.approx(sigma**2 * math.exp(tau**2 / 2), rel=0.01)
    assert (paths.pow(4).mean() / paths.var() ** 2).item() == pytest.approx(3 * math.exp(tau**2), rel=0.03)
    assert paths.T.corrcoef()[0, 1].item() == pytest.approx(math.exp(tau**2 * (rho_alpha - 1) / 4) * rho_z, abs=0.004)
