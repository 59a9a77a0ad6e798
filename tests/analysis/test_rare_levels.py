"""A valve that seldom sticks, and then adds 20 to the flow."""

import pytest
from scipy import stats

from tests.analysis.helpers import fitted, holds, unit
from torchshp import Category, Real, Space, analysis, design

P = 1e-4
SPACE = Space({"valve": Category(["free", "stuck", "slow"]), "flow": Real(0, 1)})
VALVE = {"valve": {"free": 0.6, "stuck": P, "slow": 0.4 - P}}  # The rare level is in neither tail.
VARIANCE = 400 * P * (1 - P)


@pytest.fixture(scope="module")
def model():
    x = design.latin_hypercube(36, SPACE)
    return fitted(x, x[:, 1] + 20 * (x[:, 0] == 1), bounds=SPACE)


def test_propagation(model):
    output = analysis.propagate(model, distributions=VALVE, num_draws=32)
    for estimate, truth, tolerance in [
        (output.mean, 0.5 + 20 * P, 5e-4),
        (output.variance, 1 / 12 + VARIANCE, 0.01),
        (output.cdf(0.3), 0.3 * (1 - P), 0.01),
        (output.quantile(0.7), 0.7 / (1 - P), 0.01),
        (output.exceedance(10.0), P, 0.2),
        (output.quantile(1 - P / 2), 20.5, 0.01),
    ]:
        assert float(estimate.value) == pytest.approx(truth, rel=tolerance) and holds(estimate, truth)
    assert float(output.samples.mean()) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("stuck", "threshold", "truth"), [(1e-7, 10, 1e-7), (1e-9, 0.95, stats.norm.sf(4.5))])
def test_failure_whichever_region_rules(model, stuck, threshold, truth):
    given = {"valve": {"free": 0.6, "stuck": stuck, "slow": 0.4 - stuck}, "flow": stats.norm(0.5, 0.1)}
    found = analysis.failure_probability(model, threshold, distributions=given, num_draws=16).probability
    assert float(found.value) == pytest.approx(truth, rel=0.1) and holds(found, truth)


def test_sensitivity_and_level_set(model):
    found = analysis.sobol(model, distributions=VALVE, num_draws=16)
    share = VARIANCE / (VARIANCE + 1 / 12)
    assert [*found.first_order, *found.total] == pytest.approx([share, 1 - share] * 2, abs=0.015)
    volume = analysis.level_set(model, 10.0, distributions=VALVE, num_draws=16).volume
    assert float(volume.value) == pytest.approx(P, rel=0.01)


def test_robust_design(model):
    found = analysis.robust_design(model, environment=VALVE, num_draws=16)
    assert float(found.variance.value) == pytest.approx(VARIANCE, rel=0.02) and holds(found.variance, VARIANCE)


def test_measurements_that_only_the_rare_level_explains(model):
    given = {"parameters": VALVE | {"flow": None}, "noise_std": 0.05}
    fit = analysis.calibrate(model, None, [20.5], **given, num_draws=256)
    assert fit.parameters.value.tolist() == pytest.approx([1, 0.5], abs=0.02)
    match = analysis.history_match(model, None, [20.5], **given, num_draws=8)
    assert float(match.fraction) == pytest.approx(0.3 * P, rel=0.1)


@pytest.mark.parametrize(
    "count", [stats.bernoulli(P), stats.poisson(1e-3), stats.rv_discrete(values=([0, 2.5], [1 - P, P]))]
)
def test_a_discrete_distribution(count):
    x = 3 * unit(8, 1)
    output = analysis.propagate(fitted(x, x[:, 0], trend="linear"), distributions=[count], num_draws=16)
    assert float(output.variance.value) == pytest.approx(count.var(), rel=0.01)
