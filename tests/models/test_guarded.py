"""`emulate` on designs that prove little, and beyond its runs."""

import copy
import itertools

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchshp
from benchmarks.honesty.simulators import SIMULATORS
from torchshp import validation
from torchshp.inference.predict.discrepancy import Discrepancy
from torchshp.models.auto.design import joint_variation, levels

NEW = qmc.Sobol(3, rng=5).random(256)
GRID = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=3)))
SWEEPS = np.vstack([np.full(3, 0.5), *(0.5 + step * np.eye(3) for step in (-0.5, -0.25, 0.25, 0.5))])
DESIGNS = {"grid": GRID, "sweeps": SWEEPS, "few": qmc.LatinHypercube(3, rng=2).random(11)}


def responses(u):
    a, b, c = u.T
    return np.stack([np.sin(6 * a) + b * np.exp(c), a / (0.15 + a) + 2 * b * c, np.cos(3 * a + 2 * b) * (1 + c)])


def outputs(u):
    return np.vstack([responses(u), *(simulator(u) for size, simulator in SIMULATORS.values() if size == 3)])


@pytest.fixture(scope="module")
def swept():
    """Its discrepancy has terms of both kinds."""
    return torchshp.emulate(SWEEPS, responses(SWEEPS), transform="identity")


@pytest.mark.parametrize(("design", "mean", "least"), [("grid", 0.88, 0.7), ("sweeps", 0.75, 0.4)])
def test_intervals_cover_on_designs_that_prove_little(design, mean, least):
    """Sweeps show no interaction, and several of these responses have a strong one."""
    x = DESIGNS[design]
    covered = validation.coverage(torchshp.emulate(x, outputs(x)).predict(NEW), outputs(NEW))
    assert covered.mean() > mean and covered.min() > least


def test_intervals_cover_with_eleven_runs_of_three_inputs():
    """So few runs now and then mislead every candidate alike, so this is judged over several designs."""
    x = np.stack([qmc.LatinHypercube(3, rng=seed).random(11) for seed in range(6)])
    model = torchshp.emulate(x[:, None], np.stack([outputs(each) for each in x]))
    covered = validation.coverage(model.predict(NEW), outputs(NEW))
    assert covered.mean() > 0.88 and (covered < 0.6).double().mean() < 0.1


def test_inputs_that_vary_one_at_a_time_have_no_joint_variation():
    x = torch.tensor(np.stack([np.resize(SWEEPS, (64, 3)), GRID]))
    torch.testing.assert_close(joint_variation(x, torch.ones(2, 64, dtype=torch.bool)), x.new_tensor([0, 1]))


def test_a_latin_hypercube_needs_no_discrepancy():
    x = qmc.LatinHypercube(3, rng=0).random(30)
    assert not torchshp.emulate(x, responses(x)[0]).discrepancy.any()


def test_levels_count_shared_and_huddled_values_once():
    x = torch.tensor([[0, 0.5, 0.5, 1, 1, 9], [0, 1e-9, 2, 4, 6, 9], [3, 3, 3, 3, 3, 9]], dtype=torch.float64).T
    found = levels(x[None], torch.arange(6)[None] < 5)[0]
    torch.testing.assert_close(found, x.new_tensor([2, 3, torch.nan]), equal_nan=True)


def test_the_discrepancy_is_a_matern_process_given_zeros_at_the_runs(uniform):
    def matern(a, b):
        s = 5**0.5 * np.abs(a[:, None] - b) / (0.5 * 2**0.5 * np.ptp(runs, axis=0))
        return ((1 + s + s**2 / 3) * np.exp(-s)).prod(-1)

    x, new, mask = 7 * uniform(1, 8, 2), 7 * uniform(1, 4, 2), torch.arange(8)[None] != 2
    runs, points = x[mask].numpy(), new[0].numpy()
    expected = matern(points, points) - matern(points, runs) @ np.linalg.solve(matern(runs, runs), matern(runs, points))
    term = Discrepancy.of(x, mask, x.new_tensor([3.0]))
    np.testing.assert_allclose(term.covariance(new[:, None], None)[0, 0], 3 * expected, atol=1e-7)
    np.testing.assert_allclose(term.variances(new)[0], 3 * expected.diagonal(), atol=1e-7)
    without = 3 / np.linalg.inv(matern(runs, runs)).diagonal()
    np.testing.assert_allclose(term.held_out_variances(x)[mask], without, rtol=1e-5)

    pair = new[:, :, None] + x.new_tensor([[-1e-3, 0], [1e-3, 0]])
    difference = x.new_tensor([-500.0, 500.0])
    slope = difference @ term.covariance(pair, None) @ difference
    torch.testing.assert_close(term.slope_variances(new)[..., 0], slope, rtol=1e-3, atol=0)


def test_the_discrepancy_leaves_the_mean_and_the_runs_alone(swept):
    bare = copy.deepcopy(swept)
    bare.discrepancy.zero_()
    assert (swept.discrepancy > 0).all()
    assert torch.equal(swept.predict(NEW).mean, bare.predict(NEW).mean)
    assert (swept.predict(NEW).variance > bare.predict(NEW).variance).all()
    torch.testing.assert_close(swept.predict(SWEEPS).variance, bare.predict(SWEEPS).variance, atol=1e-8, rtol=0)


def test_variances_covariances_draws_and_samples_agree(swept):
    points = np.r_[NEW[:3], [[1.2, 0.1, 0.9]]]
    prediction, draws = swept.predict(points), swept.draws()
    covariance = prediction.covariance()
    torch.testing.assert_close(covariance.diagonal(dim1=-2, dim2=-1), prediction.variance)
    torch.testing.assert_close(draws.covariance(points).diagonal(dim1=-2, dim2=-1), draws.moments(points)[1])
    below = (prediction.sample(20_000) < prediction.quantile(0.1)).double().mean(0)
    torch.testing.assert_close(below, torch.full_like(below, 0.1), atol=0.01, rtol=0)


def test_runs_that_fill_the_gaps_take_the_discrepancy_away(swept):
    grown = swept.condition(NEW[:32], responses(NEW[:32]))
    assert not grown.discrepancy.any()
    grown.fit(warm_start=True)
    assert grown.predict(NEW[:32]).std.mean() < swept.predict(NEW[:32]).std.mean() / 3


def test_a_member_is_weighed_as_if_alone():
    x = np.stack([GRID[:30], qmc.LatinHypercube(3, rng=0).random(30), np.r_[DESIGNS["few"], np.full((19, 3), np.nan)]])
    mask = np.isfinite(x[..., 0])
    together = torchshp.emulate(x, np.stack([responses(each)[1] for each in x]), mask=mask)
    alone = torchshp.emulate(DESIGNS["few"], responses(DESIGNS["few"])[1])
    torch.testing.assert_close(together.weights[2], alone.weights, atol=0.02, rtol=0)
    torch.testing.assert_close(together.predict(NEW).std[2], alone.predict(NEW).std, rtol=0.05, atol=0)


def test_doubt_grows_beyond_the_runs_and_a_growing_response_goes_on():
    x, beyond = np.linspace(1, 2, 16), np.array([2.1, 2.25, 2.5, 3])
    functions = (lambda t: 3 * np.exp(3 * t), lambda t: t**4, lambda t: np.log(t - 0.8), lambda t: np.sin(5 * t))
    model = torchshp.emulate(x, np.stack([f(x) for f in functions]))
    prediction = model.predict(beyond)
    assert validation.coverage(prediction, np.stack([f(beyond) for f in functions])).mean() >= 0.9
    assert (prediction.std.diff() > 0).all()
    assert 3 * model.y[0].max() < prediction.mean[0, 2] < 6 * model.y[0].max()  # The truth is 4.5 times.

    points = torch.tensor(beyond).requires_grad_()
    slope = torch.autograd.grad(model.predict(points).mean[0].sum(), points)[0]
    torch.testing.assert_close(model.predict_gradient(beyond).mean[0, :, 0], slope, rtol=1e-4, atol=0)


def test_ripples_that_the_runs_resolve_are_not_noise():
    def rippled(u):
        return 5 * u[:, 0] * u[:, 1] + 2 * u[:, 0] + 0.1 * np.sin(24 * u[:, 0]) * np.sin(19 * u[:, 1] + 1)

    x = qmc.LatinHypercube(2, rng=3).random(250)
    assert validation.rmse(torchshp.emulate(x, rippled(x)).predict(NEW[:, :2]), rippled(NEW[:, :2])) < 0.008


def test_the_state_of_a_plain_average_predicts_as_it_did(swept):
    plain = torchshp.AverageModel([each.subset() for each in swept.models], widen=True)
    plain.fit()
    loaded = swept.subset()
    loaded.load_state_dict(plain.state_dict())
    torch.testing.assert_close(loaded.predict(2 * NEW).interval(), plain.predict(2 * NEW).interval())
