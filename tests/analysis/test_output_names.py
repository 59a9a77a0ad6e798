"""An output's name works wherever its position does."""

import matplotlib
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from tests.analysis.helpers import fitted, unit
from torchshp import analysis, plots, validation
from torchshp.integrations.botorch import as_botorch
from torchshp.integrations.sklearn import SHPRegressor

X = unit(14, 2)
Y = {"lift": X[:, 0] + X[:, 1].square(), "drag": (X[:, 0] - X[:, 1]).exp()}


@pytest.fixture(scope="module")
def model():
    return fitted(X, Y)


@pytest.mark.parametrize(
    ("search", "options"), [(analysis.optimize, {}), (analysis.robust_design, {"environment": {1: None}})]
)
def test_an_objective_and_its_constraints(model, search, options):
    named = search(model, output="drag", constraints={"lift": (0.8, None)}, num_draws=4, **options)
    assert named.x.equal(search(model, output=1, constraints={0: (0.8, None)}, num_draws=4, **options).x)
    with pytest.raises(ValueError, match=r"named \['lift', 'drag'\]"):
        search(model, output="mass", **options)


def test_a_value_for_each_output(model):
    few = {"num_draws": 4, "num_points": 256}
    named = analysis.failure_probability(model, {"drag": 2, "lift": 0.2}, below={"drag": False, "lift": True}, **few)
    plain = analysis.failure_probability(model, [0.2, 2], below=[True, False], **few)
    assert named.probability.value.equal(plain.probability.value)
    series = pd.Series({"drag": 2, "lift": 0.2})
    assert analysis.level_set(model, series, **few).x.equal(analysis.level_set(model, [0.2, 2], **few).x)
    flags = {"drag": True, "lift": False}, [False, True]
    assert torch.equal(*(analysis.optimize(model, maximize=each, num_draws=4).x for each in flags))
    with pytest.raises(ValueError, match="Give a value for each of"):
        analysis.level_set(model, {"drag": 2})


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda columns: pd.DataFrame(columns).T])
def test_measurements(model, form):
    named = {"y_field": form({"drag": [1.3, 0.8], "lift": [0.55, 1.0]}), "noise_std": {"drag": 0.2, "lift": 0.1}}
    plain = {"y_field": [[0.55, 1.0], [1.3, 0.8]], "noise_std": [[0.1], [0.2]]}
    shared = {"x_field": [[0.2], [0.7]], "parameters": [0], "joint": True, "num_draws": 16}
    assert torch.equal(*(analysis.calibrate(model, **shared, **each).parameters.draws for each in (named, plain)))
    assert torch.equal(*(analysis.history_match(model, **shared, **each).implausibility for each in (named, plain)))


def test_the_plots(model):
    matplotlib.use("agg")
    named, plain = (plots.slices(model, member=member)[0] for member in ("drag", 1))
    assert named.get_ylabel() == plain.get_ylabel() == "drag"
    assert (named.lines[0].get_ydata() == plain.lines[0].get_ydata()).all()
    assert plots.heatmap(model.select("lift"), member="lift").get_title() == "mean of lift"
    assert plots.heatmap(model, member="lift", output_name="force").get_title() == "mean of force"
    assert plots.sensitivity(analysis.sobol(model, num_draws=4), member="drag").get_xlabel().endswith("of drag")
    result = validation.cross_validate(model, "loo", refit=False)
    assert plots.predicted_against_actual(result, member="drag").get_xlabel() == "actual drag"
    with pytest.raises(ValueError, match="or name one of"):
        plots.slices(model, member="mass")
    pyplot.close("all")


def test_botorch_keeps_them(model):
    adapter = as_botorch(model)
    assert adapter.output_names == ("lift", "drag") and adapter.subset_output(["drag"]).output_names == ("drag",)
    assert adapter.posterior(X / 2, ["drag"]).mean.equal(adapter.posterior(X / 2, [1]).mean)


@pytest.mark.parametrize("columns", ["lift", ["lift"], ["lift", "drag"]])
def test_scikit_learn_keeps_them(columns):
    y = pd.DataFrame({name: column.numpy() for name, column in Y.items()})[columns]
    regressor = SHPRegressor().fit(X.numpy(), y)
    assert regressor.emulator_.output_names == tuple(pd.DataFrame(y))
    assert regressor.predict(X.numpy()).shape == y.shape
