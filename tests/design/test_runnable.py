"""Only runs that can be made: linear constraints, inputs that exist at some levels, and failures."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchshp
from torchshp import Category, GPModel, Integer, Real, Space, analysis, design
from torchshp.inference import classification
from torchshp.space import linear

SQUARE = [[0, 0], [1, 1]]
MIX = Space({name: Real(0, 1) for name in "abc"}, constraints=["a + b + c == 1", "a <= 2 * b"])
TUBE = Space({"kind": Category(["plain", "finned"]), "speed": Real(0, 1), "fin": Real(0, 1, when={"kind": "finned"})})


def fitted(x, y, bounds, **options):
    model = GPModel(x, y, bounds=bounds, **options)
    model.fit()
    return model


def test_a_constraint_is_read_as_algebra():
    assert linear.parse("1 <= 2 * (a - `b c` / 4) + 3 = -a") == [
        ({"a": -2, "b c": 0.5}, 2, False),
        ({"a": 3, "b c": -0.5}, -3, True),
    ]


@pytest.mark.parametrize("text", ["a * b <= 1", "a + b", "a != 1", "exit() < 1", "1 < 2", "a / 0 < 1", "a + z < 1"])
def test_a_bad_constraint_is_refused(text):
    with pytest.raises(ValueError, match="constraint"):
        Space({"a": Real(0, 1), "b": Real(0, 1)}, constraints=[text])


def test_constraints_that_nothing_meets_are_refused():
    with pytest.raises(ValueError, match="No run within the bounds"):
        design.sobol(4, Space({"a": Real(0, 1), "b": Real(0, 1)}, constraints="a + b >= 3"))


@pytest.mark.parametrize(("relation", "others"), [("==", 11), ("<=", 12)])
def test_twelve_fractions_are_uniform_on_their_simplex(relation, others):
    names = [f"f{j}" for j in range(12)]
    x = design.sobol(1024, Space(dict.fromkeys(names, Real(0, 1)), constraints=f"{' + '.join(names)} {relation} 1"))
    assert x.sum(-1).max() < 1 + 1e-6 and x.min() >= 0
    assert max(stats.kstest(column, stats.beta(1, others).cdf).statistic for column in x.T) < 0.07


def test_whole_numbers_and_log_scales_keep_an_equality():
    kinds = {"m": Integer(0, 9), "n": Integer(0, 9), "p": Real(0.01, 1, log=True), "q": Real(0, 1), "r": Real(0, 1)}
    x = design.maximin_latin_hypercube(12, Space(kinds, constraints=["m + n == 9", "p + q == 0.1 * m"]))
    assert (x[:, 0] + x[:, 1] == 9).all() and len(x[:, 0].unique()) > 5
    torch.testing.assert_close(x[:, 2] + x[:, 3], x[:, 0] / 10)


def test_a_saved_model_keeps_its_constraints_in_every_search(tmp_path):
    x = design.maximin_latin_hypercube(16, MIX)
    fitted(x, (x - torch.tensor([0.8, 0.1, 0.1])).square().sum(-1), MIX).save(tmp_path / "model.shp")
    model = torchshp.load(tmp_path / "model.shp")
    assert model.space.constraints == MIX.constraints
    best = analysis.optimize(model, num_draws=16).x
    assert best.tolist() == pytest.approx([22 / 35, 11 / 35, 2 / 35], abs=0.01)
    chosen = [design.suggest(model, count=2, criterion=each) for each in ("alc", design.Goal("y"))]
    for runs in (x, best[None], *chosen):
        assert ((runs.sum(-1) - 1).abs() < 1e-6).all() and (runs[:, 0] <= 2 * runs[:, 1] + 1e-6).all()
    with pytest.warns(UserWarning, match="breaks the constraints"):
        analysis.sobol(model, num_points=256, num_draws=4)


def test_a_robust_design_keeps_the_constraints_on_its_controls():
    space = Space({name: Real(0, 1) for name in "abe"}, constraints="a + b <= 1")
    x = design.maximin_latin_hypercube(20, space)
    model = fitted(x, (x[:, :2] - 0.8).square().sum(-1) + 0.1 * x[:, 2], space)
    found = analysis.robust_design(model, environment={"e": None}, num_points=16, num_draws=8)
    assert found.x.tolist() == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.fixture(scope="module")
def tube():
    runs = TUBE.to_frame(design.latin_hypercube(30, TUBE))
    assert runs.fin.isna().equals(runs.kind == "plain")
    return fitted(runs, (runs.speed - 0.3) ** 2 + np.sin(5 * runs.fin).fillna(0), TUBE)


def test_an_input_has_no_effect_where_it_does_not_exist(tube, tmp_path):
    tube.save(tmp_path / "model.shp")
    x = torch.tensor([[0, 0.4, 0.1], [0, 0.4, 0.9], [0, 0.4, torch.nan]], dtype=torch.float64)
    traced = torch.export.export(tube.freeze(), (x,)).module()
    for model in (tube, torchshp.load(tmp_path / "model.shp"), pickle.loads(pickle.dumps(tube))):
        assert model.space == TUBE
        torch.testing.assert_close(model.predict(x).mean, traced(x)[0][:1].expand(3))
    assert tube.predict_gradient(x).mean[:, 2].tolist() == [0, 0, 0]
    assert analysis.optimize(tube, num_draws=16).value.value.item() == pytest.approx(-1, abs=0.03)
    with pytest.raises(ValueError, match="x_new"):
        tube.predict([[1, 0.4, np.nan]])


@pytest.mark.parametrize(("when", "words"), [({"speed": 1}, "no Category"), ({"kind": "ribbed"}, "ribbed")])
def test_a_bad_condition_is_refused(when, words):
    with pytest.raises(ValueError, match=words):
        Space({**TUBE, "fin": Real(0, 1, when=when)})


def test_an_undeclared_filler_is_held_and_pointed_out(tube):
    frame = tube.space.to_frame(tube.x).fillna({"fin": 0.2})
    with pytest.warns(UserWarning, match="when="):
        best = analysis.optimize(fitted(frame, -tube.y.abs(), None), maximize=True, num_draws=16)
    assert (best.location.draws[:, 2][best.location.draws[:, 0] == 0] == 0.2).all()


def test_expectation_propagation_agrees_with_quadrature():
    features = torch.tensor([[1.0, -1], [1, -0.3], [1, 0.2], [1, 0.5], [1, 1.2]], dtype=torch.float64)
    succeeded, one = torch.tensor([True, True, False, True, False]), torch.ones(1, 1, dtype=torch.float64)
    fit = classification._fit(features, 0 * features[:, 0], succeeded, 2 * one, 0.002 * one)
    weights = np.stack(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2), -1)
    chance = 0.998 * stats.norm.cdf(2 * weights @ features.T.numpy())
    mass = np.where(succeeded, chance, 1 - chance).prod(-1) * stats.norm.pdf(weights).prod(-1) * 0.04**2
    assert fit.log_evidence.item() == pytest.approx(np.log(mass.sum()), abs=0.02)
    expected = (mass[..., None] * chance).sum((0, 1)) / mass.sum()
    assert fit.chance(features, 0 * features[:, 0])[0].tolist() == pytest.approx(expected, abs=0.01)


X = design.latin_hypercube(40, SQUARE)
Y = 0.2 * (3 * X[:, 0]).sin() - X.sum(-1)
WORKED = X.sum(-1) <= 1.3


def test_every_search_keeps_away_from_the_crashes():
    model = fitted(X, Y.where(WORKED, torch.nan), SQUARE, mask=WORKED)
    near, far = model.success_probability([[0.3, 0.3], [0.95, 0.95]])
    assert near > 0.95 and far < 0.05
    assert 1.1 < analysis.optimize(model, num_draws=16).x.sum() < 1.4
    for criterion in ("alc", design.Goal("y")):
        assert design.suggest(model, count=3, criterion=criterion).sum(-1).max() < 1.45


def test_runs_that_were_masked_or_failed_at_random_close_off_nothing():
    assert fitted(X, Y, SQUARE, mask=WORKED).success_probability([[0.95, 0.95]]) == 1
    worked = torch.arange(40) % 6 > 0
    model = fitted(X, Y.where(worked, torch.nan), SQUARE, mask=worked)
    assert (model.success_probability(design.sobol(64, SQUARE)) - 0.82).abs().max() < 0.12
    assert analysis.optimize(model, num_draws=16).x.sum() > 1.9


def test_an_optimum_at_a_vertex_of_many_fractions_is_found():
    names = [f"f{j}" for j in range(8)]
    space = Space(dict.fromkeys(names, Real(0, 0.5)), constraints=" + ".join(names) + " == 1")
    x = design.maximin_latin_hypercube(24, space)
    model = fitted(x, (x * torch.arange(8)).sum(-1) + x[:, 0] * x[:, 1], space)
    for best in (analysis.optimize(model, num_draws=8).x, design.suggest(model, criterion=design.Goal("y"))[0]):
        assert best.tolist() == pytest.approx([0.5, 0.5] + [0] * 6, abs=0.03)
