"""An SHP whose log volatility is linear in the inputs."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchshp
from torchshp import GPModel, SHPModel, validation

X, NEW = (qmc.LatinHypercube(6, rng=seed).random(count) for seed, count in ((0, 60), (1, 300)))


def response(x):
    return np.sin(5 * x[:, 1] + 3 * x[:, 2]) * np.exp(4 * x[:, 0])


@pytest.fixture(scope="module")
def model():
    model = SHPModel(X, response(X), latent_kernel="linear")
    model.fit()
    return model


def test_it_finds_the_input_that_makes_the_response_volatile(model):
    points = 0.5 + np.vstack([np.zeros(6), 0.25 * np.eye(6)])
    log = model.volatility(points).mean.log()
    slopes = (log[1:] - log[0]) / 0.25
    assert slopes[0] == pytest.approx(4, abs=1) and slopes[1:].abs().max() < 1.5


def test_it_beats_a_stationary_process_there(model):
    plain = GPModel(X, response(X))
    plain.fit()
    ours, theirs = (validation.crps(each.predict(NEW), response(NEW)) for each in (model, plain))
    assert ours < 0.7 * theirs


def test_the_compiled_frozen_saved_and_differentiated_predictions_agree(model, tmp_path):
    points = torch.tensor(NEW[:5])
    compiled = model.predict(points)
    tracked = model.predict(points.clone().requires_grad_())
    model.save(tmp_path / "model.shp")
    loaded = torchshp.load(tmp_path / "model.shp").predict(points)
    for found in ((tracked.mean, tracked.std), (loaded.mean, loaded.std), model.freeze()(points)):
        torch.testing.assert_close(tuple(found), (compiled.mean, compiled.std), rtol=1e-6, atol=1e-8)
    slope = torch.autograd.grad(model.predict(points.requires_grad_()).mean.sum(), points)[0]
    torch.testing.assert_close(model.predict_gradient(points.detach()).mean, slope, rtol=1e-5, atol=1e-7)


def test_knots_are_refused():
    with pytest.raises(ValueError, match="Leave out `num_knots`"):
        SHPModel(X, response(X), latent_kernel="linear", num_knots=9)
