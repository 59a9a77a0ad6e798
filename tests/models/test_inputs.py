import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchshp


def smooth(x):
    return np.sin(3 * x[:, 0]) + x[:, -1] ** 2


POINTS = np.random.default_rng(0).random((14, 2))
LEVELS = np.stack(np.meshgrid(*[np.arange(4)] * 2), -1).reshape(-1, 2)
AWKWARD = {
    "repeats": np.r_[POINTS, POINTS[:5]],
    "near repeats": np.r_[POINTS, POINTS[:5] + 1e-12],
    "dense grid": np.linspace(0, 1, 200)[:, None],
    "factorial": LEVELS / 3,
    "integers": LEVELS,
    "float32": POINTS.astype(np.float32),
    "constant column": np.c_[POINTS[:, 0], np.full(14, 7.0), POINTS[:, 1]],
    "three runs": POINTS[:3],
}


@pytest.mark.parametrize("x", AWKWARD.values(), ids=AWKWARD)
def test_awkward_designs_just_work(x, build):
    model, at = build(x, smooth(x)), torch.tensor(x[:20], dtype=torch.float64, requires_grad=True)
    prediction = model.predict(at)
    assert prediction.mean.dtype == torch.float64
    np.testing.assert_allclose(prediction.mean.detach(), smooth(x)[:20], atol=0.05 * np.ptp(smooth(x)))
    assert torch.autograd.grad((prediction.mean + prediction.std).sum(), at)[0].isfinite().all()
    far = model.predict(x[:1] + np.array([[3.0], [-1e4], [1e200]]))
    assert torch.stack([far.mean, far.std, *far.interval()]).isfinite().all() and (far.std > 0).all()


def test_a_clipped_output_does_not_make_the_volatility_run_away(uniform):
    def clipped(x):
        return (torch.sin(5 * x[..., 0]) + x[..., 1] ** 2 - 0.9).clamp_min(0)

    x, new = uniform(4, 40, 2), uniform(300, 2)
    model = torchshp.SHPModel(x, clipped(x))
    model.fit()
    assert ((model.predict(new).mean - clipped(new)).std(-1) < 0.7 * clipped(new).std()).all()


def test_repeats_that_disagree_become_a_nugget(build):
    x = np.r_[POINTS, POINTS]
    prediction = build(x, smooth(x) + np.repeat([0.1, -0.1], 14)).predict(POINTS)
    np.testing.assert_allclose(prediction.mean, smooth(POINTS), atol=0.1)
    assert 0.07 < prediction.std.median() < 0.2


@pytest.mark.parametrize("level", [0.0, -3e7])
def test_a_constant_output_is_predicted_exactly(level, build):
    prediction = build(POINTS, np.full(14, level)).predict(POINTS + 0.3)
    for value in (prediction.mean, *prediction.interval()):
        np.testing.assert_allclose(value, level, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
@pytest.mark.parametrize("kernel", ["gaussian", "matern12", "matern32", "matern52", "matern72"])
def test_no_nugget_interpolates(kind, kernel, response):
    y = response(torch.tensor(POINTS))
    model = kind(POINTS, y, kernel=kernel, nugget=0)
    assert model.fit().converged
    prediction = model.predict(POINTS)
    assert (prediction.mean - y).abs().max() < 1e-7 and prediction.std.max() < 1e-5


@pytest.mark.parametrize(
    ("trend", "function"),
    [
        ("linear", lambda x: 2 + x[..., 0] - 3 * x[..., 2]),
        ("pure_quadratic", lambda x: x[..., 0] ** 2 - x[..., 2]),
        ("quadratic", lambda x: x[..., 0] * x[..., 2]),
        (lambda x: torch.stack([x[..., 0].sin(), x[..., 1]], -1), lambda x: 4 * x[..., 0].sin() + 1),
    ],
)
def test_a_trend_extrapolates_its_own_functions_even_with_a_constant_input(trend, function):
    x = 5 * torch.tensor(AWKWARD["constant column"])
    model, far = torchshp.SHPModel(x, function(x), trend=trend), x * torch.tensor([3, 1, -2])
    model.fit()
    torch.testing.assert_close(model.predict(far).mean, function(far), atol=1e-6, rtol=1e-6)


def test_frames_are_matched_by_name_and_lists_go_in():
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    model = torchshp.GPModel(frame, pd.DataFrame({"y": smooth(POINTS)}))
    assert torch.equal(model.predict(frame[["b", "a"]]).mean, model.predict(POINTS.tolist()).mean)
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        model.predict(frame[["a"]])
    assert torchshp.GPModel([1, 2, 4], [1, 0, 2]).predict([1.5, 3]).mean.shape == (2,)


def spoil(array, value):
    array = array.copy()
    array[4] = value
    return array


Y = smooth(POINTS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": spoil(Y, np.nan)}, r"y\[4\] is nan.*mask"),
        ({"x": spoil(POINTS, np.inf)}, r"x\[4, 0\] is inf"),
        ({"y": Y[:-1]}, r"\[14, 2\].*\[13\].*one value"),
        ({"y": np.c_[Y, Y]}, r"y\.T"),
        ({"x": POINTS.T}, r"x\.T"),
        ({"x": np.stack([POINTS] * 3), "y": np.stack([Y] * 2)}, "do not broadcast"),
        ({"x": [["a", "b"]] * 14}, "real numbers"),
        ({"x": POINTS[:5], "y": Y[:5], "trend": "quadratic"}, "6 terms.*at least 7"),
        ({"mask": np.arange(14) < [[0], [1]]}, "Too few runs: no more than 1 of 14"),
        ({"mask": np.arange(14)}, "True where a run counts"),
        ({"kernel": "rbf"}, "Unknown kernel 'rbf'.*gaussian"),
        ({"kernel": gpytorch.kernels.LinearKernel()}, "not a stationary"),
        ({"kernel": gpytorch.kernels.RBFKernel(ard_num_dims=3)}, "ard_num_dims"),
        ({"trend": "cubic"}, "Unknown trend 'cubic'"),
        ({"trend": lambda x: x[..., 0]}, "torch.stack"),
        ({"nugget": -1}, "nugget must be"),
        ({"x": np.r_[POINTS, POINTS], "y": np.r_[Y, Y + 1], "nugget": 0}, "different output"),
        ({"bounds": [[1, 0], [0, 1]]}, "lower bound of input 0"),
        ({"num_knots": 0}, "num_knots"),
    ],
)
def test_bad_input_is_named_with_its_remedy(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchshp.SHPModel(**{"x": POINTS, "y": Y} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict([0.1, 0.2]), r"For one point, pass \[x_new\]"),
        (lambda model: model.predict([[0.1, np.nan]]), r"x_new\[0, 1\] is nan"),
        (lambda model: model.predict(POINTS).interval(95), "between 0 and 1"),
        (lambda model: model.predict(POINTS).cdf(Y[:3]), "do not broadcast"),
        (lambda model: model.fit(starts=9), "at most 5"),
        (lambda model: setattr(model, "tau", 7), "below 6"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torchshp.SHPModel(POINTS, Y))


def test_a_request_that_cannot_fit_is_refused():
    prediction = torchshp.GPModel(POINTS[:3], Y[:3]).predict(np.zeros((500_000, 2)))
    for request in (prediction.covariance, lambda: prediction.sample(1)):
        with pytest.raises(MemoryError, match="fewer points"):
            request()
