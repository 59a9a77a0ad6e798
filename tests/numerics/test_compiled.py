"""The compiled loops beside the torch path, and where they have to run."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchshp
from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.predict.mixture import Mixture
from torchshp.kernels import families, products
from torchshp.models.bridge.binding import bind
from torchshp.numerics import jit, loops

FAMILIES = [families.Gaussian(), *map(families.Matern, (0.5, 1.5, 2.5, 3.5))]


def on_both_paths(function):
    compiled = function()
    with jit.torch_path():
        return compiled, function()


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(jit, "_WORK_FOR_A_THREAD", 1)


@jit.compiled
def compiled_exp(x):
    return loops.exp(x)


@jit.compiled
def compiled_eigh(matrix):
    return loops.eigh(matrix)


def test_the_exponential_is_exact_to_rounding():
    x = np.random.default_rng(0).uniform(-700, 700, 2000)
    np.testing.assert_allclose([compiled_exp(each) for each in x], np.exp(x), rtol=5e-16)
    np.testing.assert_equal([compiled_exp(each) for each in (0.0, -np.inf, 1e9, np.nan)], [1, 0, np.inf, np.nan])


def test_jacobis_rotations_give_an_eigendecomposition():
    half = np.random.default_rng(0).normal(size=(16, 16))
    values, vectors = compiled_eigh(half + half.T)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(half + half.T), atol=1e-12)
    np.testing.assert_allclose(vectors.T * values @ vectors, half + half.T, atol=1e-12)


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_products_agree_whatever_each_inputs_range(family, additive, uniform, two_threads):
    ranges = torch.tensor([1e-4, 3e-3, 0.04, 0.3, 1.1, 6.0], dtype=torch.float64)[:, None]
    runs, points = ranges * uniform(2, 6, 13), ranges * uniform(2, 6, 300)
    share, weights, vectors = uniform(2, 6, 1) if additive else None, uniform(2, 13, 13), uniform(2, 6, 2, 13)

    @torch.no_grad()
    def results():
        matrix = products.gram(family, runs, share)
        slopes = products.derivatives(family, runs, share, matrix, weights + weights.mT, vectors)
        return matrix, products.cross(family, runs, points, share), products.cross(family, points, runs, share), slopes

    compiled, expected = on_both_paths(results)
    torch.testing.assert_close(compiled, expected, rtol=1e-12, atol=1e-14)
    torch.testing.assert_close(compiled[1], products.plain(family, runs, points, share), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("trend", ["zero", "constant", "quadratic"])
def test_the_modes_agree(trend, uniform, response, two_threads):
    x = uniform(3, 24, 2)
    model = torchshp.SHPModel(x, response(x), trend=trend, nugget=1e-5, mask=uniform(3, 24) > 0.1)
    problem = bind(model).problem()
    modes = on_both_paths(
        lambda: laplace.find_mode(density_at(problem, problem.structure.initial), bind(model).mode(), 1e-12)
    )
    assert modes[0].abs().max() > 0.3
    torch.testing.assert_close(*modes, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "gaussian", "warp": "both", "additive": True},
        {"trend": "linear", "noise": 0.01, "isotropic": True},
    ],
)
@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_predictions_agree(kind, options, uniform, response, two_threads):
    x, new = uniform(2, 21, 2), 3 * uniform(2, 1, 600, 2) - 1
    model = kind(x, response(x), nugget=1e-6, mask=uniform(2, 21) > 0.1, **options)
    model.fit(parameter_draws=2, max_steps=5)

    def results():
        prediction = model.predict(new, noisy=True)
        return prediction.mean, prediction.variance, prediction.quantile([0.001, 0.4, 0.975])

    torch.testing.assert_close(*on_both_paths(results), rtol=1e-7, atol=1e-8)


def test_an_emulators_predictions_agree_beyond_its_runs(uniform, response):
    x, new = uniform(24, 2), 5 * uniform(50, 2) - 2
    model = torchshp.emulate(x, response(x))
    torch.testing.assert_close(*on_both_paths(lambda: model.predict(new).interval()), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "options",
    [{"transform": "auto"}, {"transform": "log"}, {"transform": "logit"}, {"limits": (None, 0.9)}],
    ids=str,
)
def test_moments_through_a_transform_agree(options, uniform):
    x, new = uniform(20, 2), 9 * uniform(200, 2) - 4
    z = 3 * x.sum(-1) - 6 - (5 * x[:, 0]).sin().square()
    y = torch.stack([z.exp(), 1 - z.exp(), x[:, 0] / 2 + 0.2, (3 * z + 9).sigmoid()]).clamp_max(0.9)
    model = torchshp.GPModel(x, y, nugget=1e-4, trend="linear", **options)
    model.fit(parameter_draws=4, max_steps=5)

    def results():
        prediction = model.predict(new)
        return prediction.mean, prediction.std

    torch.testing.assert_close(*on_both_paths(results), rtol=1e-7, atol=1e-9)


def test_a_large_offset_costs_the_moments_no_digits(uniform):
    weight, offset = uniform(1, 9, 1).softmax(1), (1024 * uniform(1, 9, 5)).round() / 1024
    df, square_scale = torch.full_like(weight, 4.0), uniform(1, 9, 5)
    variance = Mixture(weight, 2.0**40 + offset, square_scale, df).moments()[0, :, 1]
    spread = np.cov(offset[0].mT, aweights=weight.flatten(), bias=True).diagonal()
    np.testing.assert_allclose(variance, spread + 2 * (weight * square_scale).sum(1)[0].numpy(), rtol=1e-13)


def test_predictions_of_categories_agree(uniform):
    space = torchshp.Space({"kind": torchshp.Category([0, 1, 2]), "size": torchshp.Real(0, 1)})
    x = uniform(60, 2)
    x[:, 0] = (3 * x[:, 0]).floor()
    y = torch.stack([(x[:20, 0] + 4 * x[:20, 1]).sin(), x[:20].prod(-1).exp()])
    forms = {"latent_kernel": "linear", "warp": "both"}, {"additive": True, "trend": "linear"}
    model = torchshp.AverageModel([torchshp.SHPModel(x[:20], y, bounds=space, nugget=1e-4, **form) for form in forms])
    for each in model.models:
        each.fit(max_steps=5, starts=1, parameter_draws=2)

    def results():
        prediction = model.predict(x[20:])
        return prediction.mean, prediction.std

    torch.testing.assert_close(*on_both_paths(results), rtol=1e-7, atol=1e-9)


def test_an_error_in_one_piece_of_a_loop_ends_the_rest():
    begun = []

    def loop(start, stop):
        begun.append(start)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jit.run(loop, 1000, 10**8)
    assert len(begun) <= torch.get_num_threads()


def test_a_function_that_counts_no_references_cannot_leak_an_array():
    @jit.inner
    def made():
        return np.zeros(1)

    @jit.in_place
    def leaking():
        return len(made())

    with pytest.raises(Exception, match="made makes arrays"):
        numba.njit(lambda: leaking())()


@pytest.mark.parametrize("probability", [1e-4, 0.025, 0.5, 0.99])
def test_quantiles_of_far_apart_draws_agree_with_scipy(probability, uniform):
    weight, df = uniform(6).softmax(0), torch.tensor([3.0, 3, 8, 40, 1e7, 8], dtype=torch.float64)
    location, scale = 30 * uniform(6, 9) ** 3, 10 ** (3 * uniform(6, 9) - 2)
    found = Mixture(weight[None, :, None], location[None], scale[None] ** 2, df[None, :, None]).quantile(probability)

    def excess(y, i):
        return weight.numpy() @ stats.t.cdf(y, df, location[:, i], scale[:, i]) - probability

    expected = [optimize.brentq(excess, -1e4, 1e4, (i,)) for i in range(9)]
    np.testing.assert_allclose(found[0], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"neighbours": 6}, {"kernel": "cubic"}])
def test_a_mean_at_many_points_is_that_of_few_and_ignores_later_changes(options, uniform, response):
    x, new = uniform(30, 2), uniform(1500, 2)
    model = torchshp.SHPModel(x, response(x), nugget=1e-6, num_draws=4, **options)
    few, many, other = model.predict(new[:9]), model.predict(new), model.predict(new)
    new.zero_()
    model.nugget = 0.5
    torch.testing.assert_close((many.mean[:9], many.variance[:9]), (few.mean, few.variance))
    torch.testing.assert_close((other.variance, other.mean), (many.variance, many.mean))


def total_correlation(seed):
    features = np.random.default_rng(seed).random((2, 3, 40))
    return products.cross(FAMILIES[0], *map(torch.as_tensor, (features, features)), None).numpy().sum()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_loops_run_under_threads_and_after_a_fork(two_threads):
    expected = [total_correlation(seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(total_correlation, range(16))) == expected
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(total_correlation, range(16)).get(120) == expected


def test_a_fit_takes_the_torch_path_where_numba_is_switched_off_and_imports_no_sympy():
    code = (
        "import sys, torchshp; model = torchshp.GPModel(list(range(24)), [i * i for i in range(24)]); model.fit();"
        "print(round(model.predict([10.1]).mean.item()), 'sympy' in sys.modules)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env=environment)
    assert done.stdout == "102 False\n"


def test_loops_compile_where_nothing_can_be_cached():
    code = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = [];"
        "from torchshp.numerics import linalg, loops; import torch;"
        "print(linalg.orthonormalise(torch.ones(1, 1, 4).double(), torch.zeros(1, 1).double())[2].item());"
        "assert loops.orthonormalise.signatures and loops.orthonormalise.stats.cache_path is None"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "4.0\n"


@pytest.mark.parametrize(
    "form",
    [
        {"kernel": "gaussian", "warp": True, "additive": True},
        {"kernel": "radial_matern52", "warp": "both"},
        {"kernel": "matern52", "warp": "hidden", "additive": True},
        {"kernel": "matern32", "isotropic": True},
    ],
    ids=str,
)
def test_compiled_slopes_by_the_points_are_those_of_autograd(form):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(12, 3, generator=generator, dtype=torch.float64)
    model = torchshp.SHPModel(x, x.sum(-1).sin(), nugget=1e-3, **form)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.3 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64))
    points = (2.4 * torch.rand(2, 4, 3, generator=generator, dtype=torch.float64) - 0.7).requires_grad_()

    def derivatives():
        def total():
            prediction = model.predict(points)
            return prediction.mean.sum() + prediction.covariance().sin().sum()

        (first,) = torch.autograd.grad(total(), points, create_graph=True)
        return torch.autograd.grad(total(), points)[0], first, torch.autograd.grad(first.square().sum(), points)[0]

    compiled = derivatives()
    with jit.torch_path():
        torch.testing.assert_close(compiled, derivatives())
