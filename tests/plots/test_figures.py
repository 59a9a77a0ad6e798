import io
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchshp
from torchshp import analysis, design, plots, validation

BOUNDS = [[0, 10, -1], [1, 20, 1]]
NAMES = ["a", r"$\nonsense$", "c"]


def planes(x):
    return torch.stack([x[:, 0] + 0.3 * x[:, 1], x[:, 0] - 4 * x[:, 2]])


@pytest.fixture(scope="module")
def model():
    x = design.sobol(24, BOUNDS)
    y = planes(x)
    y[1, 5] = torch.nan
    model = torchshp.GPModel(pd.DataFrame(x.numpy(), columns=NAMES), y, mask=y.isfinite(), bounds=BOUNDS)
    model.fit()
    return model


@pytest.fixture(scope="module")
def curve():
    x = torch.linspace(0, 1, 12)
    model = torchshp.SHPModel(x, torchshp.problems.xiong(x))
    model.fit()
    return model


@pytest.fixture(autouse=True)
def figures_render_and_close():
    matplotlib.use("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def line(ax, label):
    return next(each for each in ax.lines if label in each.get_label()).get_xydata().T


def test_the_fit_shows_the_prediction_on_the_axes_given(curve):
    ax = Figure().subplots()
    assert plots.fit(curve, truth=torchshp.problems.xiong, level=0.8, ax=ax) is ax
    assert not pyplot.get_fignums()
    x, mean = line(ax, "mean")
    prediction, band = curve.predict(x), ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(mean, prediction.mean)
    lower, upper = prediction.interval(0.8)
    np.testing.assert_allclose([band.min(), band.max()], [lower.min(), upper.max()])
    np.testing.assert_allclose(line(ax, "truth")[1], torchshp.problems.xiong(x))
    np.testing.assert_allclose(line(ax, "runs")[1], curve.y)


def test_volatility_is_high_where_the_function_is_rough(curve):
    x, height = plots.volatility(curve).lines[0].get_xydata().T
    assert height[x < 0.2].mean() > height[x > 0.7].mean()


def test_slices_hold_the_other_inputs_at_the_point_given(model):
    axes = plots.slices(model, at=[0.2, 12, 0.5], member=1)
    (a, along_a), (c, along_c) = line(axes[0], "mean"), line(axes[2], "mean")
    np.testing.assert_allclose(along_a, a - 2, atol=0.02)
    np.testing.assert_allclose(along_c, 0.2 - 4 * c, atol=0.02)


def test_a_map_has_its_inputs_the_right_way_round(model):
    ax = plots.heatmap(model, inputs=("c", 0), member=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    filled = ax.collections[0]
    for c, a in [(-0.77, 0.9), (0.6, 0.15)]:
        (band,) = [i for i, path in enumerate(filled.get_paths()) if len(path) and path.contains_point((c, a))]
        assert filled.levels[band] < a - 4 * c < filled.levels[band + 1]
    assert len(ax.lines[0].get_xdata()) == 23


@pytest.mark.parametrize("quantity", ["std", "volatility"])
def test_maps_of_spread_are_not_negative_even_if_flat(model, quantity):
    levels = plots.heatmap(model, quantity, member=0).collections[0].levels
    assert 0 <= levels[0] < levels[-1]


def test_checks_show_only_the_runs_that_count(model):
    result = validation.cross_validate(model, "loo", refit=False)
    ax = plots.predicted_against_actual(result, level=0.5, member=1)
    inside, outside = line(ax, "inside"), line(ax, "outside")
    np.testing.assert_allclose(np.sort(np.r_[inside[0], outside[0]]), np.sort(model.y[1][model.mask[1]]))
    levels, coverage = line(plots.calibration(result, member=1), "emulator")
    assert coverage[levels == 0.5] == pytest.approx(inside.shape[1] / 23)
    assert [len(ax.lines[-1].get_xdata()) for ax in plots.diagnostics(result, member=1)] == [23, 23]


def test_diagnostics_of_new_runs_show_the_joint_errors(model):
    x = design.latin_hypercube(9, BOUNDS)
    result = validation.diagnose(model, x, planes(x), num_samples=100)
    axes = plots.diagnostics(result, member=0)
    assert np.square(axes[2].lines[-1].get_ydata()).sum() == pytest.approx(axes[3].lines[0].get_xdata()[0])


def test_sensitivity_puts_the_largest_share_first(model):
    result = analysis.sobol(model, num_points=64, num_draws=16)
    ax = plots.sensitivity(result, member=1)
    assert [tick.get_text() for tick in ax.get_yticklabels()][:2] == ["c", "a"]
    assert ax.patches[0].get_width() == pytest.approx(64 / 65, abs=0.02)
    c, effect = plots.main_effects(result, member=1)[2].lines[0].get_xydata().T
    np.testing.assert_allclose(effect, -4 * c, atol=0.05)


def test_learning_curves_are_medians_over_replicates():
    ax = plots.learning_curves([10, 20], {"one": [[1, 0.1], [2, 0.2], [9, 0.9]], "two": [3, 1]})
    assert line(ax, "one").tolist() == [[10, 20], [2, 0.2]]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (plots.slices, "Pass member=0"),
        (lambda model: plots.slices(model, member=2), r"one member of the batch \[2\]"),
        (lambda model: plots.slices(model, member=0, at=[1, 2]), "each of 3 inputs"),
        (lambda model: plots.slices(model, member=0, axes=Figure().subplots(2)), "has 3 panels"),
        (plots.fit, "Use `slices`"),
        (lambda model: plots.heatmap(model, "sd", member=0), "quantity must be"),
        (lambda model: plots.heatmap(model, inputs=("a", "z"), member=0), "inputs must be two of"),
        (lambda model: plots.learning_curves([1, 2], {"a": [1, 2, 3]}), r"Give \[..., 2\]"),
    ],
)
def test_a_wrong_request_names_the_remedy(model, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(model)
    assert not pyplot.get_fignums()


def test_the_readme_picture_can_be_drawn():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "draw_shp_and_gp.py"))
    figure = script["draw"](torchshp.problems.xiong, 10)
    assert [ax.get_title().partition(":")[0] for ax in figure.axes] == ["Stationary GP", "SHP"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_figures_of_a_model_with_noise_say_what_they_show():
    x = torch.linspace(0, 1, 12)
    noisy = torchshp.GPModel(x, 2 * x, noise=1 / 3, trend="linear")
    noisy.fit()
    assert "95% interval of the mean of many runs" in plots.fit(noisy).get_legend_handles_labels()[1]
    ax = plots.sensitivity(analysis.sobol(noisy, noisy=True, num_draws=16))
    assert ax.get_yticklabels()[-1].get_text() == "scatter between runs"
    assert ax.patches[-1].get_width() == pytest.approx(0.5, abs=0.1)


def test_no_argument_is_misread_in_silence(model, curve):
    with pytest.raises(ValueError, match="one member"):
        plots.slices(model, member=True)
    with pytest.raises(ValueError, match="inputs must be two"):
        plots.heatmap(model, inputs=(True, False), member=0)
    with pytest.warns(UserWarning, match="`at` has no effect"):
        plots.slices(curve, at=[0.5])
