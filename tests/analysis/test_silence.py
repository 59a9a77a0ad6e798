"""Members with no fit, arguments of the wrong form, and inputs beyond the runs never pass in silence."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchshp
from tests.analysis.helpers import fitted, unit
from torchshp import analysis, design
from torchshp.analysis import Estimate

X = unit(16, 2)
BOX = [[0, 0], [1, 1]]
FEW = {"num_points": 256, "num_draws": 4}
DATA = {"x_field": [0.3], "y_field": [0.8], "noise_std": 0.05}


def propagated(model, given):
    output = analysis.propagate(model, distributions=given, **FEW)
    return output.mean, output.std, output.cdf(1.0), output.exceedance(5.0), output.quantile(0.5), output.quantile(1e-5)


def calibrated(model, given):
    fit = analysis.calibrate(model, **DATA, parameters=given, num_draws=512)
    return fit.parameters, fit.noise_std, fit.predict([0.5])


CALLS = {
    "propagate": propagated,
    "failure": lambda m, given: analysis.failure_probability(m, 1.0, distributions=given, **FEW),
    "sobol": lambda m, given: analysis.sobol(m, distributions=given, second_order=True, num_points=16, num_draws=4),
    "level_set": lambda m, given: analysis.level_set(m, 1.0, distributions=given, **FEW),
    "robust": lambda m, given: analysis.robust_design(m, environment=given, num_points=16, num_draws=4),
    "calibrate": calibrated,
    "history": lambda m, given: analysis.history_match(m, **DATA, parameters=given, **FEW),
}
EVERY = CALLS | {"optimize": lambda m, given: analysis.optimize(m, num_draws=4)}


def tensors_of(result):
    """With the members first."""
    if isinstance(result, Estimate):
        return [result.value, result.lower, result.upper, result.draws.movedim(0, -1)]
    if isinstance(result, torch.Tensor):
        return [result]
    if isinstance(result, tuple) or hasattr(result, "__dataclass_fields__"):
        return [
            t for each in (result if isinstance(result, tuple) else vars(result).values()) for t in tensors_of(each)
        ]
    return []


@pytest.fixture(scope="module")
def model():
    return fitted(X, X.sum(-1), trend="linear", bounds=BOX)


@pytest.fixture(scope="module")
def pair():
    return fitted(X, torch.stack([X.sum(-1), X[:, 0] - X[:, 1]]), trend="linear", bounds=BOX)


@pytest.fixture(scope="module")
def lame():
    with pytest.warns(torchshp.FitWarning):
        return fitted(X, X.sum(-1), trend="linear", bounds=BOX, mask=torch.arange(16) < torch.tensor([[16], [1], [0]]))


@pytest.mark.parametrize("name", EVERY)
def test_an_unfitted_member_gives_nan_and_harms_no_other(lame, name):
    whole = fitted(X, X.sum(-1).expand(3, -1), trend="linear", bounds=BOX)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, expected = (tensors_of(EVERY[name](each, {0: None})) for each in (lame, whole))
    assert ["could not be fitted" in str(each.message) for each in caught] == [True] * (
        name in ("level_set", "history")
    )
    for own, other in zip(found, expected, strict=True):
        assert own[1:].isnan().all() if own.is_floating_point() else not own[1:].any()
        assert not own[0].isnan().any()
        if own[0].numel() == 1:
            torch.testing.assert_close(own[0], other[0], rtol=0.05, atol=0.02)


@pytest.mark.filterwarnings("ignore:1 of 1 members")
def test_an_unfitted_output_spoils_only_what_uses_it(lame):
    assert analysis.optimize(lame, output=0, num_draws=4).x.tolist() == pytest.approx([0, 0], abs=1e-3)
    for found in (
        analysis.optimize(lame, output=0, constraints={1: (None, 1)}, num_draws=4),
        analysis.robust_design(lame, environment={0: None}, output=0, constraints={1: (None, 1)}, num_draws=4),
        analysis.calibrate(lame, None, [1.0] * 3, parameters=[0, 1], joint=True, num_draws=64).parameters,
        analysis.history_match(lame, None, [1.0] * 3, parameters=[0, 1], noise_std=0.1, joint=True, **FEW),
    ):
        assert all(each.isnan().all() for each in tensors_of(found) if each.is_floating_point())


def test_one_nan_among_the_draws_leaves_no_end():
    found = Estimate.of(torch.tensor([*range(99), torch.nan]), 0.5)
    assert found.lower.isnan() and found.upper.isnan()


@pytest.mark.filterwarnings("ignore:The failure region")
@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_a_direction_for_each_member(pair, form):
    found = analysis.failure_probability(pair, [0.2, 0.8], below=form([True, False]), num_points=2048, num_draws=4)
    assert found.probability.value.tolist() == pytest.approx([0.02, 0.02], rel=0.1)
    best = analysis.optimize(pair, maximize=form([True, False]), num_draws=4)
    assert best.value.value.tolist() == pytest.approx([2, -1], abs=1e-3)
    worst = analysis.robust_design(pair, environment={0: None}, maximize=form([True, False]), num_draws=4)
    assert worst.value.value.tolist() == pytest.approx([1.5, -0.5], abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: analysis.failure_probability(m, 1.0, below="False"), "below must be True or False"),
        (lambda m: analysis.failure_probability(m, 1.0, below=[True] * 3), "below has shape"),
        (lambda m: analysis.failure_probability(m, True), "threshold must be a number"),
        (lambda m: analysis.Reliability(1.0, None, 0.1), "below must be True or False"),
        (lambda m: analysis.Reliability(1.0, noisy="yes"), "noisy must be True or False"),
        (lambda m: analysis.optimize(m, maximize="min"), "maximize must be True or False"),
        (lambda m: analysis.optimize(m, output=True), "not one of the model's outputs"),
        (lambda m: analysis.sobol(m, second_order=[0, 1]), "second_order must be True or False"),
        (lambda m: analysis.calibrate(m, **DATA, parameters=[0], discrepancy=0.05), "discrepancy must be True"),
        (lambda m: analysis.calibrate(m, **DATA, parameters=[0], joint="no"), "joint must be True or False"),
        (lambda m: analysis.calibrate(m, None, [1.0], parameters=[True, False]), "does not have"),
        (lambda m: analysis.history_match(m, **DATA, parameters=[0], discrepancy_std=True), "must be a number"),
        (lambda m: Estimate.of(m.y, 95), "level must lie"),
    ],
)
def test_an_argument_of_the_wrong_form_is_refused(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(pair)


JOINT = stats.multivariate_normal([0.5, 0.5], 0.01)
LEAST_VARIANCE = {"environment": {0: None}, "criterion": "V", "mean_limits": (0, 2), "num_draws": 4}


@pytest.mark.parametrize(
    "call",
    [
        lambda m: analysis.propagate(m, BOX, distributions=JOINT, **FEW),
        lambda m: analysis.failure_probability(m, 1.0, BOX, distributions=JOINT, **FEW),
        lambda m: analysis.optimize(m, confidence=0.99, num_draws=4),
        lambda m: analysis.robust_design(m, **LEAST_VARIANCE, maximize=True),
        lambda m: design.suggest(m, criterion="alm", reference=X),
    ],
)
def test_an_argument_with_no_effect_is_pointed_out(model, call):
    with pytest.warns(UserWarning, match="has no effect"):
        call(model)


@pytest.mark.filterwarnings("ignore:No parameters fit", "ignore:The failure region")
@pytest.mark.parametrize("name", CALLS)
def test_mass_outside_the_runs_is_named(model, name):
    with pytest.warns(UserWarning, match=r"outside the range of the runs: 50% of 'x1'\."):
        CALLS[name](model, {0: stats.rv_discrete(values=([0.5, 3], [0.5, 0.5]))})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        CALLS[name](model, {0: stats.uniform(0, 1)})


def test_a_level_that_was_never_run_is_outside():
    space = torchshp.Space({"metal": torchshp.Category(["tin", "lead", "iron"]), "flow": torchshp.Real(0, 1)})
    model = fitted(torch.stack([2 * X[:, 0].round(), X[:, 1]], -1), X[:, 1], bounds=space)
    with pytest.warns(UserWarning, match="outside the range of the runs: 25% of 'metal'"):
        analysis.propagate(model, distributions={"metal": {"tin": 0.75, "lead": 0.25}}, **FEW)


def test_dependent_inputs_and_bounds_outside_the_runs(model):
    for given in {"distributions": stats.multivariate_normal([0.5, 3], 0.01)}, {"bounds": [[0, 2], [1, 3]]}:
        with pytest.warns(UserWarning, match="outside the range of the runs: 100% of 'x2'"):
            analysis.propagate(model, **given, **FEW)


@pytest.mark.filterwarnings("ignore:The input 'x1'", "ignore:The failure region")
def test_a_thin_tail_below_zero_of_an_input_taken_as_log():
    model = torchshp.emulate(torch.stack([1e3 ** (X[:, 0] - 1), X[:, 1]], -1), (4 * X[:, 0]).sin() + X[:, 1])
    assert model.space["x1"].log
    with pytest.warns(UserWarning, match="outside the range of the runs: .* of 'x1'"):
        found = analysis.failure_probability(model, 2.0, distributions={0: stats.norm(0.27, 0.1)}, **FEW)
    assert found.next_run.isfinite().all() and found.probability.upper.isfinite()


@pytest.mark.parametrize("parameters", [[0], [2], [2, 0], [2, 0, 1]])
def test_plausible_points_are_the_next_candidates(parameters):
    x, truth = unit(16, 3), torch.tensor([0.2, 0.5, 0.8], dtype=torch.float64)
    model = fitted(x, x.T, trend="linear", bounds=[[0] * 3, [1] * 3])
    known = [j for j in range(3) if j not in parameters]
    given = {"parameters": parameters, "noise_std": 0.02, "joint": True}
    match = analysis.history_match(model, truth[None, known] if known else None, truth, **given, **FEW)
    assert match.x.shape == (256, len(parameters)) and type(match.x[:, 0]) is type(match.x + 0) is torch.Tensor
    for each in match, copy.deepcopy(match), pickle.loads(pickle.dumps(match)):
        assert (design.suggest(model, each.x[each.plausible][:20], 2) - truth).abs().max() < 0.061
