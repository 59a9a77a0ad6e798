"""A model written with public names alone goes everywhere, and its answers are those of the closed forms."""

import math
import pickle

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import torchshp
from torchshp import analysis, design, plots, problems, studies, validation
from torchshp.integrations.botorch import as_botorch

SPACE = torchshp.Space({"a": torchshp.Real(0, 1), "b": torchshp.Real(0, 1)})
X = design.sobol(32, SPACE)
NEW = design.sobol(6, SPACE, seed=5)
FEW = {"num_draws": 32, "noisy": False}


def plane(x):
    return 1 + 2 * x[..., 0] - x[..., 1]


def terms(x):
    return torch.cat([torch.ones_like(x[..., :1]), x], -1)


class Linear(torchshp.Refittable):
    """Bayesian linear regression, with a vague prior and a known noise."""

    is_fitted = True

    def __init__(self, x, y, *, mask=None, bounds=SPACE, seed=0, noise=1e-4, df=None):
        y, self.mask = torch.broadcast_tensors(y, y.isfinite() if mask is None else mask)
        self.space = SPACE
        self.x = x.expand(*y.shape, -1)
        self.y = y
        self.options = {"noise": noise, "df": df}
        rows = terms(self.x) * self.mask[..., None]
        self.spread = torch.linalg.inv(rows.mT @ rows / noise + 1e-6 * torch.eye(3))
        self.slopes = self.spread @ rows.mT @ y.nan_to_num()[..., None] / noise

    def mean(self, x):
        return (terms(x) @ self.slopes)[..., 0]

    def covariance(self, x1, x2):
        return terms(x1) @ self.spread @ terms(x2).mT

    def draws(self, count=None, *, noisy=False, seed=0):
        noise, df = self.options.values()
        return torchshp.Draws.of_process(self, self.mean, self.covariance, degrees_of_freedom=df, noise=noise * noisy)

    def fit(self, *, warm_start=False):
        pass

    def subset(self, mask=None):
        return Linear(self.x, self.y, mask=self.mask if mask is None else self.mask & mask, **self.options)

    def condition(self, x, y, *, mask=None):
        mask = torch.cat([self.mask, y.isfinite() if mask is None else mask], -1)
        return Linear(torch.cat([self.x, x], -2), torch.cat([self.y, y], -1), mask=mask, **self.options)

    def select(self, key):
        return Linear(self.x[key], self.y[key], mask=self.mask[key], **self.options)


class Forwarder:
    """It has the members of `Surrogate`, and no others."""

    def __init__(self, model):
        for name in ("space", "output_names", "batch_shape", "x", "y", "mask", "predict", "draws"):
            setattr(self, name, getattr(model, name))


MODEL = Linear(X, plane(X))


def near(found, expected, within):
    return (found - torch.as_tensor(expected, dtype=torch.float64)).abs().max() < within


@pytest.mark.parametrize("df", [None, 5])
def test_its_prediction_is_the_process(df):
    model = Linear(X, torch.stack([plane(X), -plane(X)]), noise=0.04, df=df)
    assert isinstance(model, torchshp.Refittable) and model.batch_shape == (2,) and model.output_names is None
    prediction = pickle.loads(pickle.dumps(model.predict(NEW, noisy=True)))
    covariance = model.covariance(NEW, NEW) + 0.04 * torch.eye(6, dtype=torch.float64)
    std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    reach = stats.norm.ppf(0.9) if df is None else stats.t.ppf(0.9, df) * math.sqrt(1 - 2 / df)
    assert near(prediction.covariance(), covariance, 1e-12) and near(prediction.std, std, 1e-12)
    assert near(prediction.quantile(0.9), model.mean(NEW) + reach * std, 1e-6)
    sample = prediction.sample(20_000)
    assert near(sample[:, 1].T.cov(), covariance[1], 0.004) and near(sample.mean(0), prediction.mean, 0.01)
    assert near(model.predict({"b": 0.0, "a": 1.0}).mean, [[3], [-3]], 1e-4)


def test_the_analyses_of_random_inputs():
    assert near(analysis.sobol(MODEL, **FEW).total, [0.8, 0.2], 0.01)
    spread = analysis.propagate(MODEL, **FEW)
    assert near(spread.mean.value, 1.5, 0.005) and near(spread.variance.value, 5 / 12, 0.005)
    assert near(analysis.level_set(MODEL, 2.0, **FEW).volume.value, 0.25, 0.01)
    assert near(analysis.failure_probability(MODEL, 2.8, **FEW).probability.value, 0.01, 0.001)


def test_its_noise_is_found_from_its_draws():
    noisy = Linear(X, plane(X), noise=0.25)
    one, many = (analysis.propagate(noisy, noisy=flag, num_draws=32).variance.value for flag in (True, False))
    assert near(one - many, 0.25, 0.01)
    with pytest.warns(UserWarning, match="The model has noise"):
        analysis.sobol(noisy, num_draws=4)


def test_the_searches():
    best = analysis.optimize(MODEL, constraints={Linear(X, X[:, 0]): (0.5, None)}, **FEW)
    assert near(best.x, [0.5, 1], 0.01) and near(best.value.value, 1, 0.02)
    robust = analysis.robust_design(MODEL, environment={"b": None}, **FEW)
    assert near(robust.x, 0, 0.01) and near(robust.mean.value, 0.5, 0.01) and near(robust.variance.value, 1 / 12, 0.01)


def test_calibration_and_history_matching():
    question = {"x_field": [[0.5]], "y_field": [1.5], "parameters": ["a"], "noise_std": 0.1, "noisy": False}
    found = analysis.calibrate(MODEL, **question).parameters
    assert near(found.value, 0.5, 0.01) and near(found.std, 0.05, 0.005)
    assert near(analysis.history_match(MODEL, **question).fraction, 0.3, 0.01)


def test_the_next_run_is_that_of_the_closed_form():
    model = Linear(X, torch.stack([plane(X), plane(X)]), mask=torch.stack([X[:, 0] < 0.5, X[:, 0] > 0.5]))
    covariance = model.covariance(NEW, NEW)
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    for criterion, worth in (("alm", variance), ("alc", covariance.square().mean(-1) / variance)):
        assert design.suggest(model, NEW, criterion=criterion)[:, 0].equal(NEW[worth.argmax(-1)])


@pytest.mark.parametrize("criterion", ["alc", analysis.Reliability(2.8, num_points=256, tolerance=0, noisy=False)])
def test_the_adaptive_loop(criterion):
    loop = design.AdaptiveDesign(plane, SPACE, initial=6, model=Linear, criterion=criterion, count=2, warm_start=True)
    model = loop.run(8)
    assert model.x.shape == (8, 2) and near(model.predict(NEW).mean, plane(NEW), 1e-4)


def test_a_study():
    table = studies.run_study(problems.Problem("plane", plane, (0, 0), (1, 1)), {"own": Linear}, 8, replicates=2)
    assert table.rmse.max() < 1e-6


def test_cross_validation_gives_the_residuals_of_the_hat_matrix():
    y = plane(X) + 0.1 * (40 * X[:, 0]).sin()
    result = validation.cross_validate(Linear(X, y, noise=0.005), "loo")
    hat = terms(X) @ torch.linalg.pinv(terms(X))
    assert near(y - result.prediction.mean, (y - hat @ y) / (1 - hat.diagonal()), 1e-6)
    assert result.summary()


def test_botorch():
    adapter = as_botorch(MODEL)
    posterior = adapter.posterior(NEW, observation_noise=True)
    assert near(posterior.mean[:, 0], MODEL.mean(NEW), 1e-12)
    assert near(posterior.variance[:, 0], MODEL.covariance(NEW, NEW).diagonal() + 1e-4, 1e-12)
    assert adapter.posterior(NEW).rsample(torch.Size([3])).shape == (3, 6, 1)
    expected = MODEL.condition(NEW[:1], NEW[:1, 0]).mean(NEW)
    for each in (adapter, as_botorch(Forwarder(MODEL))):
        assert near(each.condition_on_observations(NEW[:1], NEW[:1, :1]).posterior(NEW).mean[:, 0], expected, 1e-6)


def test_the_plots():
    matplotlib.use("agg")
    along, heights = plots.slices(MODEL)[0].lines[0].get_data()
    assert abs(heights - (0.5 + 2 * along)).max() < 1e-6
    assert abs(plots.noise(MODEL)[1].lines[1].get_ydata() - 0.01).max() < 1e-9
    assert plots.heatmap(MODEL, "std").get_xlabel() == "a"
    with pytest.raises(TypeError, match="`volatility`, which Linear lacks"):
        plots.heatmap(MODEL, "volatility")
    pyplot.close("all")


@pytest.mark.parametrize("count", [1, 2])
def test_the_report_has_no_map_of_volatility(tmp_path, count):
    y = plane(X) + 0.01 * (50 * X[:, 0]).sin()
    findings = torchshp.write_report(Linear(X, y if count == 1 else torch.stack([y, -y])), tmp_path / "r.html", folds=4)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(findings) == count and "Uncertainty" in page and "Volatility" not in page


def test_an_object_that_forwards_gets_the_same_answers():
    y = torch.stack([plane(X), X.sum(-1)]).exp() * (1 + 0.05 * (90 * X[:, 0]).sin())
    model = torchshp.GPModel(X, y, bounds=SPACE, transform="log", noise=1e-3 * y.square())
    model.fit()
    for ask in (
        lambda model: analysis.sobol(model, num_draws=4, noisy=True).total,
        lambda model: analysis.optimize(model, output=0, constraints={1: (3, None)}, num_draws=4, noisy=False).x,
        lambda model: design.suggest(model, NEW, 2),
        lambda model: as_botorch(model).posterior(NEW, observation_noise=True).variance,
    ):
        assert near(ask(Forwarder(model)), ask(model), 1e-9)


def test_a_mistake_in_a_model_is_named():
    def broken(**members):
        model = Linear(X, plane(X))
        vars(model).update(members)
        return model

    partial = Forwarder(MODEL)
    with pytest.raises(TypeError, match="`condition`, which Forwarder lacks"):
        analysis.Reliability(2.8, num_points=256, noisy=False).choose(partial, 2, None, 0)
    del partial.space
    for model, message in (
        (partial, r"lacks \['space'\]"),
        (broken(x=X.float()), "float64"),
        (broken(y=plane(X).expand(2, -1)), "Expand them"),
        (broken(mean=lambda x: plane(x)[..., None]), "mean returned shape"),
        (broken(options={"noise": 1, "df": 2}), "degrees_of_freedom must be at least 3"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            design.suggest(model)
