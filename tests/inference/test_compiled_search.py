"""The compiled search beside the torch path, whose derivatives other tests hold to autograd."""

from dataclasses import replace

import pytest
import torch

import torchshp
from torchshp.inference.fit.fitting import fit
from torchshp.inference.fit.search import Effort
from torchshp.models.bridge.binding import bind
from torchshp.numerics import jit
from torchshp.numerics.quasi_newton import Status

MIXED = torchshp.Space(
    {
        "kind": torchshp.Category([0, 1, 2, 3]),
        "size": torchshp.Real(0, 1),
        "angle": torchshp.Periodic(0, 1),
        "grade": torchshp.Category([0, 1, 2]),
        "load": torchshp.Real(0, 1),
    }
)
FORMS = [
    (torchshp.GPModel, {"kernel": "matern12", "isotropic": True, "trend": "zero"}),
    (torchshp.GPModel, {"kernel": "matern72", "warp": "both", "additive": True, "nugget": 1e-3}),
    (torchshp.GPModel, {"kernel": "gaussian", "warp": "hidden", "trend": "linear"}),
    (torchshp.SHPModel, {"kernel": "gaussian", "warp": True, "additive": True}),
    (torchshp.SHPModel, {"kernel": "radial_matern52", "warp": "both", "latent_kernel": "linear"}),
    (torchshp.SHPModel, {"trend": "linear", "latent_isotropic": False, "num_knots": 30}),
]


def on_both_paths(function):
    compiled = function()
    with jit.torch_path():
        return compiled, function()


def model_of(kind, form, space, uniform):
    x = uniform(3, 27, 5)
    y = (4 * x[..., 1] * x[..., 4]).exp() * (6 * x[..., 2]).sin() + x[..., 0]
    if space is not None:
        x[..., 0], x[..., 3] = (4 * x[..., 0]).floor(), (3 * x[..., 3]).floor()
        form = {name: value for name, value in form.items() if name != "latent_isotropic"}
    return kind(x, y, mask=uniform(3, 27) > 0.15, bounds=space, **form)


@pytest.mark.parametrize("space", [None, MIXED], ids=["lines", "mixed"])
@pytest.mark.parametrize(("kind", "form"), FORMS, ids=str)
def test_an_evaluation_agrees(kind, form, space, uniform):
    problem = bind(model_of(kind, form, space, uniform)).problem()
    layout, guess = problem.structure.layout, problem.structure.zero_latent()
    theta = problem.structure.initial + (uniform(3, layout.size) - 0.5) * layout.free
    assert problem.objective.compile(problem) is not None

    @torch.no_grad()
    def results():
        value, gradient, memo, curvature = problem.objective.evaluate(problem, theta, guess, 30)
        of_search = value, gradient * layout.free, memo[:, : guess.shape[1]], layout.among_free(curvature)
        return *of_search, *problem.objective.value(problem, theta, guess)

    torch.testing.assert_close(*on_both_paths(results), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("kind", "form"), FORMS, ids=str)
def test_the_searches_take_the_same_steps(kind, form, uniform):
    problem = bind(model_of(kind, form | {"nugget": 1e-4}, None, uniform)).problem()
    problem = replace(problem, is_small_sample=torch.zeros(3, dtype=torch.bool))
    compiled, expected = on_both_paths(lambda: fit(problem, None, Effort(starts=3, tolerance=0.03, max_steps=12)))
    assert compiled.steps.tolist() == expected.steps.tolist()
    assert compiled.status.tolist() == expected.status.tolist()
    for name in ("theta", "mode", "peak", "inverse_hessian"):
        torch.testing.assert_close(getattr(compiled, name), getattr(expected, name), rtol=1e-5, atol=1e-5)


def test_a_member_that_is_pruned_or_fails_stops_alone(uniform):
    problem = bind(model_of(*FORMS[1], None, uniform)).problem()
    columns = problem.observations.columns.clone()
    columns[2, -1] = torch.nan
    problem = replace(
        problem,
        observations=replace(problem.observations, columns=columns),
        cutoff=torch.tensor([-torch.inf, 1e4, 0], dtype=torch.float64),
        is_small_sample=torch.zeros(3, dtype=torch.bool),
    )
    for found in on_both_paths(lambda: fit(problem, None, Effort(starts=1))):
        assert found.status.tolist() == [Status.CONVERGED, Status.PRUNED, Status.FAILED]


def test_threads_change_no_digit(uniform, monkeypatch):
    problem = bind(model_of(*FORMS[3], None, uniform)).problem()
    alone = fit(problem, None, Effort())
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(jit, "_WORK_FOR_A_THREAD", 1)
    assert fit(problem, None, Effort()).theta.equal(alone.theta)
