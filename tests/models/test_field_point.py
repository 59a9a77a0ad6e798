"""One point of a field is a model of one number."""

import pickle

import matplotlib
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchshp
from torchshp import analysis, design, plots
from torchshp.integrations.botorch import as_botorch

BOUNDS = [[0, 0], [1, 1]]
X = design.sobol(16, BOUNDS)
NEW = design.sobol(5, BOUNDS, seed=3)
TIMES = torch.tensor([0.0, 0.25, 0.5, 1.0, 2.0], dtype=torch.float64)
CURVES = (1 + X[:, :1]) * TIMES.exp() + X[:, 1:].square() * TIMES


@pytest.fixture(scope="module")
def field():
    curves = pd.DataFrame(CURVES.numpy().copy(), columns=TIMES.tolist())
    curves.iloc[4, 3] = None
    return torchshp.emulate_field(X, curves, bounds=BOUNDS)


def test_it_predicts_as_the_field_does(field):
    point = pickle.loads(pickle.dumps(field.select(1.0)))
    own, whole = point.predict(NEW), field.predict(NEW)
    assert isinstance(point, torchshp.Surrogate) and point.mask.sum() == 15
    for read in (lambda each: each.mean, lambda each: each.std, lambda each: each.quantile(0.9)):
        torch.testing.assert_close(read(own), read(whole)[:, 3], rtol=1e-7, atol=0)


def test_its_samples_are_correlated_as_the_fields_are():
    """The other field is predicted to rounding error, where the jitter of a factorisation sets the correlations."""
    field = torchshp.emulate_field(X, CURVES + (5 * X[:, :1] * X[:, 1:] + TIMES).sin(), bounds=BOUNDS)
    near = torch.cat([NEW, NEW + 0.05])
    own = field.select(3).predict(near).sample(4000).T.corrcoef()
    whole = field.predict(near).sample(4000)[..., 3].T.corrcoef()
    assert own.triu(1).max() > 0.5 and (whole - own).abs().max() < 0.15


def test_a_label_comes_before_a_position(field):
    assert [field.select(key).y[0] for key in (1, 3, -1, torch.tensor(0.5))] == [CURVES[0, j] for j in (3, 3, 4, 2)]
    assert field.select(()) is field
    for wrong in (0.3, 5, "end", True, [1]):
        with pytest.raises(ValueError, match="The field has no point"):
            field.select(wrong)


def test_a_whole_field_is_told_to_select(field):
    for ask in (analysis.propagate, analysis.optimize, plots.slices, plots.heatmap, as_botorch):
        with pytest.raises(TypeError, match=r"model.select\(point\)"):
            ask(field)


def test_everything_takes_it(field):
    point = field.select(1.0)
    by_point = analysis.sobol(field, num_draws=8).total_by_point[3]
    assert (analysis.sobol(point, num_draws=8).total - by_point).abs().max() < 0.01
    assert analysis.level_set(point, 4.0, num_draws=8, num_points=256).reached
    assert analysis.robust_design(point, environment={1: None}, num_draws=4, num_points=8).x < 0.01
    question = {"x_field": [[0.0]], "y_field": [1.5 * torch.e], "parameters": [0], "noise_std": 0.05}
    assert abs(analysis.calibrate(point, num_draws=64, **question).parameters.value - 0.5) < 0.02
    assert 0.08 < analysis.history_match(point, num_draws=4, num_points=256, **question).fraction < 0.14
    assert design.suggest(point, NEW, 2).shape == (2, 2)
    torch.testing.assert_close(as_botorch(point).posterior(NEW).mean[:, 0], point.predict(NEW).mean)
    matplotlib.use("agg")
    assert plots.heatmap(point, "volatility").get_title() == "volatility of y[1.0]"
    pyplot.close("all")


def test_a_batch_of_fields_gives_a_batch_of_points():
    fields = torchshp.emulate_field(X[:10], torch.stack([CURVES[:10], -CURVES[:10]]))
    expected = fields.predict(NEW).mean[..., 2]
    torch.testing.assert_close(fields.select(2).predict(NEW).mean, expected)
    for each in (fields.select(2).select(1), fields.select((1,)).select(2)):
        torch.testing.assert_close(each.predict(NEW).mean, expected[1])
    assert design.suggest(fields.select(2), NEW, 2).shape == (2, 2, 2)
