import math

import pytest
import torch

import torchshp
from tests.analysis.helpers import fitted, holds, unit
from torchshp.analysis import optimize

BOX = [[-1, -1], [1, 1]]
X = 2 * unit(40, 2) - 1
BOWL, DISC = (X - torch.tensor([0.6, 0.8])).square().sum(-1), X.square().sum(-1)


@pytest.fixture(scope="module")
def pair():
    return fitted(X, torch.stack([BOWL, DISC]), bounds=BOX)


def test_each_member_has_its_own_optimum_inside_or_on_the_boundary(pair):
    with torch.inference_mode():
        least = optimize(pair)
    assert least.x.flatten().tolist() == pytest.approx([0.6, 0.8, 0, 0], abs=0.005)
    assert least.value.value.abs().max() < 0.005 and least.regret.upper.max() < 0.005
    most = optimize(pair, [[-1, 0.5], [1, 0.5]], output=0, maximize=True)
    assert [*most.x, most.value.value] == pytest.approx([-1, 0.5, 2.65], abs=0.005)


@pytest.mark.parametrize("separate", [False, True])
def test_a_constrained_optimum(pair, separate):
    if separate:
        result = optimize(fitted(X, BOWL), BOX, constraints={fitted(X, -DISC): (-0.25, math.inf)})
    else:
        result = optimize(pair, output=0, constraints={1: (None, 0.25)})
    assert [*result.x, result.value.value] == pytest.approx([0.3, 0.4, 0.25], abs=0.005)
    assert result.feasibility > 0.85


def test_a_poor_emulator_says_so():
    x = unit(7, 1)
    model = torchshp.emulate(x, (12 * x[:, 0]).sin() + x[:, 0], bounds=[[0], [1]])
    result, grid = optimize(model, level=0.9), torch.linspace(0, 1, 201)
    samples = model.predict(grid).sample(2000)
    exact = samples[:, round(200 * float(result.x))] - samples.amin(-1)
    assert float(result.regret.value) == pytest.approx(float(exact.mean()), rel=0.35)
    assert holds(result.location, grid[samples.argmin(-1)].median())


def test_impossible_limits_warn(pair):
    with pytest.warns(UserWarning, match="No point was found"):
        result = optimize(pair, output=0, constraints={1: (None, -1)})
    assert result.feasibility == 0 and result.x.abs().max() < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {1: (0, 1)}}, "`output=`"),
        ({"output": 2}, "There are 2"),
        ({"output": 0, "constraints": {1: 0.5}}, r"pair \(lower, upper\)"),
        ({"output": 0, "constraints": {1: (1, 0)}}, "below the upper"),
    ],
)
def test_bad_input_names_its_remedy(pair, options, message):
    with pytest.raises(ValueError, match=message):
        optimize(pair, **options)


@pytest.mark.parametrize("maximize", [False, True])
def test_of_very_many_runs_the_best_are_tried(maximize, monkeypatch):
    """The optimum is a spike at one run, which no evenly spaced candidate comes near."""
    monkeypatch.setattr("torchshp.analysis.optimisation._CANDIDATES", 16)
    x = torch.rand(60, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y = 0.01 * x.sum(-1)
    y[[41, 47, 53]] = torch.tensor([-5.0, 5.0, torch.nan], dtype=torch.float64)
    model = torchshp.GPModel(x, torch.stack([x[:, 0], y]), mask=~y.isnan(), kernel="gaussian", nugget=1e-8)
    model.lengthscale = 0.01
    best = optimize(model, output=1, maximize=maximize, num_draws=16)
    torch.testing.assert_close(best.x, x[47 if maximize else 41], rtol=0, atol=2e-3)
