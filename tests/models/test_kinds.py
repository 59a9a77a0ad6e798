"""Models of inputs that are not plain numbers."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchshp
from torchshp import Category, Discrete, GPModel, Integer, Periodic, Real, SHPModel, Space, analysis, design
from torchshp.inference.likelihood import laplace
from torchshp.models.bridge.binding import bind

SPACE = Space(
    {
        "viscosity": Real(1e-6, 1e-2, log=True),
        "layers": Integer(1, 6),
        "angle": Periodic(0, 360),
        "material": Category(["steel", "tin", "oak", "elm"]),
    }
)
X = design.maximin_latin_hypercube(40, SPACE)
NEW = design.sobol(64, SPACE)


def simulator(x):
    stiffness = x.new_tensor([3.0, 1.0, 2.0, 2.1])[x[..., 3].long()]
    return stiffness * x[..., 1].sqrt() + 0.3 * x[..., 0].log() + x[..., 2].deg2rad().sin()


@pytest.fixture(scope="module")
def model():
    model = GPModel(SPACE.to_frame(X), simulator(X), kernel="gaussian", bounds=SPACE)
    model.fit()
    return model


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        (SHPModel, {"warp": True, "additive": True, "num_knots": 4}),
        (GPModel, {"warp": "hidden", "additive": True, "kernel": "gaussian"}),
        (GPModel, {"isotropic": True}),
    ],
)
def test_the_written_derivatives_are_autograds(kind, form, uniform):
    space = Space({**SPACE, "finish": Category(["a", "b", "c"])})
    x = design.latin_hypercube(15, space)
    problem = bind(kind(x, simulator(x), bounds=space, nugget=1e-3, **form)).problem()
    assert problem.structure.has_written_derivatives
    theta = problem.structure.initial + uniform(*problem.structure.initial.shape) - 0.5
    given = problem, theta, problem.structure.zero_latent(), 30
    free = problem.structure.layout.free
    written, expected = (route(*given).gradient * free for route in (laplace.in_closed_form, laplace.by_autograd))
    torch.testing.assert_close(written, expected, rtol=1e-4, atol=1e-6)  # The latent's mode is not exact.


def test_every_kind_is_learnt_and_saved(model, tmp_path):
    model.save(tmp_path / "model.shp")
    loaded = torchshp.load(tmp_path / "model.shp")
    mean = loaded.predict(SPACE.to_frame(NEW)).mean
    assert loaded.space == SPACE and torch.equal(mean, model.predict(NEW).mean)
    assert (mean - simulator(NEW)).std() < 0.02 * simulator(NEW).std()
    torch.testing.assert_close(model.predict(NEW + torch.tensor([0, 0, 720, 0])).mean, mean)


def test_gradients_are_in_the_users_units(model):
    points = NEW[:3].clone().requires_grad_()
    (expected,) = torch.autograd.grad(model.predict(points).mean.sum(), points)
    torch.testing.assert_close(model.predict_gradient(points).mean, expected, rtol=1e-6, atol=1e-8)
    torch.testing.assert_close(expected[:, 0], 0.3 / NEW[:3, 0], rtol=0.05, atol=0)


def test_the_order_of_the_levels_does_not_matter(model):
    other = Space({**SPACE, "material": Category(["oak", "steel", "elm", "tin"])})
    twin = GPModel(SPACE.to_frame(X), simulator(X), kernel="gaussian", bounds=other)
    twin.fit()
    torch.testing.assert_close(twin.predict(SPACE.to_frame(NEW)).mean, model.predict(NEW).mean, rtol=0, atol=2e-3)


def test_a_level_that_was_never_run_is_wide_and_is_suggested():
    model = GPModel(X, simulator(X), mask=X[:, 3] != 0, bounds=SPACE)
    model.fit()
    lower, upper = model.predict(NEW).interval()
    is_new = NEW[:, 3] == 0
    assert ((lower < simulator(NEW)) & (simulator(NEW) < upper))[is_new].all()
    assert (upper - lower)[is_new].min() > 5 * (upper - lower)[~is_new].median()
    assert design.suggest(model)[0, 3] == 0
    with pytest.raises(ValueError, match="'glass'"):
        model.predict(SPACE.to_frame(NEW).assign(material="glass"))


def test_a_column_that_samples_many_levels_may_meet_another():
    runs = pd.DataFrame({"t": np.linspace(0, 1, 20), "fibre": list("aaaaaaaaaabbbbccddef")})
    model = GPModel(runs, runs.t + runs.fibre.map(ord))
    new = pd.DataFrame({"t": [0.3, 0.3], "fibre": ["a", "z"]})
    with pytest.warns(UserWarning, match=r"\['z'\]"):
        assert model.predict(new).std[1] > model.y.std()
    with pytest.raises(ValueError, match="'z'"):
        model.condition(new, [1.0, 2.0])


def test_what_follows_a_fit_keeps_to_the_space(model):
    def feasible(x):
        return x[:, 1] + x[:, 2] / 30 <= 8

    suggested = design.suggest(model, count=4, feasible=feasible)
    assert feasible(suggested).all() and torch.equal(suggested[:, [1, 3]].round(), suggested[:, [1, 3]])
    best = analysis.optimize(model, maximize=True, feasible=feasible, num_draws=8).x
    torch.testing.assert_close(best, best.new_tensor([1e-2, 6, 60, 0]), rtol=0.03, atol=0)
    with pytest.raises(ValueError, match=r"'layers' of candidates is 2\.5"):
        design.suggest(model, [[1e-3, 2.5, 0, 0]])


def test_analyses_take_each_kind_evenly(model):
    grid = design.sobol(2**14, SPACE)
    y = simulator(grid)
    between = torch.stack([y[grid[:, 3] == level].mean() for level in range(4)]).var(correction=0)
    indices = analysis.sobol(model, num_points=64, num_draws=8)
    assert float(indices.first_order[3]) == pytest.approx(float(between / y.var()), abs=0.03)
    mixed = analysis.propagate(model, distributions={"material": {"tin": 0.5, "oak": 0.5}}, num_draws=8, num_points=512)
    assert float(mixed.mean.value) == pytest.approx(float(y[(grid[:, 3] - 1.5).abs() < 1].mean()), abs=0.03)


def test_an_input_over_decades_is_tried_on_the_log_scale():
    x = design.latin_hypercube(16, Space({"rate": Real(1e-5, 1, log=True)}))
    model = torchshp.emulate(x, torch.stack([(0.5 * x[:, 0].log()).sin(), 3 * x[:, 0] - 1]))
    assert model.runs.domain.assumed_log.flatten().tolist() == [True, False]
    assert "Assumed: x1 is on the log scale" in model.summary()
    assert model.predict([0.0, -1.0]).variance.isfinite().all()
    # An assumption about the emulator is none about how the input is distributed.
    mean = analysis.propagate(model, num_draws=4, num_points=256).mean.value[1]
    assert float(mean) == pytest.approx(3 * float(model.bounds[1].mean()) - 1, abs=0.01)


def test_two_fidelities_keep_the_kinds(model):
    both = torchshp.TwoFidelityModel(model, X[:12], 2 * simulator(X[:12]) + 1, scale="constant")
    both.fit(parameter_draws=0)
    assert (both.predict(NEW).mean - 2 * simulator(NEW) - 1).abs().max() < 0.3


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_the_loop_keeps_to_its_space_and_learns_where_runs_fail():
    def failing(x):
        return torch.where(x[:, 0] > 0.6, torch.nan, (5 * x[:, 0]).sin() * x[:, 1])

    space = Space({"load": Real(0, 1), "gear": Discrete([1, 2, 5, 7, 9])})
    loop = design.AdaptiveDesign(
        failing, space, feasible=lambda x: x[:, 1] < 9, initial=12, count=4, model=GPModel, criterion="alm"
    )
    loop.run(28)
    assert set(loop.x[:, 1].tolist()) == {1, 2, 5, 7}
    assert (~loop.mask[12:]).sum() <= 3
