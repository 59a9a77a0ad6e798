"""One run of a stochastic simulator, against the normal and the lognormal distribution."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchshp
from tests.analysis.helpers import fitted, holds, unit
from torchshp import analysis

SD = 0.5
BOX = [[0, 0], [1, 1]]
X = unit(24, 2)
NORMAL = {0: stats.norm(0.5, 0.1), 1: 0.0}
RUN = stats.norm(2, math.hypot(0.4, SD))  # of 4 x0 + x1 + noise, under NORMAL
FEW = {"num_points": 256, "num_draws": 4}


def plane(x):
    return 4 * x[:, 0] + x[:, 1]


def stochastic(function=plane, **options):
    """The replicates of each site have exactly the true mean and spread."""
    scatter = torch.tensor(stats.zscore(stats.norm.ppf((np.arange(80) + 0.5) / 80), ddof=1)).repeat(len(X))
    x = X.repeat_interleave(80, 0)
    y = function(x) + SD * scatter
    y = y.exp() if options.get("transform") == "log" else y
    return fitted(x, y, trend="linear", bounds=BOX, **{"noise": "estimate"} | options)


@pytest.fixture(scope="module")
def model():
    return stochastic(noise="varying")


@pytest.fixture(scope="module")
def logged():
    return stochastic(transform="log")


CALLS = {
    "propagate": lambda m, **more: analysis.propagate(m, **FEW, **more).variance.value,
    "failure": lambda m, **more: analysis.failure_probability(m, 3.0, **FEW, **more).probability.value,
    "sobol": lambda m, **more: analysis.sobol(m, num_points=16, num_draws=4, **more).total,
    "level_set": lambda m, **more: analysis.level_set(m, 4.0, **FEW, **more).volume.value,
    "optimize": lambda m, **more: analysis.optimize(m, constraints={copy.copy(m): (2, None)}, num_draws=4, **more).x,
    "robust": lambda m, **more: analysis.robust_design(m, environment={0: None}, num_draws=4, **more).variance.value,
    "calibrate": lambda m, **more: (
        analysis.calibrate(m, [0.0], [2.0], parameters=[0], noise_std=0.1, num_draws=32, **more).parameters.std
    ),
    "history": lambda m, **more: (
        analysis.history_match(m, [0.0], [2.0], parameters=[0], noise_std=0.1, **FEW, **more).fraction
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_model_with_noise_must_be_told_which(call):
    model = fitted(X, plane(X), trend="linear", bounds=BOX, noise=0.04)
    with pytest.warns(UserWarning, match="noisy=True") as caught:
        untold = call(model)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(untold, call(model, noisy=False)) and not torch.equal(untold, call(model, noisy=True))
    with pytest.raises(ValueError, match="noisy must be True or False"):
        call(model, noisy="no")


def test_a_model_without_noise_has_one_answer():
    model = fitted(X, plane(X), bounds=BOX)
    assert torch.equal(CALLS["propagate"](model), CALLS["propagate"](model, noisy=True))


def test_propagation_and_its_tails(model):
    output = analysis.propagate(model, distributions=NORMAL, noisy=True, num_draws=64)
    assert float(output.variance.value) == pytest.approx(RUN.var(), rel=0.03) and holds(output.variance, RUN.var())
    assert holds(output.exceedance(3.0), RUN.sf(3)) and holds(output.cdf(RUN.ppf(1e-5)), 1e-5)
    assert float(output.quantile(1e-5).value) == pytest.approx(RUN.ppf(1e-5), abs=0.1)


def test_members_scatter_independently():
    pair = fitted(X, plane(X).expand(2, -1), trend="linear", bounds=BOX, noise=SD**2)
    samples = analysis.propagate(pair, distributions=[0.5, 0.5], noisy=True, num_draws=4).samples[0]
    assert abs(torch.corrcoef(samples)[0, 1]) < 0.05 and samples.std(-1).tolist() == pytest.approx([SD] * 2, rel=0.05)


@pytest.mark.filterwarnings("ignore:The failure region")
@pytest.mark.parametrize("probability", [1e-2, 1e-6])
def test_failure(model, logged, probability):
    for each, threshold in (model, RUN.isf(probability)), (logged, math.exp(RUN.isf(probability))):
        found = analysis.failure_probability(each, threshold, distributions=NORMAL, noisy=True, num_draws=64)
        assert float(found.probability.value) == pytest.approx(probability, rel=0.25)
        assert holds(found.probability, probability)


def test_a_limit_holds_a_run_too():
    y = (plane(X) - 0.5).clamp_min(0)
    model = fitted(X, y, trend="linear", bounds=BOX, noise=0.01, limits=(0, None))
    assert analysis.propagate(model, noisy=True, **FEW).samples.min() == 0


def test_level_set(model):
    found = analysis.level_set(model, 2.0, distributions=NORMAL, noisy=True, num_draws=32)
    assert float(found.misclassified.value) == pytest.approx(math.atan(SD / 0.4) / math.pi, abs=0.015)


def test_the_noises_share(model):
    found = analysis.sobol(model, noisy=True, second_order=True, num_draws=32)
    shares = torch.tensor([16 / 12, 1 / 12, SD**2]) / (17 / 12 + SD**2)
    for indices in found.first_order, found.total:
        assert [*indices, found.noise_share.value] == pytest.approx(shares.tolist(), abs=0.015)
    assert found.second_order.shape == (2, 2) and found.main_effects.value.shape == found.grid.shape


def test_a_limit_that_one_run_must_meet(logged):
    cost = fitted(X, -X[:, 0], trend="linear", bounds=BOX)
    limit = {logged: (None, math.exp(3))}
    best = analysis.optimize(cost, [[0, 0], [1, 0]], constraints=limit, confidence=0.99, noisy=True, num_draws=64)
    assert float(best.x[0]) == pytest.approx((3 - SD * stats.norm.ppf(0.99)) / 4, abs=0.01)
    assert float(best.feasibility) == pytest.approx(0.99, abs=0.004) and best.regret.upper < 0.04


def test_the_best_value_of_one_run(logged):
    value = analysis.optimize(logged, noisy=True, num_draws=64).value
    exact = stats.lognorm(SD)
    assert [value.value, value.lower, value.upper] == pytest.approx([exact.mean(), *exact.interval(0.95)], rel=0.05)


def test_robust_design(model):
    found = analysis.robust_design(model, environment={0: NORMAL[0]}, criterion="quantile", quantile=0.99, noisy=True)
    assert [found.value.value, found.variance.value] == pytest.approx([RUN.ppf(0.99), RUN.var()], rel=0.04)


def test_one_measurement_of_one_run(model):
    given = {"parameters": [0], "noise_std": 0.01, "noisy": True}
    fit = analysis.calibrate(model, [0.0] * 4, [2.0] * 4, **given).parameters
    assert [fit.value, fit.std] == pytest.approx([0.5, SD / 4 / 2], rel=0.1)
    match = analysis.history_match(model, [0.0], [2.0], **given)
    assert float(match.fraction) == pytest.approx(6 * SD / 4, abs=0.02) and holds(match.final_fraction, 6 * SD / 4)


def test_noise_that_grows_along_an_input():
    x = np.linspace(0, 1, 15).repeat(60)
    y = np.exp(2 * x - 2) * np.tile(stats.zscore(stats.norm.ppf((np.arange(60) + 0.5) / 60), ddof=1), 15)
    model = torchshp.emulate(x, y, noise="varying")
    exact = stats.uniform.expect(lambda t: stats.norm.sf(2 * np.exp(2 - 2 * t)))
    found = analysis.failure_probability(model, 2.0, noisy=True, num_draws=64).probability
    assert float(found.value) == pytest.approx(exact, rel=0.25) and holds(found, exact)
