import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchshp
from torchshp import GPModel, analysis, design, studies, validation
from torchshp.integrations.sklearn import SHPRegressor
from torchshp.plots.sections import anchor

X = pd.DataFrame(np.random.default_rng(0).random((12, 2)) * [100, 1], columns=["speed", "load"], index=range(5, 17))
Y = np.sin(X.speed / 30) + X.load**2
GRAD = pd.DataFrame({"speed": np.cos(X.speed / 30) / 30, "load": 2 * X.load})
BOX = [[0, 0], [100, 1]]
SWAPPED = pd.DataFrame({"load": [0, 1], "speed": [0, 100]}, index=["lower", "upper"])
BOUNDS = {
    "columns": SWAPPED,
    "rows": SWAPPED.T,
    "rows with any headings": SWAPPED.T.set_axis(["a", "b"], axis=1),
    "upper first": SWAPPED.T[["upper", "lower"]],
    "a column of names": SWAPPED.T.reset_index(names="name"),
    "dictionary": {"load": (0, 1), "speed": (0, 100)},
    "ends as keys": {"upper": [100, 1], "lower": [0, 0]},
    "two series": [SWAPPED.min(), SWAPPED.max()],
    "other columns too": SWAPPED.assign(drag=[3, 4]),
    "no names of inputs": pd.DataFrame(BOX, columns=["p", "q"]),
}


@pytest.fixture(scope="module")
def model():
    model = GPModel(X, Y)
    model.fit()
    return model


ROW = pd.Series({"label": "a", "load": 0.9, "speed": 20.0})


@pytest.mark.parametrize("row", [ROW, [ROW], dict(ROW), [dict(ROW)], ROW.to_frame().T.assign(**{"": 0})], ids=str)
def test_a_row_is_read_by_its_labels(row, model):
    assert torch.equal(model.predict(row).mean, model.predict([[20.0, 0.9]]).mean)


def test_a_row_that_lacks_an_input_is_refused(model):
    with pytest.raises(ValueError, match=r"lacks the columns \['speed'\]"):
        model.predict(pd.Series({"load": 0.9, "sped": 20.0}))


@pytest.mark.parametrize("bounds", BOUNDS.values(), ids=BOUNDS)
def test_bounds_are_read_by_their_labels(bounds, model):
    assert GPModel(X, Y, bounds=bounds).bounds.tolist() == BOX
    assert torch.equal(design.suggest(model, bounds=bounds), design.suggest(model, bounds=BOX))
    found, expected = (analysis.propagate(model, box, num_points=64, num_draws=4) for box in (bounds, BOX))
    assert torch.equal(found.samples, expected.samples)


def test_a_design_knows_a_row_for_each_input():
    assert torch.equal(design.sobol(4, SWAPPED.T), design.sobol(4, [[0, 0], [1, 100]]))


def test_an_adaptive_design_takes_its_order_from_the_bounds():
    loop = design.AdaptiveDesign(lambda x: x.sum(-1), SWAPPED, initial=X, initial_y=Y, candidates=X / 2, model=GPModel)
    loop.run(13)
    np.testing.assert_array_equal(loop.x[:12], X[["load", "speed"]])
    assert loop.x[12].tolist() in (X / 2)[["load", "speed"]].to_numpy().tolist()


def test_the_other_tools_match_names_too(model):
    swapped = ["load", "speed"]
    assert SHPRegressor(bounds=SWAPPED).fit(X, Y).emulator_.bounds.tolist() == BOX
    assert anchor(model, ROW).tolist() == [20.0, 0.9]
    found = studies.taylor_baseline(X, Y, GRAD[swapped], X[swapped] * 0.9, bounds=SWAPPED)
    assert torch.equal(found, studies.taylor_baseline(X.values, Y.values, GRAD.values, X.values * 0.9, bounds=BOX))
    blank = model.subset()
    blank.lengthscale = ROW
    np.testing.assert_allclose(blank.lengthscale, [20.0, 0.9])
    assert torch.equal(torchshp.sample_prior(X, lengthscale=ROW), torchshp.sample_prior(X, lengthscale=[20.0, 0.9]))


def test_gradients_are_read_by_their_labels_or_else_in_order():
    swapped = GRAD[["load", "speed"]]
    for grad in (swapped, GRAD.add_prefix("d_")):
        np.testing.assert_array_equal(GPModel(X, Y, grad=grad).runs.grad, GRAD)
    grown = GPModel(X[:8], Y[:8], grad=GRAD[:8]).condition(X[8:], Y[8:], grad=swapped[8:])
    np.testing.assert_array_equal(grown.runs.grad, GRAD)
    with pytest.raises(ValueError, match=r"grad lacks the columns \['speed'\]"):
        GPModel(X, Y, grad=swapped.rename(columns={"speed": "sped"}))


@pytest.mark.parametrize("count", [3, 12])
def test_a_frame_of_outputs_is_read_the_way_that_its_labels_lie(count):
    outputs = pd.DataFrame({f"y{k}": Y + k for k in range(count)})
    for frame in (outputs, outputs.T):
        model = GPModel(X, frame, mask=frame > 0.5, noise=frame.abs())
        np.testing.assert_array_equal(model.y, outputs.T)
        np.testing.assert_array_equal(model.mask, outputs.T > 0.5)
        np.testing.assert_array_equal(model.noise, outputs.T.abs())


def test_a_square_frame_with_named_columns_has_a_row_for_each_run():
    outputs = pd.DataFrame({f"y{k}": Y + k for k in range(12)})
    model = GPModel(X.to_numpy(), outputs, nugget=0)
    assert validation.rmse(model.predict(X), outputs).max() < 1e-6
    np.testing.assert_array_equal(model.y, outputs.T)


@pytest.mark.parametrize("name", ["y", "noise", "mask", "grad"])
def test_the_same_index_in_another_order_draws_a_warning_and_is_not_obeyed(name, model):
    given = {"y": Y, "noise": Y.abs(), "mask": Y > 0.3, "grad": GRAD}
    backwards = given | {name: given[name][::-1]}
    with pytest.warns(UserWarning, match=f"{name} has the index of x in another order") as caught:
        other = GPModel(X, **backwards)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(other.runs.grad if name == "grad" else getattr(other, name), backwards[name])
    with pytest.warns(UserWarning, match="index"):
        other.condition(X / 2, **backwards)
    with warnings.catch_warnings(action="error"):
        GPModel(X, **{key: value.reset_index(drop=True) for key, value in given.items()})


def test_a_dictionary_of_tensors_is_read_as_columns():
    columns = {name: torch.tensor(X[name].to_numpy()) for name in X}
    bounds = {"load": torch.tensor([0, 1]), "speed": torch.tensor([0, 100])}
    model = GPModel(columns, Y.to_numpy(), bounds=bounds)
    assert model.input_names == ("speed", "load") and model.bounds.tolist() == BOX
    assert model.x.tolist() == X.to_numpy().tolist()
    assert model.predict(dict(reversed(columns.items()))).mean.equal(model.predict(X).mean)
    for half in (torch.tensor(0.5), np.array(0.5)):
        assert model.predict({"load": half, "speed": 30}).mean.equal(model.predict([[30, 0.5]]).mean)
    with pytest.warns(UserWarning, match="Gradients do not reach 'load'"):
        model.predict(columns | {"load": columns["load"].requires_grad_()})
