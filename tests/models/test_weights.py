"""The evidence behind an average's weights, and the widening of its intervals, against independent arithmetic."""

import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

from torchshp import AverageModel, GPModel


def fit_for_log_evidence(model):
    """Fit the model as an average does, and return the log evidence that it used. Only this knows of internals."""
    from torchshp.models.auto import weights as weighting

    with patch.object(weighting, "useful_evidence", wraps=weighting.useful_evidence) as useful:
        AverageModel([model]).fit(parameter_draws=0)
    return useful.call_args.args[0]


NUGGET = 1e-4
NEW = [[0.2, 0.9], [0.5, 0.5], [1.3, -0.2]]


def runs(inputs):
    """Runs on the unit cube that pin the lengthscales down, so that θ's posterior is nearly normal."""
    x = stats.qmc.Sobol(inputs, rng=1).random(32)
    return x, 40 + 7 * (np.sin(19 / inputs * x[:, 0]) + np.cos(8 * x[:, -1]))


def matern32_model(x, y, trend, **options):
    cube = [[0] * x.shape[-1], [1] * x.shape[-1]]
    return GPModel(x, y, kernel="matern32", trend=trend, nugget=NUGGET, bounds=cube, **options)


def dense_log_joint(x, y, trend):
    """log p(y, θ) as a function of the log lengthscales θ, from the model that docs/method.md describes."""
    count, inputs = x.shape
    terms = {"zero": np.ones((count, 0)), "constant": np.ones((count, 1)), "linear": np.c_[np.ones(count), x]}[trend]
    size = terms.shape[1]
    contrasts = linalg.null_space(terms.T) if size else np.eye(count)
    z = contrasts.T @ y
    half = (count - size) / 2
    # The coordinates that the trend takes each get the mean log density of a normal as wide as y.
    of_trend = -size * stats.norm(scale=math.sqrt(count * y.var(ddof=1) / max(size - 1, 1))).entropy()
    # The mean log lengthscale, and each input's deviation from it, have a standard deviation of 1.5.
    covariance = 1.5**2 * (1 + np.eye(inputs) - 1 / inputs)
    prior = stats.multivariate_normal(np.full(inputs, math.log(0.5 * math.sqrt(inputs))), covariance)

    def log_joint(theta):
        distance = math.sqrt(3) * np.abs(x[:, None] - x) / np.exp(theta)
        correlation = ((1 + distance) * np.exp(-distance)).prod(-1) + NUGGET * np.eye(count)
        matrix = contrasts.T @ correlation @ contrasts
        # ∫ N(z; 0, σ² matrix) dσ²/σ²
        of_contrasts = special.gammaln(half) - half * math.log(math.pi * z @ np.linalg.solve(matrix, z))
        return of_contrasts - np.linalg.slogdet(matrix)[1] / 2 + of_trend + prior.logpdf(theta)

    return log_joint


def by_quadrature(log_joint, inputs):
    axis, step = np.linspace(-5, 3, 49, retstep=True)
    grid = np.stack(np.meshgrid(*[axis] * inputs), -1).reshape(-1, inputs)
    return special.logsumexp([log_joint(theta) for theta in grid]) + inputs * math.log(step)


def by_laplace(log_joint, mode):
    step = 1e-3
    shifts = step * np.eye(len(mode))

    def second_difference(a, b):
        return log_joint(mode + a + b) - log_joint(mode + a - b) - log_joint(mode - a + b) + log_joint(mode - a - b)

    hessian = np.array([[second_difference(a, b) for a in shifts] for b in shifts]) / (2 * step) ** 2
    return log_joint(mode) - np.linalg.slogdet(-hessian / (2 * math.pi))[1] / 2


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
@pytest.mark.parametrize("inputs", [1, 2])
def test_the_log_evidence_agrees_with_dense_algebra_and_quadrature(inputs, trend):
    x, y = runs(inputs)
    model = matern32_model(x, y, trend)
    evidence = fit_for_log_evidence(model).item()
    log_joint = dense_log_joint(x, y, trend)
    assert evidence == pytest.approx(by_laplace(log_joint, model.lengthscale.log().numpy()), abs=0.01)
    assert evidence == pytest.approx(by_quadrature(log_joint, inputs), abs=0.1)


def test_each_member_has_the_evidence_of_the_runs_that_count_in_its_own_units():
    x, y = runs(2)
    alone = fit_for_log_evidence(matern32_model(x[:24], y[:24], "linear")).item()
    whole = fit_for_log_evidence(matern32_model(x, y, "linear")).item()
    mask = np.arange(32) < np.array([[24], [32]])
    batch = matern32_model(x, np.stack([y, 1000 * y - 5]), "linear", mask=mask)
    assert fit_for_log_evidence(batch).tolist() == pytest.approx([alone, whole - 32 * math.log(1000)], abs=1e-6)


def width(model):
    lower, upper = model.predict(NEW).interval(0.9)
    return upper - lower


@pytest.mark.parametrize(("copies", "factor"), [(1, 1.5), (2, 1.125), (3, 1.0), (5, 0.9)])
def test_equal_weights_scale_the_intervals(uniform, response, copies, factor):
    x = uniform(12, 2)
    models = [GPModel(x, response(x)) for _ in range(copies)]
    plain = width(AverageModel(models, widen=False))
    torch.testing.assert_close(plain, width(models[0]))
    torch.testing.assert_close(width(AverageModel(models, widen=True)), factor * plain)


def test_each_member_is_widened_by_its_own_weights_and_disagreement_is_not(uniform, response):
    x = uniform(3, 12, 2)
    models = [GPModel(x, response(x), kernel=kernel) for kernel in ("matern12", "matern72")]
    weights = x.new_tensor([[1.0, 0.0], [0.8, 0.2], [0.4, 0.6]])
    factor = x.new_tensor([[1.5], [1.26], [1.14]])  # 0.75 + 0.75 times 1, 0.68 and 0.52
    first, second = (model.predict(NEW) for model in models)
    share = weights[:, :1]
    within = share * first.variance + (1 - share) * second.variance
    between = share * (1 - share) * (first.mean - second.mean).square()
    for widen, variance in ((False, within + between), (True, factor.square() * within + between)):
        average = AverageModel(models, widen=widen)
        average.weights.copy_(weights)
        prediction = average.predict(NEW)
        torch.testing.assert_close(prediction.mean, share * first.mean + (1 - share) * second.mean)
        torch.testing.assert_close(prediction.variance, variance)
