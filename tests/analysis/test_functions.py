import pytest
import torch

import torchshp
from tests.analysis.helpers import fitted, unit
from torchshp.analysis import FunctionDraws


def waves(kind, size, kernel="matern32", copies=()):
    x = unit(24, size)
    return fitted(x, (4 * x[:, :4]).sin().prod(-1).expand(*copies, -1), kind, kernel)


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_draws_have_the_posterior_mean_and_covariance(kind):
    model, x = waves(kind, 2), unit(20, 2, 1)
    values, prediction = FunctionDraws(model, unit(128, 2, 2), num_draws=4096)(x), model.predict(x)
    assert ((values.mean(0) - prediction.mean) / prediction.std).abs().max() < 0.2
    assert ((values.T.cov() - prediction.covariance()) / prediction.std.outer(prediction.std)).abs().max() < 0.35


def test_variance_that_the_anchors_miss_is_kept():
    model, x = waves(torchshp.GPModel, 6, "matern12"), unit(200, 6, 1)
    values, prediction = FunctionDraws(model, unit(8, 6, 2), num_draws=4096)(x), model.predict(x)
    assert (values.std(0) / prediction.std - 1).abs().max() < 0.1


def test_an_average_over_the_region_has_its_exact_uncertainty():
    model, x = waves(torchshp.GPModel, 4), unit(512, 4, 1)
    averages = FunctionDraws(model, unit(128, 4, 2), num_draws=2048)(x).mean(-1)
    assert float(averages.std()) == pytest.approx(float(model.predict(x).covariance().mean().sqrt()), rel=0.2)


def test_each_draw_is_one_function_through_the_runs():
    model, x = waves(torchshp.SHPModel, 2), unit(30, 2, 1)
    functions = FunctionDraws(model, unit(64, 2, 2), num_draws=7)
    with torchshp.memory_budget(100_000):
        in_pieces = functions(x)
    assert in_pieces.shape == (7, 30)
    torch.testing.assert_close(functions(x[[5, 2]]), in_pieces[:, [5, 2]])
    assert (functions(model.x) - model.y).abs().max() < 0.02
    assert torch.autograd.gradcheck(functions, x[:2].clone().requires_grad_(), atol=1e-4)


def test_members_are_independent():
    values = FunctionDraws(waves(torchshp.SHPModel, 2, copies=(2,)), unit(32, 2, 2), num_draws=1024)([[0.0, 1.0]])
    assert values[..., 0].T.corrcoef()[0, 1].abs() < 0.15
