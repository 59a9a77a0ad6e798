"""A user's own GPyTorch kernel means what it means to GPyTorch."""

from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.constraints import GreaterThan, Interval, LessThan, Positive
from scipy import optimize

import torchshp
from torchshp.kernels.stationary import StationaryKernel

KERNELS = {
    "scaled": lambda: kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)),
    "sum": lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[0])) + kernels.RQKernel(active_dims=[1]),
    "product": lambda: kernels.ScaleKernel(kernels.PeriodicKernel() * kernels.MaternKernel(1.5)),
    "constant": lambda: kernels.RQKernel(ard_num_dims=2) + kernels.ConstantKernel(),
    "compact": lambda: kernels.PiecewisePolynomialKernel(),
    "spectral": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
}


@pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
def test_each_row_of_values_gives_gpytorchs_own_correlation(make, uniform):
    correlation, x = StationaryKernel(make(), 2, torch.Size(), 1.5, 1.5), uniform(5, 2)
    values = {name: uniform(3, *value.shape) for name, value in correlation.named_parameters()}
    found = correlation.evaluate(values, x.expand(3, -1, -1))
    for row in range(3):
        for name, value in correlation.named_parameters():
            value.data.copy_(values[name][row])
        expected = correlation.kernel(x).to_dense()
        torch.testing.assert_close(found[row], expected / expected[0, 0], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["scaled", "sum", "product"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_compound_kernels_fit_and_are_saved(name, batch, uniform, tmp_path):
    x, new = uniform(*batch, 20, 2), uniform(50, 2)
    model = torchshp.GPModel(x, (3 * x).sin().sum(-1), kernel=KERNELS[name]())
    model.fit(parameter_draws=4)
    assert (model.predict(new).mean - (3 * new).sin().sum(-1)).abs().mean() < 0.05
    assert model.summary() and model.log_prior().isfinite().all()
    model.save(tmp_path / "model.shp")
    loaded = torchshp.load(tmp_path / "model.shp", kernel=KERNELS[name]())
    assert torch.equal(loaded.predict(new).mean, model.predict(new).mean)


LIMITED = {
    "lower": ({"lengthscale_constraint": GreaterThan(0.9, transform=None)}, 0.9, np.inf),
    "upper": ({"lengthscale_constraint": LessThan(0.1, transform=None, initial_value=0.05)}, 0, 0.1),
    "both": ({"lengthscale_constraint": Interval(0.02, 0.1, transform=None)}, 0.02, 0.1),
    "positive": ({"lengthscale_constraint": Positive(transform=None)}, 0, np.inf),
    "uniform": ({"lengthscale_prior": priors.UniformPrior(0.02, 0.1)}, 0.02, 0.1),
    "uniform, above": ({"lengthscale_prior": priors.UniformPrior(0.9, 3.0)}, 0.9, 3),
}


@pytest.mark.parametrize(("options", "least", "greatest"), LIMITED.values(), ids=LIMITED)
def test_limits_hold_for_the_estimate_and_its_draws(options, least, greatest, tmp_path):
    x = torch.linspace(0, 1, 12, dtype=torch.float64)
    model = torchshp.GPModel(x, (5 * x).sin(), kernel=kernels.MaternKernel(**options), nugget=1e-6)
    assert model.fit(parameter_draws=16).converged
    kernel = model.covar_module.base_kernel.kernel
    drawn = kernel.raw_lengthscale_constraint.transform(model.drawn.theta[:, 0])
    lengths = torch.cat([drawn, model.lengthscale])
    assert least - 1e-7 <= lengths.min() < lengths.max() <= greatest + 1e-7
    assert model.log_prior().isfinite() and model.predict(x / 2).std.isfinite().all()


def test_the_estimate_under_an_unenforced_constraint_is_the_posteriors_mode():
    x = torch.linspace(0, 1, 12, dtype=torch.float64)
    options = {"lengthscale_prior": priors.GammaPrior(3.0, 6.0)}
    kernel = kernels.MaternKernel(lengthscale_constraint=GreaterThan(0.025, transform=None), **options)
    model = torchshp.GPModel(x, (9 * x).sin(), kernel=kernel, nugget=1e-6)
    model.fit(tolerance=1e-8)
    found = model.lengthscale.item()

    def loss(length):
        model.lengthscale = length
        return -(model.log_marginal_likelihood() + model.log_prior()).item()

    assert found == pytest.approx(optimize.minimize_scalar(loss, bounds=(0.03, 3)).x, rel=1e-3)


def test_a_prior_and_a_constraint_that_exclude_each_other_are_refused():
    kernel = kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(1, 2), lengthscale_constraint=LessThan(0.5))
    with pytest.raises(ValueError, match="no value in common"):
        torchshp.GPModel([0, 1, 2], [1, 0, 2], kernel=kernel)


def test_neither_the_kernel_nor_gpytorchs_settings_change_while_it_is_evaluated(uniform, response):
    seen = []

    class Watched(kernels.RQKernel):
        def forward(self, *arguments, **options):
            settings = gpytorch.settings
            flags = settings.trace_mode.on(), settings.lazily_evaluate_kernels.on(), settings.debug.on()
            seen.append((flags, [id(value) for model in models for value in model.parameters()]))
            return super().forward(*arguments, **options)

    x, models = uniform(12, 2), []
    models.append(torchshp.GPModel(x, response(x), kernel=Watched() + kernels.RBFKernel()))
    seen.clear()
    models[0].fit(parameter_draws=2)
    expected = (False, True, gpytorch.settings.debug.on()), [id(value) for value in models[0].parameters()]
    assert seen and all(entry == expected for entry in seen)


def test_threads_share_a_model(uniform, response):
    x, new = uniform(12, 2), uniform(50, 2)
    model, twin = (torchshp.SHPModel(x, response(x), kernel=KERNELS["product"](), num_draws=4) for _ in range(2))
    with ThreadPoolExecutor(3) as pool:
        means = list(pool.map(lambda _: model.predict(new).mean, range(30)))
    for mean in means:
        torch.testing.assert_close(mean, twin.predict(new).mean)
