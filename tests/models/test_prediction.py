import numpy as np
import torch
from scipy import stats

import torchshp
from torchshp import problems


def test_moments_quantiles_and_samples_describe_one_distribution(build, uniform, response):
    x, new = uniform(2, 16, 2), uniform(3, 2)
    prediction = build(x, response(x), transform="identity").predict(new)
    samples, covariance = prediction.sample(20_000, seed=1), prediction.covariance()
    torch.testing.assert_close(covariance.diagonal(dim1=-2, dim2=-1), prediction.variance)
    levels = torch.tensor([1e-4, 0.2, 0.5, 0.975], dtype=torch.float64)
    quantiles = prediction.quantile(levels)
    torch.testing.assert_close(prediction.cdf(quantiles), levels[:, None, None].expand(4, 2, 3))
    assert ((samples[:, None] < quantiles).double().mean(0) - levels[:, None, None]).abs().max() < 0.012
    standard = (samples - prediction.mean) / prediction.std
    correlation = covariance / prediction.std[..., None] / prediction.std[..., None, :]
    assert (torch.einsum("sbi,sbj->bij", standard, standard) / len(samples) - correlation).abs().max() < 0.1
    assert (standard[:, 0] * standard[:, 1]).mean(0).abs().max() < 0.04


def test_everything_is_differentiable_in_the_points(build, uniform, response):
    x = uniform(12, 2)
    model = build(x, response(x))

    def outputs(new):
        prediction = model.predict(new)
        values = [prediction.mean, prediction.std, prediction.quantile(0.9), prediction.cdf(0.2)]
        return torch.stack([*values, prediction.log_prob(0.2), prediction.covariance()[0], prediction.sample(1)[0]])

    assert torch.autograd.gradcheck(outputs, uniform(2, 2).requires_grad_(), eps=1e-5, atol=1e-4, fast_mode=True)


def test_leading_dimensions_broadcast(uniform, response):
    x, new = uniform(3, 1, 12, 2), uniform(2, 1, 4, 5, 2)
    model = torchshp.SHPModel(x, response(x))
    prediction, one = model.predict(new), model.predict(new[1, 0, 2])
    assert prediction.mean.shape == (2, 3, 4, 5) and prediction.sample(7).shape == (7, 2, 3, 4, 5)
    torch.testing.assert_close(prediction.covariance()[1, :, 2], one.covariance()[:, 0])
    assert model.predict(new[..., :0, :]).interval()[0].shape == (2, 3, 4, 0)


def test_the_draws_mix_to_the_prediction(build, uniform, response):
    x, new = uniform(2, 14, 2), uniform(4, 2)
    model = build(x, response(x), transform="identity")
    prediction, draws = model.predict(new), model.draws()
    (mean, variance), df = draws.moments(new), draws.degrees_of_freedom[..., None]
    own = stats.t.cdf(0.3, df, mean, (variance * (df - 2) / df).sqrt().clamp_min(1e-9))
    np.testing.assert_allclose((draws.weights[..., None].numpy() * own).sum(1), prediction.cdf(0.3), atol=1e-9)
    torch.testing.assert_close(draws.covariance(new[:1], new[1:]), draws.covariance(new)[..., :1, 1:])
    assert ((model.draws(200).moments(new)[0].mean(1) - prediction.mean).abs() < 0.1 * prediction.std).all()


def test_thinned_draws_are_among_the_draws_and_share_their_factor(uniform, response):
    x, new = uniform(2, 14, 2), uniform(4, 2)
    model = torchshp.SHPModel(x, response(x))
    model.fit(parameter_draws=0)
    every, few = (torch.cat(draws.moments(new), -1) for draws in (model.draws(), model.draws(6)))
    assert few.shape == (2, 6, 8) and (few[:, :, None] - every[:, None]).abs().amax(-1).amin(-1).max() < 1e-9
    assert model.draws(6)._posterior.components[0].draws.latent.shape[:2] == (2, 6)


def test_leaving_one_out_is_predicting_without_it(uniform, response):
    x, others = uniform(12, 2), ~torch.eye(12, dtype=torch.bool)
    model = torchshp.GPModel(x, response(x), trend="linear", nugget=1e-4)
    without = torchshp.GPModel(x, response(x), trend="linear", nugget=1e-4, mask=others, bounds=model.bounds)
    expected = without.predict(x[:, None]).interval()
    torch.testing.assert_close(model.leave_one_out().interval(), tuple(end[:, 0] for end in expected))


def test_conditioning_keeps_theta_and_learns_the_runs(build, uniform, response):
    x, extra = uniform(14, 2), uniform(3, 2, 2)
    model = build(x, response(x))
    before, updated = model.predict(extra), model.condition(extra, response(extra))
    assert updated.batch_shape == (3,) and model.y.shape == (14,)
    for old, new in zip(model.parameters(), updated.parameters(), strict=True):
        assert torch.equal(new[1], old)
    assert (updated.predict(extra).mean - response(extra)).norm() < 0.3 * (before.mean - response(extra)).norm()
    assert updated.fit(warm_start=True).converged.all()


def test_the_shp_finds_the_volatile_end_and_beats_the_gp(uniform):
    problem = problems.damped_cosine
    x, new = problem.from_unit((torch.arange(16)[:, None] + uniform(8, 16, 1)) / 16), problem.from_unit(uniform(300, 1))
    gp, shp = (kind(x, problem(x), kernel="gaussian") for kind in (torchshp.GPModel, torchshp.SHPModel))
    gp.fit()
    report = shp.fit()
    assert report.converged.all() and ((report.ess > 0.3 * 64) | report.hmc).all()
    errors = [(model.predict(new).mean - problem(new)).norm(dim=-1).log().mean() for model in (gp, shp)]
    assert errors[1] < errors[0] - np.log(1.5)
    volatility = shp.volatility([0.2, 1.8])
    assert (volatility.lower[:, 0] > volatility.upper[:, 1]).all()
    shp.fit(warm_start=True, parameter_draws=0)
    volatility = shp.volatility([0.2, 1.8])
    assert (volatility.lower[:, 0] > 5 * volatility.upper[:, 1]).all()
