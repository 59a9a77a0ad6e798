import copy

import pytest
import torch

import torchshp


def cheap_code(x):
    return torch.sin(9 * x[..., 0]) * (1 + x[..., 1])


def expensive_code(x):
    return 3 + (2 + x[..., 0]) * cheap_code(x) + 0.3 * x[..., 1] ** 2


@pytest.mark.parametrize("discrepancy", ["gp", "shp"])
def test_cheap_runs_help_and_every_method_works(discrepancy, build, uniform, tmp_path):
    many, few, new = uniform(40, 2), uniform(2, 9, 2), uniform(200, 2)
    model = torchshp.TwoFidelityModel(build(many, cheap_code(many)), few, expensive_code(few), discrepancy=discrepancy)
    assert model.fit().converged.all()
    alone = torchshp.GPModel(few, expensive_code(few))
    alone.fit()
    errors = [(each.predict(new).mean - expensive_code(new)).norm(dim=-1) for each in (alone, model)]
    assert (errors[1] < 0.2 * errors[0]).all()
    torch.testing.assert_close(model.predict(few).mean, expensive_code(few), atol=0.02, rtol=0)
    prediction = model.predict(new[:3])
    torch.testing.assert_close(prediction.covariance().diagonal(dim1=-2, dim2=-1), prediction.variance)
    torch.testing.assert_close(prediction.sample(3000).std(0), prediction.std, rtol=0.3, atol=0)
    assert model.leave_one_out().std.shape == (2, 9) and model.draws(3).covariance(new[:2], new[:4]).shape == (
        2,
        3,
        2,
        4,
    )
    model.save(tmp_path / "model.shp")
    for other in (torchshp.load(tmp_path / "model.shp"), copy.deepcopy(model)):
        assert torch.equal(other.predict(new[:3]).std, prediction.std) and "discrepancy" in other.summary()
    assert (
        model.condition(new[:3], expensive_code(new[:3])).predict(new[:3]).std.sum(-1) < prediction.std.sum(-1)
    ).all()


def test_the_cheap_emulators_uncertainty_carries_through(uniform):
    many, new = uniform(12, 2), uniform(20, 2)
    cheap = torchshp.GPModel(many, cheap_code(many), nugget=0)
    model = torchshp.TwoFidelityModel(cheap, many[:6], 1 - 3 * cheap_code(many[:6]), scale="constant")
    model.fit()
    torch.testing.assert_close(model.predict(new).mean, 1 - 3 * cheap.predict(new).mean, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(
        model.predict(new).covariance(), 9 * cheap.predict(new).covariance(), rtol=1e-4, atol=1e-7
    )
    with pytest.raises(ValueError, match="needs 5 expensive runs"):
        torchshp.TwoFidelityModel(cheap, many[:4], many[:4, 0])
