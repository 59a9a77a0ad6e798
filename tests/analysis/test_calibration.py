import math

import pandas as pd
import pytest
import torch
from scipy import stats

import torchshp
from tests.analysis.helpers import fitted, holds, unit
from torchshp.analysis import calibrate, history_match

BOX = [[0, 0, 0], [1, 1, 1]]
X, SETTINGS, PLANTED = unit(40, 3), torch.linspace(0, 1, 10, dtype=torch.float64), [0.7, 0.35]
NOISE = 0.02 * torch.randn(10, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def decay(t, size, rate):
    return (1 + size) * torch.exp(-3 * rate * t)


@pytest.fixture(scope="module")
def model():
    return fitted(pd.DataFrame(X.numpy(), columns=["t", "size", "rate"]), decay(*X.T), bounds=BOX)


@pytest.mark.parametrize("noise_std", [0.02, None])
def test_planted_parameters_are_recovered(noise_std):
    emulator = fitted(X, decay(*X.T), torchshp.SHPModel, "matern52", bounds=BOX)
    result = calibrate(emulator, SETTINGS, decay(SETTINGS, *PLANTED) + NOISE, parameters=[1, 2], noise_std=noise_std)
    assert holds(result.parameters, PLANTED) and result.parameters.std.max() < 0.03
    assert noise_std or holds(result.noise_std, 0.02)
    assert holds(result.predict([0.25]), decay(torch.tensor(0.25), *PLANTED))


def test_a_linear_simulator_with_normal_priors_has_the_conjugate_posterior():
    model, design = fitted(X, X[:, 1] + X[:, 2] * X[:, 0], bounds=BOX), torch.stack([SETTINGS**0, SETTINGS], -1)
    y, prior = 0.6 + 0.4 * SETTINGS + NOISE, stats.norm(0.5, 0.1)
    covariance = torch.linalg.inv(design.T @ design / 0.05**2 + torch.eye(2) / 0.1**2)
    mean = covariance @ (design.T @ y / 0.05**2 + 0.5 / 0.1**2)
    draws = calibrate(model, SETTINGS, y, parameters={1: prior, 2: prior}, noise_std=0.05).parameters.draws
    torch.testing.assert_close(draws.mean(0), mean, atol=0.005, rtol=0)
    torch.testing.assert_close(draws.T.cov(), covariance, atol=0, rtol=0.2)


def test_a_discrepancy_widens_the_interval_and_mends_predictions(model):
    def reality(t):
        return decay(t, *PLANTED) + 0.15 * (5 * t).sin()

    field, between = pd.DataFrame({"t": SETTINGS.numpy()}), (SETTINGS[1:] + SETTINGS[:-1]) / 2
    options = {"y_field": reality(SETTINGS) + NOISE, "parameters": ["rate", "size"], "noise_std": 0.02}
    allowed = calibrate(model, field, discrepancy=True, **options)
    with pytest.warns(UserWarning, match="No parameters fit"):
        plain = calibrate(model, field, **options)
    assert holds(allowed.parameters, PLANTED[::-1]) and not holds(plain.parameters, PLANTED[::-1])
    errors = [(result.predict(between).value - reality(between)).abs().mean() for result in (plain, allowed)]
    assert errors[1] < 0.5 * errors[0]


def test_outputs_pin_parameters_down_jointly_and_not_alone():
    x = X[:, :2]
    model = fitted(x, torch.stack([x.sum(-1), x[:, 0] - x[:, 1]]), bounds=[[0, 0], [1, 1]])
    joint, alone = (
        calibrate(model, None, [[1.0], [0.2]], parameters=[0, 1], noise_std=0.02, joint=flag).parameters
        for flag in (True, False)
    )
    assert joint.value.tolist() == pytest.approx([0.6, 0.4], abs=0.005)
    assert joint.std.tolist() == pytest.approx([0.02 / math.sqrt(2)] * 2, rel=0.15)
    assert alone.std.shape == (2, 2) and alone.std.min() > 0.2
    match = history_match(model, None, [1.0, 0.2], parameters=[0, 1], noise_std=0.03, discrepancy_std=0.04, joint=True)
    assert float(match.fraction) == pytest.approx(0.3**2 / 2, abs=0.005) and holds(match.final_fraction, 0.045)


def test_history_matching_keeps_what_fits_and_more_runs_rule_out_more():
    y = decay(SETTINGS, *PLANTED) + NOISE
    model = fitted(X, decay(*X.T), bounds=BOX, mask=torch.arange(40) < torch.tensor([[10], [40]]))
    match = history_match(model, SETTINGS, y, parameters=[1, 2], noise_std=0.03, num_points=1024)
    miss = (decay(SETTINGS, *match.x[1, ..., None].unbind(-2)) - y).abs().amax(-1)
    assert (miss < 0.08).any() and match.plausible[1, miss < 0.08].all() and not match.plausible[1, miss > 0.1].any()
    assert match.fraction[1] < 0.7 * match.fraction[0]
    assert match.final_fraction.value[0] < 0.7 * match.fraction[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_field": None}, "a column for each input"),
        ({"y_field": [1.0, 2.0]}, r"must be \[10\]"),
        ({"y_field": NOISE / 0}, "finite"),
        ({"parameters": []}, "Name the unknown inputs"),
        ({"noise_std": -1}, "cannot be negative"),
        ({"joint": True}, "one output"),
    ],
)
@pytest.mark.parametrize("function", [calibrate, history_match])
def test_bad_input_names_its_remedy(model, function, options, message):
    with pytest.raises(ValueError, match=message):
        function(model, **{"x_field": SETTINGS, "y_field": NOISE, "parameters": [1, 2], "noise_std": 1} | options)
