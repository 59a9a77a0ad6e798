"""Draws of θ, and averages of models."""

import pytest
import torch

import torchshp
from torchshp import design, problems, validation


def test_draws_of_theta_agree_with_quadrature_over_its_normal_approximation():
    x, new = torch.linspace(0, 1, 14, dtype=torch.float64), [0.03, 0.5, 1.2]
    y, form = torch.sin(11 * x) + (5 * x).cos().abs(), {"kernel": "matern32", "nugget": 0}
    grid, logs = torchshp.GPModel(x[:, None], y.expand(801, -1), **form), torch.linspace(-4, 4, 801).double()
    grid.lengthscale = logs.exp()[:, None]
    height, each = (grid.log_marginal_likelihood() + grid.log_prior()).detach(), grid.predict(new)
    top = int(height.argmax())
    curvature = height[top - 1 : top + 2].diff(n=2) / 0.01**2
    weight = (curvature * (logs - logs[top]).square() / 2).softmax(0)
    mean = weight @ each.mean
    std = (weight @ (each.variance + (each.mean - mean).square())).sqrt()
    model, errors = torchshp.GPModel(x, y, **form), []
    for draws in (0, 512):
        model.fit(parameter_draws=draws)
        errors.append((model.predict(new).std / std - 1).abs().max())
    assert errors[1] < 0.05 and errors[1] < errors[0] / 3
    assert ((model.predict(new).mean - mean) / std).abs().max() < 0.03


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_draws_of_theta_raise_the_coverage_of_a_small_design(kind):
    problem = problems.borehole
    x, test = design.latin_hypercube(16, problem.bounds, batch_shape=12), design.sobol(64, problem.bounds)
    model, covered = kind(x, problem(x)), []
    for draws in (0, 16):
        model.fit(parameter_draws=draws)
        covered.append(validation.coverage(model.predict(test), problem(test)).mean())
    assert covered[0] + 0.02 < covered[1]


def test_an_average_is_the_weighted_mixture_of_its_models(uniform, response):
    x, new = uniform(2, 12, 2), uniform(5, 2)
    models = [torchshp.GPModel(x, response(x)), torchshp.SHPModel(x, response(x), kernel="matern72")]
    average = torchshp.AverageModel(models)
    average.fit()
    parts, weights = [model.predict(new) for model in models], average.weights.T[..., None]
    means, variances = (torch.stack([getattr(part, name) for part in parts]) for name in ("mean", "variance"))
    mean = (weights * means).sum(0)
    expected = mean, (weights * (variances + (means - mean).square())).sum(0)
    assert (weights > 0).all()
    torch.testing.assert_close((average.predict(new).mean, average.predict(new).variance), expected)


def test_the_weight_goes_to_the_candidate_model_that_suits_each_member():
    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    y = torch.cat([torchshp.sample_prior(x, lengthscale=0.2, tau=0, kernel=name) for name in ("matern12", "gaussian")])
    average = torchshp.AverageModel(
        [torchshp.GPModel(x, y, kernel=name, nugget=0) for name in ("matern12", "gaussian")]
    )
    average.fit()
    assert (average.weights.diagonal() > 0.9).all()
    assert "matern12" in average.summary()


def test_models_of_other_runs_are_refused(uniform):
    x = uniform(8, 2)
    with pytest.raises(ValueError, match="Model 1 has other runs"):
        torchshp.AverageModel([torchshp.GPModel(x, x[:, 0]), torchshp.GPModel(x, x[:, 1])])
