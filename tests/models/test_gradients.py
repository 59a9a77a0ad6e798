import gpytorch
import numpy as np
import pytest
import torch
from scipy import special

import torchshp
from torchshp import problems

CURRIN = problems.currin


def stacked(x, step):
    """Points whose differences stand for derivatives, and the map from their values to values and derivatives."""
    points = np.r_[x, x - step, x + step]
    eye, zero = np.eye(len(x)), np.zeros((len(x), len(x)))
    return points, np.block([[eye, zero, zero], [zero, -eye / (2 * step), eye / (2 * step)]])


def test_the_shp_with_gradients_agrees_with_quadrature_over_differences():
    x, new, tau = np.array([0.0, 0.3, 0.65, 1.0]), np.array([0.15, 0.8]), 0.8
    y, grad = np.sin(7 * x), 7 * np.cos(7 * x)
    grad[1] = np.nan
    model = torchshp.SHPModel(x, y, grad=grad, kernel="gaussian", trend="zero", nugget=0, num_knots=2, num_draws=8000)
    model.lengthscale, model.latent_lengthscale, model.tau = 0.2, 0.6, tau
    points, operator = stacked(np.r_[x, new], 1e-4)
    knots, seen, asked = model.knots[:, 0].numpy(), [0, 1, 2, 3, 6, 8, 9], [4, 5, 10, 11]
    observed = np.r_[y, grad[[0, 2, 3]]]

    def rbf(a, b, length):
        return np.exp(-0.5 * ((a[:, None] - b) / length) ** 2)

    loading = tau / 2 * rbf(points, knots, 0.6) @ np.linalg.inv(np.linalg.cholesky(rbf(knots, knots, 0.6))).T
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    logs, means, variances = [], [], []
    for i, j in np.ndindex(20, 20):
        amplitude = np.exp(loading @ nodes[[i, j]])
        joint = operator @ (np.outer(amplitude, amplitude) * rbf(points, points, 0.2)) @ operator.T
        own, cross = joint[np.ix_(seen, seen)], joint[np.ix_(asked, seen)]
        square = observed @ np.linalg.solve(own, observed)
        logs.append(np.log(weights[i] * weights[j]) - np.linalg.slogdet(own)[1] / 2 - 3.5 * np.log(square))
        means.append(cross @ np.linalg.solve(own, observed))
        variances.append(square / 5 * np.diag(joint[np.ix_(asked, asked)] - cross @ np.linalg.solve(own, cross.T)))
    weight = special.softmax(logs)
    mean = weight @ means
    variance = weight @ (variances + (means - mean) ** 2)
    value, slope = model.predict(new), model.predict_gradient(new)
    np.testing.assert_allclose((np.r_[value.mean, slope.mean[:, 0]] - mean) / np.sqrt(variance), 0, atol=0.02)
    np.testing.assert_allclose(np.r_[value.variance, slope.variance[:, 0]], variance, rtol=0.03)


def test_gradients_cut_the_error_and_are_saved(build, uniform, tmp_path):
    x, new = uniform(2, 9, 2), uniform(100, 2)
    plain, model = build(x, CURRIN(x)), build(x, CURRIN(x), grad=CURRIN.gradient(x))
    errors = [(each.predict(new).mean - CURRIN(new)).abs().median() for each in (plain, model)]
    assert errors[1] < 0.6 * errors[0]
    model.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict(new).std, model.predict(new).std)
    at = new[:3].repeat(2, 1, 1).requires_grad_()
    slope = model.predict_gradient(at)
    torch.testing.assert_close(
        slope.mean, torch.autograd.grad(model.predict(at).mean.sum(), at)[0], rtol=1e-4, atol=1e-5
    )
    torch.testing.assert_close(slope.cdf(slope.quantile(0.8)), torch.full((2, 3, 2), 0.8, dtype=torch.float64))


def test_missing_gradients_are_no_gradients_and_more_can_be_added(uniform):
    x, new = uniform(9, 2), uniform(5, 2)
    plain, missing = (torchshp.SHPModel(x, CURRIN(x), trend="linear", grad=g) for g in (None, torch.nan * x))
    torch.testing.assert_close(missing.predict(new).interval(), plain.predict(new).interval())
    told = plain.condition(new, CURRIN(new), grad=CURRIN.gradient(new))
    torch.testing.assert_close(told.predict_gradient(new).mean, CURRIN.gradient(new), rtol=0.02, atol=0.02)


def test_a_run_is_left_out_with_its_gradient(uniform):
    x = uniform(7, 2)
    options = {
        "grad": CURRIN.gradient(x),
        "nugget": 1e-6,
        "bounds": CURRIN.bounds,
        "kernel": gpytorch.kernels.RBFKernel(),
    }
    expected = torchshp.GPModel(x, CURRIN(x), mask=~torch.eye(7, dtype=torch.bool), **options).predict(x[:, None])
    found = torchshp.GPModel(x, CURRIN(x), **options).leave_one_out()
    torch.testing.assert_close(found.mean, expected.mean[:, 0])
    torch.testing.assert_close(found.std, expected.std[:, 0], rtol=0.02, atol=0)


@pytest.mark.parametrize("kernel", ["matern12", "power_exponential", gpytorch.kernels.MaternKernel()])
def test_a_kernel_without_derivatives_is_refused(kernel, uniform):
    x = uniform(6, 2)
    with pytest.raises(ValueError, match="twice differentiable"):
        torchshp.GPModel(x, CURRIN(x), grad=x, kernel=kernel)
