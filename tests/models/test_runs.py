"""Replicates, rounded inputs, and members that cannot be fitted."""

import numpy as np
import pytest
import torch

import torchshp
from torchshp import AverageModel, FitWarning, GPModel, SHPModel, analysis, design, validation
from torchshp.integrations.botorch import as_botorch


def test_every_replicate_of_a_stochastic_code_counts():
    x = np.repeat(np.linspace(0, 1, 6), 5)
    y = np.tile([0.0, 0, 1, 0, 0], 6)
    model = GPModel(x, np.stack([y, x**2]))
    model.fit()
    assert model.predict([0.5]).mean[0].item() == pytest.approx(0.2, abs=0.02)
    assert model.draws().degrees_of_freedom.flatten().tolist() == [29, 5]


ROUNDINGS = {
    "single": lambda x: x.astype(np.float32),
    "single, then per cent": lambda x: x.astype(np.float32).astype(float) * 100 / 100.0000001,
    "6 decimals": lambda x: x.round(6),
    "3 decimals": lambda x: x.round(3),
    "4 digits": lambda x: np.vectorize(lambda value: float(f"{value:.4g}"))(x),
}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize(("trend", "terms"), [("linear", 3), ("quadratic", 6)])
def test_fractions_that_sum_to_one_up_to_rounding_lose_a_term(rounded, trend, terms):
    x = np.random.default_rng(3).dirichlet([2, 2, 2], 25)
    assert GPModel(rounded(x), np.sin(4 * x[:, 0]), trend=trend).draws().degrees_of_freedom == 25 - terms


def test_inputs_that_are_only_close_to_collinear_keep_their_terms():
    x = np.random.default_rng(3).random((25, 2))
    x[:, 1] = x[:, 0] + 1e-3 * x[:, 1]
    assert GPModel(x, x[:, 0], trend="linear").draws().degrees_of_freedom == 22


@pytest.mark.parametrize("count", [0, 1])
def test_a_member_with_too_few_runs_fails_alone(count, build, uniform, response, tmp_path):
    x, new = uniform(14, 2), uniform(5, 2)
    mask = torch.arange(14) < torch.tensor([[count], [14]])
    with pytest.warns(FitWarning, match=r"too few runs in member \[(0, )?0\]"):
        model = build(x, response(x).masked_fill(~mask, torch.nan), mask=mask)
        model.save(tmp_path / "model.shp")
        prediction = torchshp.load(tmp_path / "model.shp").predict(new)
        verdict = validation.cross_validate(model, 2).verdict
    assert model.usable.tolist() == [False, True]
    found = torch.stack([prediction.mean, prediction.std, *prediction.interval()], 1)
    alone = build(x, response(x)).predict(new)
    assert found[0].isnan().all()
    torch.testing.assert_close(found[1], torch.stack([alone.mean, alone.std, *alone.interval()]), rtol=1e-3, atol=1e-6)
    assert prediction.sample(3)[:, 1].isfinite().all() and design.suggest(model).isfinite().all()
    assert verdict[0] == "untested" != verdict[1]
    scores = validation.score(prediction, response(new))
    assert all(score[0].isnan() and score[1].isfinite() for score in vars(scores).values())


def test_a_member_with_too_few_runs_for_its_trend_fails_until_it_gains_more(uniform, response):
    x = uniform(12, 2)
    with pytest.warns(FitWarning, match="too few runs"):
        model = GPModel(x[:8], response(x[:8]), trend="quadratic", mask=torch.arange(8) < torch.tensor([[8], [5]]))
    assert model.fit().status.tolist() == ["converged", "failed"]
    grown = model.condition(x[8:], response(x[8:]))
    assert grown.fit(warm_start=True).converged.all() and grown.predict(x).mean.isfinite().all()


def test_two_fidelities_fail_member_by_member(uniform, response):
    x = uniform(16, 2)
    cheap_mask = torch.arange(16) < torch.tensor([[0], [16], [16]])
    mask = torch.arange(8) < torch.tensor([[8], [8], [3]])
    with pytest.warns(FitWarning, match="too few runs"):
        cheap = GPModel(x, 0.8 * response(x), mask=cheap_mask)
        model = torchshp.TwoFidelityModel(cheap, x[:8] / 2, response(x[:8] / 2), mask=mask)
        model.fit()
        assert model.predict(x).mean.isfinite().all(-1).tolist() == model.usable.tolist() == [False, True, False]


def test_one_point_has_one_value(build, uniform, response):
    x = uniform(2, 14, 2)
    prediction = build(x, response(x) + 0.2 * uniform(2, 14)).predict([[0.3, 0.3], [0.8, 0.1], [0.3, 0.3]])
    samples, covariance = prediction.sample(20), prediction.covariance()
    assert torch.equal(samples[..., 0], samples[..., 2]) and not torch.equal(samples[..., 0], samples[..., 1])
    torch.testing.assert_close(covariance[:, 0, 2], prediction.variance[:, 0])


def test_two_observations_at_one_point_differ(uniform, response):
    x, twice = uniform(8, 2).repeat(2, 1), [[0.3, 0.3]] * 2
    y = response(x) + 0.3 * uniform(16)
    noisy, replicated = GPModel(x, y, noise=0.01), GPModel(x, y, nugget=0.1)
    assert noisy.predict(twice, noisy=True).sample(4000).diff().var().item() == pytest.approx(0.02, rel=0.1)
    assert noisy.predict(twice).sample(5).diff().abs().max() == 0
    assert replicated.predict(twice).sample(50).diff().std() > 0.05


def test_botorch_gives_one_point_one_value(uniform, response):
    x = uniform(12, 2)
    posterior = as_botorch(GPModel(x, response(x), nugget=0.01), num_draws=1).posterior(uniform(1, 2).repeat(2, 1))
    samples = posterior.rsample(torch.Size([50]))[..., 0]
    assert samples.diff().abs().max() < 1e-4 * samples.std()


def test_a_level_set_never_asks_for_a_run_again(uniform):
    x = uniform(8, 2)
    model = GPModel(x, x.prod(-1), bounds=[[0, 0], [1, 1]], nugget=1e-3)
    for _ in range(8):
        new = analysis.level_set(model, 0.95, num_points=256, num_draws=4).next_run
        model = model.condition(new, new.prod(-1))
    assert torch.pdist(model.x).min() > 1e-4


def test_each_model_of_an_average_keeps_its_own_kind_of_runs(uniform):
    x = uniform(10, 2)
    y, grad = x.square().sum(-1), 2 * x
    kinds = [{"noise": 0.01}, {"grad": grad[:8]}, {"noise": "estimate"}, {"bounds": [[-1, -1], [2, 2]]}]
    average = AverageModel([SHPModel(x[:8], y[:8], **kind) for kind in kinds])
    for derived in (average.subset(torch.arange(8) > 0), average.condition(x[8:], y[8:], grad=grad[8:], noise=0.01)):
        runs = [model.runs for model in derived.models]
        assert [each.noise.is_known for each in runs] == [True, False, False, False]
        assert [each.noise.is_present for each in runs] == [True, False, True, False]
        assert [each.grad is not None for each in runs] == [False, True, False, False]
        assert runs[3].domain.box.tolist() == [[-1, -1], [2, 2]]
