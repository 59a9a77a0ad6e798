"""Answers that lie in a tail, against the normal distribution's own."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import pdist

import torchshp
from tests.analysis.helpers import fitted, holds, unit
from torchshp import analysis, design


def plane(size, reach=7.0, function=lambda s: s):
    x = reach * (2 * unit(12 + 3 * size, size) - 1)
    return fitted(x, function(x.sum(-1) / size**0.5), trend="linear")


@pytest.mark.parametrize(("size", "probability", "below"), [(2, 1e-9, False), (20, 1e-6, True)])
def test_a_rare_failure(size, probability, below):
    threshold = stats.norm.ppf(probability) if below else stats.norm.isf(probability)
    found = analysis.failure_probability(plane(size), threshold, distributions=[stats.norm()] * size, below=below)
    assert float(found.probability.value) == pytest.approx(probability, rel=0.15)
    assert holds(found.probability, probability)


def test_separate_regions_and_a_threshold_for_each_member():
    x = 12 * unit(30, 2) - 6
    model = fitted(x, x[:, 0].square().expand(2, -1), trend="quadratic")
    found = analysis.failure_probability(model, [9.0, 20.25], distributions=[stats.norm()] * 2)
    np.testing.assert_allclose(found.probability.value, 2 * stats.norm.sf([3, 4.5]), rtol=0.1)
    assert found.next_run.shape == (2, 1, 2)


def test_a_region_beyond_the_runs_is_warned_of():
    with pytest.warns(UserWarning, match="outside the range of the runs"):
        found = analysis.failure_probability(plane(2, reach=2.0), 4.0, distributions=[stats.norm()] * 2)
    assert found.outside > 0.9


def test_rough_uncertainty_does_not_rule_out_that_the_mean_is_right():
    x = (10 * unit(60, 8) - 5).repeat(2, 1)
    y = x.sum(-1) / 8**0.5 + torch.tensor([0.7, -0.7]).repeat_interleave(60)
    model = fitted(x, y, trend="linear")
    found = analysis.failure_probability(model, 3.0, distributions=[stats.norm()] * 8).probability
    assert found.value > 2 * stats.norm.sf(3) and holds(found, stats.norm.sf(3))


def test_the_loop_stops_once_the_probability_is_known():
    goal = analysis.Reliability(3.0, [stats.norm()] * 2, num_points=1024, num_draws=64, tolerance=0.1)

    def model(x, y, **options):
        return torchshp.GPModel(x, y, kernel="gaussian", **options)

    def simulator(x):
        return x[:, 0] + torch.sin(x[:, 1] / 2)

    loop = design.AdaptiveDesign(simulator, [[-5, -5], [5, 5]], initial=8, model=model, criterion=goal)
    found = analysis.failure_probability(loop.run(40), 3.0, distributions=[stats.norm()] * 2).probability
    exact = stats.norm.expect(lambda t: stats.norm.sf(3 - np.sin(t / 2)))
    assert 8 < len(loop.y) < 30 and float(found.value) == pytest.approx(exact, rel=0.1)


def test_propagation_goes_beyond_its_points():
    output = analysis.propagate(plane(2), distributions=[stats.norm()] * 2, num_draws=64)
    assert holds(output.exceedance(stats.norm.isf(1e-6)), 1e-6) and holds(output.cdf(stats.norm.ppf(1e-5)), 1e-5)
    assert holds(output.quantile(1 - 1e-6), stats.norm.isf(1e-6)) and output.exceedance(50.0).upper > 0


def test_a_tail_that_cannot_be_searched_says_so():
    output = analysis.propagate(plane(2), distributions=stats.multivariate_t(np.zeros(2), df=30), num_draws=16)
    assert output.quantile(1 - 1e-6).upper == torch.inf and output.exceedance(6.5).upper > 1e-4


def test_history_matching_finds_a_region_of_a_millionth():
    x = unit(16, 3)
    model = fitted(x, x.T, trend="linear", bounds=[[0] * 3, [1] * 3])
    planted = torch.tensor([0.3, 0.6, 0.45], dtype=torch.float64)
    given = {"parameters": [0, 1, 2], "noise_std": 0.005 / 3, "cutoff": 3, "joint": True, "num_draws": 8}
    match = analysis.history_match(model, None, planted[:, None], **given)
    offsets = match.x[match.plausible] - planted
    assert float(match.fraction) == pytest.approx(1e-6, rel=0.6) and match.cutoff == 3
    assert offsets.abs().max() < 0.0051 and offsets.std(0).min() > 0.002


def test_the_default_cutoff_allows_for_the_number_of_measurements():
    model, places = plane(2), torch.linspace(-1, 1, 300)
    match = analysis.history_match(
        model, places, places / 2**0.5, parameters=[1], noise_std=0.1, num_points=64, num_draws=4
    )
    assert 300 * 2 * stats.norm.sf(match.cutoff) == pytest.approx(0.01)


def test_a_high_quantile_in_robust_design():
    x = unit(25, 2) * torch.tensor([10, 1]) - torch.tensor([5, 0])
    model = fitted(x, (x[:, 1] - 1) ** 2 + x.prod(-1) / 2, trend="quadratic", bounds=[[-5, 0], [5, 1]])
    found = analysis.robust_design(model, environment={0: stats.norm()}, criterion="quantile", quantile=0.9995)
    assert float(found.x) == pytest.approx(1 - stats.norm.ppf(0.9995) / 4, abs=0.02)


def test_second_order_indices():
    x = 2 * unit(30, 3) - 1
    model = fitted(x, x[:, 0] + 3 * x[:, 1] * x[:, 2], trend="quadratic", bounds=[[-1] * 3, [1] * 3])
    pairs = analysis.sobol(model, second_order=True, num_draws=32).second_order
    np.testing.assert_allclose(pairs, [[0, 0, 0], [0, 0, 0.75], [0, 0.75, 0]], atol=0.02)


@pytest.mark.parametrize(("count", "best"), [(20, 18), (50, 52), (100, 109)])
def test_maximin_designs_come_near_the_best_known(count, best):
    """Squared separations from van Dam, Husslage, den Hertog and Melissen (2007)."""
    x = design.maximin_latin_hypercube(count, [[0, 0], [count, count]])
    assert pdist(x, "sqeuclidean").min() >= 0.85 * best
