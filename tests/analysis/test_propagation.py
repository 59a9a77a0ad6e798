import math

import pytest
import torch
from scipy import stats

from tests.analysis.helpers import fitted, holds, unit
from torchshp.analysis import propagate


@pytest.fixture(scope="module")
def growth():
    x = 8 * unit(60, 2) - 4
    return fitted(x, torch.stack([(0.3 * x[:, 0] + 0.4 * x[:, 1]).exp(), x.sum(-1)]))


def test_a_lognormal_and_a_normal_output(growth):
    result = propagate(growth, distributions=[stats.norm(), stats.norm()], level=0.99)
    exact = stats.lognorm(0.5), stats.norm(0, math.sqrt(2))
    for estimate, truth, tolerance in [
        (result.mean, [d.mean() for d in exact], 0.005),
        (result.variance, [d.var() for d in exact], 0.02),
        (result.quantile([0.1, 0.9]), [[d.ppf(p) for d in exact] for p in (0.1, 0.9)], 0.03),
        (result.cdf([[0.5], [1.0]]), [[d.cdf(y) for d in exact] for y in (0.5, 1.0)], 0.005),
        (result.exceedance([2.0, 3.0]), [exact[0].sf(2), exact[1].sf(3)], 0.005),
    ]:
        assert (estimate.value - torch.tensor(truth)).abs().max() < tolerance
        assert holds(estimate, truth)


def test_dependent_inputs(growth):
    result = propagate(growth, distributions=stats.multivariate_normal([0, 1], [[1, -0.8], [-0.8, 1]]))
    assert [result.mean.value[1], result.variance.value[1]] == pytest.approx([1, 0.4], abs=0.04)


def test_the_mean_is_as_uncertain_as_the_emulator_says():
    x = unit(6, 1)
    model = fitted(x, (9 * x[:, 0]).sin())
    exact = float(model.predict(torch.linspace(0, 1, 400)).covariance().mean().sqrt())
    assert float(propagate(model, [[0], [1]], num_draws=2000, num_points=1024).mean.std) == pytest.approx(
        exact, rel=0.2
    )


def test_bad_input_names_its_remedy(growth):
    with pytest.raises(TypeError, match="fitted model"):
        propagate(lambda x: x)
    with pytest.raises(ValueError, match="do not broadcast"):
        propagate(growth, num_points=64).cdf([1, 2, 3])
