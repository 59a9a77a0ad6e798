import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import beta
from sklearn.metrics import r2_score, root_mean_squared_error

from torchshp import GPModel, SHPModel, design, validation
from torchshp.problems import currin

X = design.latin_hypercube(12, currin.bounds)
NEW = design.sobol(40, currin.bounds)


@pytest.fixture(scope="module")
def student():
    """A plug-in GP's prediction, and the same distribution from SciPy."""
    model = GPModel(X, currin(X))
    model.fit()
    prediction, df = model.predict(NEW), len(X) - 1
    return prediction, stats.t(df, prediction.mean.numpy(), prediction.std.numpy() * np.sqrt((df - 2) / df))


def test_scores_agree_with_scipy_and_scikit_learn(student):
    (prediction, exact), y = student, currin(NEW).numpy()
    scores, (lower, upper) = validation.score(prediction, y, level=0.6), exact.interval(0.6)
    assert scores.rmse == pytest.approx(root_mean_squared_error(y, exact.mean()))
    assert scores.q2 == pytest.approx(r2_score(y, exact.mean()))
    assert scores.log_score == pytest.approx(-exact.logpdf(y).mean())
    assert 0 < scores.coverage == validation.coverage(prediction, y, level=0.6) == ((lower < y) & (y < upper)).mean()
    assert scores.interval_width == validation.interval_width(prediction, level=0.6)
    assert scores.interval_width == pytest.approx((upper - lower).mean())


@pytest.mark.parametrize("error", [0.0, 0.7, -4.0, 1e4])
def test_crps_agrees_with_the_closed_form_for_a_student_t(student, error):
    (prediction, exact), df = student, len(X) - 1
    scale, t = exact.args[2], stats.t(df)
    unit = error * (2 * t.cdf(error) - 1) + 2 * t.pdf(error) * (df + error**2) / (df - 1)
    unit -= 2 * df**0.5 * beta(0.5, df - 0.5) / ((df - 1) * beta(0.5, df / 2) ** 2)
    assert validation.crps(prediction, exact.mean() + error * scale) == pytest.approx(unit * scale.mean(), rel=1e-5)


def test_crps_of_a_mixture_agrees_with_its_definition():
    model = SHPModel(X, currin(X))
    model.fit(parameter_draws=8)
    prediction, y = model.predict(NEW[:1]), currin(NEW[:1])
    steps = torch.linspace(0, 60 * float(prediction.std), 4001, dtype=torch.float64)
    repeated = model.predict(NEW[:1].expand(len(steps), -1))
    squares = repeated.cdf(y - steps) ** 2 + (1 - repeated.cdf(y + steps)) ** 2
    assert validation.crps(prediction, y) == pytest.approx(integrate.simpson(squares, x=steps), rel=1e-3)


def test_the_calibration_curve_counts_the_points_in_each_interval(student):
    prediction, exact = student
    levels, covered = validation.calibration_curve(prediction, exact.ppf((np.arange(40) + 0.5) / 40))
    assert len(levels) == 19
    torch.testing.assert_close(covered, levels)


def test_masked_points_do_not_count_even_if_nan():
    model, y = GPModel(X, torch.stack([currin(X), X[:, 0]])), torch.stack([currin(NEW), NEW[:, 0]])
    mask = torch.arange(40) < torch.tensor([[25], [40]])
    masked = validation.score(model.predict(NEW), y.masked_fill(~mask, torch.nan), mask=mask)
    short = validation.score(model.predict(NEW[:25]), y[:, :25])
    for name, value in vars(masked).items():
        assert value[0] == pytest.approx(float(getattr(short, name)[0]))
    assert masked.rmse[1] != short.rmse[1]


def test_a_constant_output_has_finite_scores():
    model = GPModel(X, [3.0] * 12)
    model.fit()
    scores = validation.score(model.predict(NEW), [3.0] * 40)
    assert all(value.isfinite() for value in vars(scores).values())
    assert (scores.q2, validation.q2(model.predict(NEW), [4.0] * 40)) == (1, 0)


@pytest.mark.parametrize(
    ("y", "mask", "message"),
    [
        ([1.0] * 39, None, "one value for each point"),
        ([[1.0] * 40] * 2, None, "more members"),
        ([np.nan] * 40, None, r"y\[0\] is nan"),
        ([1.0] * 40, [False] * 40, "no point to score"),
    ],
)
def test_bad_truth_is_refused(student, y, mask, message):
    with pytest.raises(ValueError, match=message):
        validation.rmse(student[0], y, mask=mask)
