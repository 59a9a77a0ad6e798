from dataclasses import replace

import pytest
import torch

import torchshp
from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.models.bridge.binding import bind
from torchshp.numerics import jit


@pytest.mark.parametrize("trend", ["zero", "constant", "quadratic"])
def test_derivatives_in_the_latent_agree_with_autograd(trend, uniform, response):
    x = uniform(14, 2)
    model = torchshp.SHPModel(x, response(x), trend=trend, num_knots=5, nugget=1e-3, mask=torch.arange(14) != 3)
    assert_derivatives(model, uniform(1, 5) - 0.5)


def assert_derivatives(model, latent):
    problem = bind(model).problem()
    density = density_at(problem, problem.structure.initial)

    def f(v):
        return density.regress(v[None, None]).value.sum()

    _, gradient, curvature = density.curvature(latent)
    torch.testing.assert_close(gradient[0], torch.autograd.functional.jacobian(f, latent[0]))
    torch.testing.assert_close(density.gradient(latent[None])[1][0], gradient)
    torch.testing.assert_close(curvature[0], -torch.autograd.functional.hessian(f, latent[0]))


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "gaussian", "trend": "linear", "isotropic": True},
        {"warp": "both", "additive": True},
        {"warp": True, "additive": True},
        {"warp": "hidden", "additive": True, "kernel": "gaussian"},
        {"kernel": "matern12", "latent_isotropic": False},
    ],
)
def test_the_closed_form_gradient_agrees_with_autograd(kind, options, uniform, response):
    x = uniform(2, 20, 2)
    if kind is torchshp.GPModel:
        options = {name: value for name, value in options.items() if not name.startswith("latent")}
    model = kind(x, response(x), mask=uniform(2, 20) > 0.15, **options)
    model.nugget = 1e-4
    problem = bind(model).problem()
    theta = problem.structure.initial + 0.5 * (uniform(*problem.structure.initial.shape) - 0.5)
    plain = replace(problem, structure=problem.structure.differentiable())
    mode = laplace.find_mode(density_at(problem, theta), bind(model).mode(), tolerance=1e-14)
    closed = laplace.in_closed_form(problem, theta, mode, 4)
    with jit.torch_path():
        expected = laplace.by_autograd(plain, theta, mode, 4)
    torch.testing.assert_close(closed[:3], expected[:3], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["gradients", "known noise", "estimated noise", "fixed variance"])
def test_every_density_has_the_derivatives_that_autograd_finds(kind, uniform, response):
    x = uniform(9, 2)
    options = {
        "gradients": {"grad": uniform(9, 2).masked_fill(uniform(9, 2) < 0.2, torch.nan)},
        "known noise": {"noise": 0.1 * uniform(9)},
        "estimated noise": {"noise": "estimate"},
        "fixed variance": {"estimator": torchshp.Estimator(moment_variance=True)},
    }
    assert_derivatives(
        torchshp.SHPModel(x, response(x), trend="linear", num_knots=5, nugget=1e-3, **options[kind]), uniform(1, 5)
    )
