"""The yield of a specification, and the design that has the greatest, against normal probabilities."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.analysis.helpers import fitted, holds, unit
from torchshp import analysis

X = pd.DataFrame((14 * unit(20, 2) - 7).numpy(), columns=["a", "b"])
NORMALS = [stats.norm()] * 2
FEW = {"num_draws": 32, "num_runs": 0}


@pytest.fixture(scope="module")
def pair():
    return fitted(X, {"first": X.a, "second": X.b}, trend="linear")


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (-5, 4.7), (2, -1)])
def test_independent_limits_from_common_failures_to_rare_ones(pair, low, high):
    each = np.array([stats.norm.cdf(low), stats.norm.sf(high)])
    failure = each.sum() - each.prod()
    found = analysis.specification_yield(pair, [f"first >= {low}", f"second <= {high}"], distributions=NORMALS, **FEW)
    assert found.failure.value == pytest.approx(failure, rel=0.05) and holds(found.failure, failure)
    assert holds(found.probability, 1 - failure) and found.probability.value == pytest.approx(1 - failure, rel=0.25)
    assert found.shares.value.numpy() == pytest.approx(each / failure, abs=0.025)


def test_a_band_on_one_output_and_correlated_inputs(pair):
    inputs = analysis.Joint(NORMALS, {(0, 1): 0.7})
    truth = stats.multivariate_normal(cov=inputs.correlation).cdf([2, 1], lower_limit=[-1, -np.inf])
    found = analysis.specification_yield(pair, ["-1 <= first <= 2", "second <= 1"], distributions=inputs, **FEW)
    assert found.probability.value == pytest.approx(truth, abs=0.01)


def test_a_yield_too_small_to_see_is_not_called_zero(pair):
    found = analysis.specification_yield(pair, "first >= 5", distributions=NORMALS, **FEW)
    assert holds(found.probability, stats.norm.sf(5)) and found.probability.upper < 0.01


def test_each_simulator_of_a_batch_has_its_own_yield():
    y = torch.tensor(X.to_numpy().T.copy())
    model = fitted(X, torch.stack([y, y + 1]), trend="linear")
    found = analysis.specification_yield(model, ["y1 <= 1", "y2 <= 1"], distributions=NORMALS, num_runs=2, num_draws=32)
    assert found.probability.value.numpy() == pytest.approx([stats.norm.cdf(1) ** 2, 0.25], abs=0.01)
    assert found.next_runs.shape == (2, 2, 2) and found.shares.draws.shape == (32, 2, 2)


def test_the_noise_of_each_output_is_its_own():
    x = unit(200, 1)
    y = torch.randn(2, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = fitted(x, y - y.mean(-1, keepdim=True), noise=1.0)
    found = analysis.specification_yield(model, ["y1 <= 0", "y2 <= 0"], noisy=True, **FEW)
    assert found.probability.value == pytest.approx(0.25, abs=0.03)


def test_the_next_runs_narrow_the_interval():
    def simulator(x):
        return torch.stack([(5 * x[:, 0]).sin() + x[:, 1] ** 2, x[:, 0] * (4 * x[:, 1]).cos()])

    def width(model, **options):
        found = analysis.specification_yield(model, ["y1 <= 1", "y2 >= -0.2"], **options)
        return float(found.probability.upper - found.probability.lower), found.next_runs

    model = fitted(unit(10, 2), simulator(unit(10, 2)), bounds=[[0, 0], [1, 1]])
    before, runs = width(model, num_runs=6)
    assert len(runs.unique(dim=0)) == 6 and width(model.condition(runs, simulator(runs)))[0] < before / 2


@pytest.mark.parametrize(("limits", "words"), [([], "list of limits"), ("third <= 1", "third"), ("first = 1", "read")])
def test_bad_specifications(pair, limits, words):
    with pytest.raises((ValueError, TypeError), match=words):
        analysis.specification_yield(pair, limits)


def test_centring_between_two_limits(pair):
    options = {"criterion": "yield", "specification": ["-1 <= first <= 3", "-4 <= second <= -2"], "num_draws": 16}
    found = analysis.robust_design(pair, tolerances={"a": 1.0, "b": stats.norm(0, 0.5)}, **options)
    assert found.x.numpy() == pytest.approx([1, -3], abs=0.12)
    assert found.value.value == pytest.approx(0.9545**2, abs=0.01) and found.regret.value < 0.03


def test_centring_with_a_relative_tolerance_and_an_environment():
    model = fitted(X, X.a + X.b, trend="linear")
    nominal = np.linspace(1, 5, 4001)
    sd = np.hypot(0.2 * nominal, 0.1)
    chance = stats.norm.cdf(4, nominal, sd) - stats.norm.cdf(2, nominal, sd)
    given = {"environment": {"b": stats.norm(0, 0.1)}, "tolerances": {"a": "20%"}, "num_draws": 16}
    found = analysis.robust_design(model, **given, criterion="yield", specification="2 <= y <= 4")
    assert found.x == pytest.approx(nominal[chance.argmax()], abs=0.05) and holds(found.value, chance.max())


def test_a_tolerance_moves_the_best_mean_off_a_narrow_peak():
    x = unit(40, 1)
    y = (-(((x - 0.3) / 0.04) ** 2)).exp() + 0.7 * (-(((x - 0.65) / 0.15) ** 2)).exp()
    model = fitted(x, y[:, 0])
    assert analysis.robust_design(model, tolerances={0: 0.06}, maximize=True).x == pytest.approx(0.65, abs=0.02)


def test_correlated_tolerances_and_environments(pair):
    model = fitted(X, X.a + X.b, trend="linear")
    tolerances = analysis.Joint({"a": stats.norm(0, 0.5), "b": stats.norm(0, 0.5)}, {("a", "b"): -0.8})
    found = analysis.robust_design(model, [[-1, -1], [1, 1]], tolerances=tolerances, num_draws=16)
    assert found.variance.value == pytest.approx(0.1, rel=0.03)
    rows = pd.DataFrame({"b": [0.0, 1.0, 5.0]})
    assert analysis.robust_design(model, [[0, 0], [1, 5]], environment=rows).mean.value == pytest.approx(2, abs=0.02)
    with pytest.warns(UserWarning, match="outside the range"):
        analysis.robust_design(model, tolerances={"a": 3.0}, num_draws=16)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerances": {"a": stats.norm(5, 0.1)}}, "distribution of the deviation"),
        ({"tolerances": {"a": "five"}}, "positive standard deviation"),
        ({"tolerances": {"a": 1}, "environment": {"a": None}}, "only controls"),
        ({"tolerances": {"a": 1}, "criterion": "yield"}, "needs `specification"),
        ({}, "must name some"),
    ],
)
def test_bad_tolerances(pair, options, words):
    with pytest.raises(ValueError, match=words):
        analysis.robust_design(pair, **options)
