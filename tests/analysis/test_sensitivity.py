import math

import pandas as pd
import pytest
import torch
from scipy import stats

import torchshp
from tests.analysis.helpers import fitted, unit
from torchshp.analysis import sobol
from torchshp.problems import ishigami

FIRST = torch.tensor([0.313905, 0.442411, 0.0])
TOTAL = torch.tensor([0.557589, 0.442411, 0.243684])


@pytest.fixture(scope="module")
def plane():
    x = pd.DataFrame(8 * unit(30, 3).numpy() - 4, columns=["a", "b", "c"])
    return fitted(x, x.a + 2 * x.b)


def test_ishigami_indices_and_main_effects_from_200_runs():
    x = ishigami.from_unit(unit(200, 3))
    result = sobol(torchshp.emulate(x, ishigami(x)), ishigami.bounds)
    assert (result.first_order - FIRST).abs().max() < 5e-4
    assert (result.total - TOTAL).abs().max() < 5e-4
    a, b, c = result.grid
    exact = torch.stack([a.sin() * (1 + 0.1 * math.pi**4 / 5), 7 * b.sin() ** 2 - 3.5, 0 * c])
    error = (result.main_effects.value - exact).abs()
    assert error[:, 1:-1].max() < 0.005 and error.max() < 0.01  # The ends lie beyond the runs.


def test_intervals_agree_with_exact_joint_samples_on_a_grid():
    x = unit(14, 2)
    model = fitted(x, (5 * x[:, 0]).sin() + 3 * (x[:, 0] * x[:, 1]).square(), kernel="matern52")
    cells = (torch.arange(24) + 0.5) / 24
    surfaces = model.predict(torch.cartesian_prod(cells, cells)).sample(2000).unflatten(-1, (24, 24))
    indices = surfaces.mean(2).var(1, correction=0) / surfaces.var((1, 2), correction=0)
    exact = indices.quantile(indices.new_tensor([0.05, 0.95]))
    lower, upper = sobol(model, [[0, 0], [1, 1]], level=0.9, num_draws=2000).first_order_interval
    assert [lower[0], upper[0]] == pytest.approx(exact.tolist(), abs=0.15 * float(exact.diff()))


def test_distributions_by_name_or_in_order(plane):
    named = sobol(plane, distributions={"b": stats.norm(0, 0.25), "a": stats.Normal(mu=0, sigma=1)})
    assert named.first_order.tolist() == pytest.approx([0.8, 0.2, 0], abs=2.5e-4)
    assert named.input_names == ("a", "b", "c")
    assert sobol(plane, distributions=[1.5, None, None]).total.tolist() == pytest.approx([0, 1, 0], abs=1e-6)


def test_a_constant_output_has_indices_of_zero():
    x = unit(12, 2)
    result = sobol(fitted(x, torch.stack([0 * x[:, 0] + 3, x[:, 0]])))
    assert result.total.flatten().tolist() == pytest.approx([0, 0, 1, 0], abs=1e-6)


def test_the_seed_decides_and_the_global_generator_is_left_alone(plane):
    state = torch.get_rng_state()
    first, again, other = (sobol(plane, num_points=32, seed=seed).total for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [stats.norm()] * 3}, "Pass them as `distributions=`"),
        ({"bounds": [[0, 1]] * 3}, r"must be \[2, 3\]"),
        ({"distributions": [stats.norm()]}, "each of the 3 inputs"),
        ({"distributions": {"z": stats.norm()}}, "the input 'z'"),
        ({"distributions": {"a": 1, 0: 2}}, "twice"),
        ({"distributions": {"a": "normal"}}, "scipy.stats distribution"),
        ({"distributions": {"a": stats.norm(0, -1)}}, "Check its parameters"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_remedy(plane, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sobol(plane, **options)
