"""The average information, and the searches that use it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchshp
from torchshp.inference.fit.fitting import fit
from torchshp.inference.fit.search import Effort
from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.objectives import SEARCH_FLOOR, SmallSamplePosterior
from torchshp.models import average
from torchshp.models.bridge.binding import bind
from torchshp.numerics.quasi_newton import Status


@pytest.mark.parametrize(
    "options", [{"warp": True, "additive": True}, {"warp": "hidden", "kernel": "gaussian", "trend": "linear"}]
)
def test_it_is_what_dense_algebra_and_autograd_give(options, uniform, response):
    x = uniform(15, 2)
    model = torchshp.GPModel(x, response(x), **options)
    model.nugget = 1e-3
    problem = bind(model).problem()
    structure, observations = problem.structure.differentiable(), problem.observations
    theta = structure.initial + uniform(*structure.initial.shape) - 0.5

    def matrix(theta):
        values = structure.layout.unpack(theta[None])
        return structure.matrix(values, observations)[0] + (structure.nugget(values) + SEARCH_FLOOR) * torch.eye(15)

    precision = matrix(theta[0]).inverse()

    def without(rows):
        return precision - precision @ rows.T @ torch.linalg.solve(rows @ precision @ rows.T, rows @ precision)

    y = observations.y[0]
    solved = without(observations.columns[0, :-1]) @ y
    moved = torch.autograd.functional.jacobian(lambda theta: matrix(theta) @ solved, theta[0])
    expected = observations.df / (2 * y @ solved) * moved.T @ without(observations.columns[0]) @ moved
    found = laplace.evaluate(problem, theta, bind(model).mode(), 4).curvature[0]
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)


def test_it_reaches_the_optimum_of_bfgs_in_fewer_steps(uniform, response):
    x = uniform(4, 60, 6)
    problem = bind(torchshp.GPModel(x, response(x), warp=True, additive=True)).problem()
    quick = fit(problem, None, Effort(starts=1))
    slow = fit(replace(problem, objective=SmallSamplePosterior()), None, Effort(starts=1))
    assert (quick.status == Status.CONVERGED).all() and (quick.peak - slow.peak).median() > -0.05
    assert quick.steps.sum() < 0.7 * slow.steps.sum()


def test_a_search_ends_early_only_for_the_member_whose_cutoff_is_out_of_reach(uniform, response):
    x = uniform(50, 3)
    problem = bind(torchshp.GPModel(x, response(x).expand(2, -1), warp=True)).problem()
    whole = fit(problem, None, Effort(starts=1))
    raced = fit(replace(problem, cutoff=whole.peak + x.new_tensor([-5.0, 500.0])), None, Effort(starts=1))
    assert raced.status.tolist() == [Status.CONVERGED, Status.PRUNED]
    assert raced.steps[0] == whole.steps[0] > raced.steps[1]


def test_an_emulator_says_when_its_search_was_cut_short(uniform, response, monkeypatch):
    monkeypatch.setattr(average, "effort_for", lambda _, effort: replace(effort, max_steps=2))
    x = uniform(40, 2)
    with pytest.warns(torchshp.FitWarning, match="cap of steps"):
        torchshp.emulate(x, response(x))


def test_a_learnt_projection_of_many_inputs_does_not_overfit():
    rng = np.random.default_rng(0)
    x, new, direction = rng.random((120, 24)), rng.random((400, 24)), rng.normal(size=24) / np.arange(1, 25)

    def simulate(u):
        return np.logaddexp(0, 8 * (u - 0.5) @ direction) * (1 + np.sin(5 * u[:, 3] + 4 * u[:, 7]) ** 2)

    prediction = torchshp.emulate(x, simulate(x)).predict(new)
    assert torchshp.validation.coverage(prediction, simulate(new)) > 0.85
