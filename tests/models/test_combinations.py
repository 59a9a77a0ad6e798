"""Features that are used together, and data that is the same but for its form."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchshp
from torchshp import Category, GPModel, Real, Space, data, design
from torchshp.integrations.sklearn import SHPRegressor
from torchshp.space.axes import Axes

BOX = [[0, 0], [1, 1]]
X = design.latin_hypercube(14, BOX, seed=4)
NEW = 0.1 + 0.8 * design.sobol(32, BOX)
TIMES = torch.linspace(0, 2, 31, dtype=torch.float64)


def hill(x):
    return (3 * x[..., 0]).sin() + x[..., 1] ** 2


def decay(x):
    return (-(0.5 + x[:, :1]) * TIMES).exp() + x[:, 1:] * TIMES.square()


@pytest.mark.parametrize(
    "durations",
    [
        pd.Series([90_000, None], dtype="timedelta64[ms]"),
        pd.Series([pd.Timedelta("90s"), None]).astype("duration[us][pyarrow]"),
        np.array([90, "NaT"], dtype="timedelta64[s]"),
        np.ma.array([90.0, 1.0], mask=[False, True]),
        [datetime.timedelta(minutes=1.5), pd.NaT],
        pd.Series(pd.to_datetime(["1970-01-01 00:01:30", None])),
        pd.Series(pd.to_datetime(["1970-01-01 02:01:30+02:00", None])),
        pd.Series([90, None], dtype="Int64"),
        [90, pd.NA],
    ],
)
def test_times_are_seconds_and_every_missing_value_is_nan(durations):
    np.testing.assert_array_equal(data.as_tensor(durations, "y"), [90, np.nan])
    if isinstance(durations, pd.Series):
        frame = pd.DataFrame({"a": [1.0, 2.0], "b": durations})
        np.testing.assert_array_equal(data.as_tensor(frame, "x"), [[1, 90], [2, np.nan]])


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_nullable_columns_give_the_same_model(backend):
    frame = pd.DataFrame({"a": X[:, 0], "metal": list("pq") * 7, "on": [True] * 7 + [False] * 7})
    frame.loc[3, ["a", "metal"]] = np.nan
    mask = frame.a.notna()
    other = frame.convert_dtypes(dtype_backend=backend)
    plain, nullable = (GPModel(each, hill(X), mask=mask) for each in (frame, other))
    assert nullable.space == plain.space
    assert nullable.predict(other[:3]).mean.equal(plain.predict(frame[:3]).mean)


@pytest.mark.parametrize("wrong", [[False], "no", np.array([True, False]), 2])
def test_a_flag_is_one_truth_value(wrong):
    model = GPModel(X, hill(X))
    calls = [
        lambda: model.predict(NEW, noisy=wrong),
        lambda: model.fit(warm_start=wrong),
        lambda: GPModel(X, hill(X), additive=wrong),
        lambda: Real(1, 2, log=wrong),
        lambda: torchshp.Estimator(interpolate=wrong),
        lambda: torchshp.validation.cross_validate(model, "loo", refit=wrong),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="must be True or False"):
            call()


def test_the_log_scale_goes_on_gently_below_zero():
    axes = Axes(torch.tensor([[True]]), *torch.tensor([[[0.01]], [[0.0]]], dtype=torch.float64))
    x = torch.tensor([-1, -1e-3, 0, 3e-6, 0.01, 1], dtype=torch.float64)[:, None].requires_grad_()
    straight = axes.logged(x)
    assert (straight.diff(dim=0) > 0).all() and straight[2] - straight[1] < 0.1 and straight[2] - straight[0] < 5
    torch.testing.assert_close(axes.inverse_transform(straight), x)
    torch.testing.assert_close(torch.autograd.grad(straight.sum(), x)[0], axes.slope(x))


def test_a_negative_point_on_an_assumed_log_scale_is_pointed_out():
    model = torchshp.emulate(10 ** (4 * X[:, :1] - 4), (3 * X[:, 0]).sin())
    with pytest.warns(UserWarning, match="'x1' of x_new is below zero"):
        assert model.predict([-1e-4]).mean.abs() < 10


def test_the_transform_is_chosen_alike_in_any_units():
    x = torch.stack([X[:, 0], torch.arange(14) % 3 + 1], -1)
    y = (4 * hill(X * torch.tensor([1, 0])) + 2 * x[:, 1]).exp()
    units = [1, 1], [1e-12, 1e12]
    assert [GPModel(x * x.new_tensor(each), y, transform="auto").transform for each in units] == ["log", "log"]


def test_rounding_error_does_not_make_a_constant_input_vary():
    x, new = (torch.nn.functional.pad(each, (0, 1), value=0.7) for each in (X, NEW))
    uneven = x.clone()
    uneven[::3, 2] = uneven[0, 2].nextafter(uneven.new_ones(()))
    plain, other = (torchshp.emulate(each, hill(X)).predict(new.float()) for each in (x, uneven))
    torch.testing.assert_close(other.std, plain.std)


@pytest.fixture(scope="module")
def field():
    return torchshp.emulate_field(X, decay(X), bounds=BOX)


@pytest.mark.parametrize("length", [3, 12, 29])
def test_a_curve_that_stops_early_does_no_harm(field, length, tmp_path):
    def error(model):
        return (model.predict(NEW).mean - decay(NEW)).square().mean().sqrt()

    short = decay(NEW[:1]).masked_fill(torch.arange(31) >= length, torch.nan)
    conditioned = field.condition(NEW[:1], short)
    conditioned.save(tmp_path / "field.shp")
    fresh = torchshp.load(tmp_path / "field.shp").subset()
    assert fresh.mask.all()
    fresh.fit()
    for model in (conditioned, fresh):
        assert error(model) < 3 * error(field)
        own = model.predict(NEW[:1])
        assert ((own.mean - decay(NEW[:1])).abs() <= 4 * own.std).all()


def test_a_new_field_model_takes_any_state_of_its_runs(field):
    conditioned = field.condition(NEW[:2], decay(NEW[:2]))
    older = {name: value for name, value in field.state_dict().items() if name != "scores"}
    for source, state in ((conditioned, conditioned.state_dict()), (field, older)):
        twin = torchshp.FieldModel(source.x, source.y, bounds=BOX)
        twin.load_state_dict(state)
        torch.testing.assert_close(twin.predict(NEW).std, source.predict(NEW).std)
    with pytest.raises(ValueError, match="other runs or points"):
        twin.load_state_dict(conditioned.state_dict())


def test_two_fidelities_over_a_limit_keep_their_mean_when_told_it():
    def cheap(x):
        return (hill(x) - 0.9).clamp_min(0)

    x = design.latin_hypercube(7, BOX, seed=1)
    low = GPModel(X, cheap(X), limits=(0, None), bounds=BOX)
    model = torchshp.TwoFidelityModel(low, x, 2 * cheap(x) + x[:, 1] / 3, scale="constant")
    model.fit()
    before = model.predict(NEW)
    after = model.condition(NEW[:5], before.mean[:5]).predict(NEW)
    assert ((after.mean - before.mean).abs() < 0.2 * before.std).all()


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("levels", [["tin", "oak"], [1, 0]])
def test_the_regressor_reads_an_array_as_it_reads_its_frame(levels):
    frame = pd.DataFrame({"kind": levels * 7, "b": X[:, 1], "a": X[:, 0]})
    space = Space({"a": Real(0, 1), "b": Real(0, 1), "kind": Category(levels)})
    regressor = SHPRegressor(bounds=space).fit(frame, hill(X).numpy() + np.arange(14) % 2)
    np.testing.assert_array_equal(regressor.predict(frame.to_numpy()), regressor.predict(frame))


def loop_over(space, path):
    return design.AdaptiveDesign(hill, Space(space), initial=6, model=GPModel, path=path)


def test_a_loop_is_resumed_only_with_its_inputs_in_their_order(tmp_path):
    space = {"a": Real(0, 1), "b": Real(0, 1), "metal": Category(["tin", "lead"])}
    loop_over(space, path := tmp_path / "runs.npz").run(6)
    assert loop_over(space, path).mask.all()
    for other in (space | {"metal": Category(["lead", "tin"])}, {"b": space["b"]} | space):
        with pytest.raises(ValueError, match=r"a, b, metal \['tin', 'lead'\], and this design has"):
            loop_over(other, path)


def test_no_wrong_bit_in_a_loops_file_goes_by_or_crashes(tmp_path):
    space = {"a": Real(0, 1), "b": Real(0, 1)}
    (loop := loop_over(space, path := tmp_path / "runs.npz")).run(6)
    content = path.read_bytes()
    for position in range(content.index(b"PK\x01\x02"), len(content), 2):
        path.write_bytes(content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :])
        try:
            assert loop_over(space, path).y.equal(loop.y)
        except ValueError as error:
            assert "runs.npz is damaged" in str(error)


def with_gradients(x, y, **options):
    grad = torch.stack([3 * (3 * x[..., 0]).cos(), 2 * x[..., 1]], -1)
    return GPModel(x, y, grad=grad, **options)


@pytest.mark.parametrize("recipe", [partial(GPModel, noise=1e-4), with_gradients])
def test_a_warm_start_keeps_what_the_recipe_gives_each_run(recipe):
    loop = design.AdaptiveDesign(hill, BOX, initial=6, model=recipe, warm_start=True)
    warm = loop.run(8)
    cold = recipe(loop.x, loop.y, bounds=BOX)
    cold.load_state_dict(warm.state_dict())
    torch.testing.assert_close(warm.log_marginal_likelihood(), cold.log_marginal_likelihood())
