"""y = (c − 0.8)² + c e, so with e ~ N(m, s²) the mean is (c − 0.8)² + c m and the variance is c²s²."""

import pandas as pd
import pytest
import torch
from scipy import stats

from tests.analysis.helpers import fitted, unit
from torchshp.analysis import robust_design

BOX = [[-2, 0], [2, 1]]
NOMINAL = {"e": stats.norm(0.2, 0.4)}
ALTERNATIVES = [{"e": stats.norm(-0.2, 0.3)}, {"e": stats.uniform(0.2, 0.8)}]
X = pd.DataFrame((unit(40, 2) * torch.tensor([4, 1]) - torch.tensor([2, 0])).numpy(), columns=["e", "c"])
Y = torch.tensor(((X.c - 0.8) ** 2 + X.c * X.e).to_numpy())
TAIL = 0.2 + 0.4 * stats.norm.ppf(0.9)


@pytest.fixture(scope="module")
def model():
    return fitted(X, Y, bounds=BOX)


@pytest.mark.parametrize(
    ("options", "choice", "value"),
    [
        ({}, 0.7, 0.15),
        ({"criterion": "quantile", "quantile": 0.9}, 0.8 - TAIL / 2, 0.8 * TAIL - TAIL**2 / 4),
        ({"criterion": "M", "max_variance": 0.04}, 0.5, 0.19),
        ({"criterion": "V", "mean_limits": (None, 0.24)}, 0.4, 0.0256),
        ({"criterion": "G", "environment": ALTERNATIVES}, 0.5, 0.39),
        ({"criterion": "pi", "environment": ALTERNATIVES, "prior": [5, 3]}, 0.75, 0.0775),
    ],
    ids=["mean", "quantile", "M", "V", "G", "pi"],
)
def test_analytic_optima_in_both_directions(model, options, choice, value):
    result = robust_design(model, **{"environment": NOMINAL} | options)
    assert result.controls == (1,)
    assert float(result.x) == pytest.approx(choice, abs=0.01)
    assert float(result.value.value) == pytest.approx(value, abs=0.003)
    assert result.feasibility > 0.85 and result.variance.value < 1.001 * options.get("max_variance", 1)

    mirror = {"quantile": 0.1, "mean_limits": (-0.24, None)}
    options = {"environment": NOMINAL} | {name: mirror.get(name, given) for name, given in options.items()}
    mirrored = robust_design(fitted(X, -Y, bounds=BOX), maximize=True, num_points=64, **options)
    assert float(mirrored.x) == pytest.approx(choice, abs=0.015)


def test_batches_and_limits_on_the_mean_of_another_output():
    model = fitted(X, torch.stack([Y, torch.tensor((X.c + X.e).to_numpy())]), bounds=BOX)
    assert robust_design(model, environment=NOMINAL).x[:, 0].tolist() == pytest.approx([0.7, 0], abs=0.01)
    result = robust_design(model, environment=NOMINAL, output=0, constraints={1: (None, 0.5)})
    assert [result.x, result.mean.value, result.variance.value] == pytest.approx([0.3, 0.31, 0.0144], abs=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "best"}, "must be one of"),
        ({"criterion": "M"}, "needs `max_variance=`"),
        ({"quantile": 0.9}, "belongs to criterion='quantile'"),
        ({"criterion": "G"}, "list of dictionaries"),
        ({"environment": ALTERNATIVES}, "must be a dictionary"),
        ({"environment": {"e": None, "c": None}}, "leave some to control"),
        ({"criterion": "G", "environment": [{"e": None}, {"c": None}]}, "different inputs"),
        ({"criterion": "pi", "environment": ALTERNATIVES, "prior": [1, 1, 1]}, r"broadcast to \[2\]"),
    ],
)
def test_bad_input_names_its_remedy(model, options, message):
    with pytest.raises(ValueError, match=message):
        robust_design(model, **{"environment": NOMINAL} | options)
