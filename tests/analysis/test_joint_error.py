"""Errors that go together: those of a field's components, of joint outputs, and of measurements."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchshp
from benchmarks import calibration
from torchshp import analysis, design
from torchshp.models.results import coupling

CUBE = [[0] * 3, [1] * 3]
X = design.maximin_latin_hypercube(20, CUBE)
NEW = design.sobol(64, CUBE, seed=3)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.fixture(scope="module")
def field():
    return torchshp.emulate_field(X, calibration.resonance(X), bounds=CUBE)


def test_coupled_variates_have_the_stated_covariances():
    matrix = 0.9 * torch.nn.functional.normalize(normal(5, 3), dim=0)
    errors, shared = coupling.coupled(normal(200_000, 3, seed=1), normal(200_000, 5, seed=2), matrix)
    expected = torch.cat([torch.cat([coupling.correlation(matrix), matrix.T], 1), torch.cat([matrix, torch.eye(5)], 1)])
    torch.testing.assert_close(torch.cat([errors, shared], -1).T.cov(), expected, atol=0.01, rtol=0)


def test_a_fields_samples_have_its_covariance(field):
    prediction = field.predict(NEW[:1])
    covariance = prediction.covariance()[0]
    torch.testing.assert_close(covariance.diagonal(), prediction.variance[0])
    found = prediction.sample(40_000, seed=0)[:, 0].T.cov()
    assert (found - covariance).norm() < 0.1 * covariance.norm()


def test_the_coupling_explains_new_errors_better_than_independence(field):
    scores = field.components.predict(NEW)
    truth = torch.linalg.lstsq(field.loadings.T, (calibration.resonance(NEW) - field.centre).T).solution
    z = ((truth - scores.mean) / scores.std).T
    z = z / z.square().mean(0).sqrt()
    learnt = stats.multivariate_normal(cov=coupling.correlation(field.coupling)).logpdf(z).mean()
    assert learnt > stats.norm.logpdf(z).sum(-1).mean()


def test_intervals_hold_the_truth_when_the_emulator_errs_more_than_the_noise():
    ratio, covers, width, kept = calibration.measure(calibration.CASES["resonance"], trials=6, designs=1)
    assert ratio > 3
    assert min(covers, kept) > 0.8
    assert width < 0.3


@pytest.fixture(scope="module")
def lines():
    x = design.maximin_latin_hypercube(12, [[-1], [1]])
    return x, x * torch.tensor([1.0, 2.0, 3.0])


@pytest.mark.parametrize("form", ["curve", "outputs"])
def test_correlated_noise_gives_the_posterior_of_generalised_least_squares(form, lines):
    x, y = lines
    slope, measured = np.array([1.0, 2, 3]), np.array([0.15, 0.2, 0.33])
    noise = 0.01 * 0.8 ** abs(np.arange(3)[:, None] - np.arange(3))
    model = torchshp.emulate_field(x, y) if form == "curve" else torchshp.emulate(x, y.T)
    options = {"noise_covariance": noise, "joint": form == "outputs", "num_draws": 4096}
    found = analysis.calibrate(model, None, measured, parameters=[0], **options).parameters
    variance = 1 / (slope @ np.linalg.solve(noise, slope))
    assert found.value.item() == pytest.approx(variance * slope @ np.linalg.solve(noise, measured), abs=0.004)
    assert found.std.item() == pytest.approx(variance**0.5, rel=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_covariance": np.eye(3)}, r"must be \[40, 40\]"),
        ({"noise_covariance": np.eye(40) - 0.5}, "no negative eigenvalue"),
        ({"noise_covariance": np.eye(40), "noise_std": 1.0}, "Leave out `noise_std`"),
    ],
)
def test_a_bad_covariance_is_refused(field, options, words):
    with pytest.raises(ValueError, match=words):
        analysis.calibrate(field, None, field.y[0], parameters=[0, 1, 2], **options)


def test_the_suggested_runs_sharpen_the_answer(field):
    """What two runs gain for one curve varies widely, so it is judged over three."""

    def calibrated(model, measured):
        return analysis.calibrate(model, None, measured, parameters=[0, 1, 2], noise_std=0.01, num_draws=256)

    ratios = []
    for measured in calibration.resonance(NEW[:3]):
        before = calibrated(field, measured)
        x = torch.cat([X, before.suggest(2)])
        after = calibrated(torchshp.emulate_field(x, calibration.resonance(x), bounds=CUBE), measured)
        ratios += (after.parameters.std / before.parameters.std).tolist()
    assert stats.gmean(ratios) < 0.6
