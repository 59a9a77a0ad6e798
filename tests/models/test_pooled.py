"""Cheaper levels of a `Fidelity` and related outputs, pooled with the wanted runs."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchshp
from torchshp import Category, Fidelity, Real, Space, analysis, design, validation

SQUARE = [[0, 0], [1, 1]]
SPACE = Space({"a": Real(0, 1), "b": Real(0, 1), "mesh": Fidelity(["coarse", "fine"], cost=[1, 10])})
NEW = design.sobol(128, SQUARE, seed=5)


def fine(x):
    return (7 * x[:, 0]).sin() * (1 + x[:, 1]) + (5 * x[:, 1]).cos() + 4


def coarse(x):
    return 0.9 * fine(x) + 0.3 * x[:, 0]


def at(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


def runs(cheap=coarse, few=7, many=32, wanted=fine):
    low, high = design.maximin_latin_hypercube(many, SQUARE), design.maximin_latin_hypercube(few, SQUARE, seed=1)
    return torch.cat([at(low, 0), at(high, 1)]), torch.cat([cheap(low), wanted(high)])


def error(model, truth=fine, x=NEW):
    return float((model.predict(x).mean - truth(NEW)).square().mean().sqrt())


def coverage(model, truth=fine, x=NEW):
    lower, upper = model.predict(x).interval()
    return float(((lower <= truth(NEW)) & (truth(NEW) <= upper)).double().mean())


@pytest.fixture(scope="module")
def levels():
    return torchshp.emulate(*runs(), bounds=SPACE)


@pytest.fixture(scope="module")
def alone():
    x, y = runs()
    return torchshp.emulate(x[-7:, :2], y[-7:], bounds=SQUARE)


def outputs(**options):
    x = design.maximin_latin_hypercube(32, SQUARE)
    y = pd.DataFrame({"scarce": fine(x), "plenty": 500 - 80 * coarse(x), "apart": (9 * x.prod(-1)).sin()})
    y.loc[8:, "scarce"] = np.nan
    return torchshp.emulate(x, y, mask=y.notna(), bounds=SQUARE, **options)


@pytest.fixture(scope="module")
def related():
    return outputs(related=True)


@pytest.fixture(params=["levels", "related"])
def model(request):
    return request.getfixturevalue(request.param)


def test_a_cheaper_level_cuts_the_error_and_keeps_the_coverage(levels, alone):
    assert error(levels) < error(alone) / 4
    assert coverage(levels) > 0.85


def test_points_are_at_the_last_level_unless_they_name_another(levels):
    frame = pd.DataFrame(NEW.numpy(), columns=["a", "b"])
    for x in (frame, frame.assign(mesh="fine"), at(NEW, 1)):
        torch.testing.assert_close(levels.predict(x).mean, levels.predict(NEW).mean)
    assert error(levels, coarse, frame.assign(mesh="coarse")) < 0.1 * coarse(NEW).std()


def test_the_runs_of_every_level_are_interpolated(levels):
    torch.testing.assert_close(levels.predict(levels.x).mean, levels.y, atol=1e-3, rtol=0)


def test_a_level_in_other_units_helps_and_is_predicted_in_them(alone):
    def other(x):
        return 300 - 50 * coarse(x)

    model = torchshp.emulate(*runs(other), bounds=SPACE)
    assert error(model) < error(alone) / 3
    assert error(model, other, at(NEW, 0)) < 0.1 * other(NEW).std()
    assert (model.leave_one_out().mean - model.y)[:32].abs().median() < 0.1 * other(NEW).std()
    assert "aligned" in model.summary()


def test_a_useless_level_does_little_harm():
    x, y = runs(lambda x: (11 * x.prod(-1)).sin(), few=16)
    own = torchshp.emulate(x[-16:, :2], y[-16:], bounds=SQUARE)
    assert error(torchshp.emulate(x, y, bounds=SPACE)) < 1.25 * error(own)


def test_two_runs_of_the_last_level_are_enough(alone):
    model = torchshp.emulate(*runs(few=2), bounds=SPACE)
    assert error(model) < error(alone)
    assert coverage(model) > 0.85


def test_the_filler_of_an_input_that_a_level_lacks_does_not_matter():
    def wanted(x):
        return (12 * x[:, 0]).sin() + 0.3 * x[:, 1]

    x, y = runs(lambda x: (12 * x[:, 0]).sin(), wanted=wanted)
    errors = []
    for filler in (0.0, torch.nan):
        x[:32, 1] = filler
        errors.append(error(torchshp.emulate(x, y, bounds=SPACE), wanted))
    assert errors[0] == pytest.approx(errors[1])
    assert errors[0] < error(torchshp.emulate(x[-7:, :2], y[-7:], bounds=SQUARE), wanted) / 3


@pytest.mark.parametrize(
    "options", [{"noise": "estimate"}, {"noise": 1e-4}, {"transform": "log"}, {"limits": (3, None)}]
)
def test_levels_combine_with_noise_transforms_and_limits(options, alone):
    x, y = runs()
    least = options.get("limits", (0,))[0]
    y = y.clamp_min(least) + 0.01 * ("noise" in options) * torch.randn(39, generator=torch.Generator().manual_seed(0))
    model = torchshp.emulate(x, y, bounds=SPACE, **options)
    assert error(model, lambda x: fine(x).clamp_min(least)) < error(alone) / 2
    assert model.leave_one_out().std.isfinite().all()


def test_levels_combine_with_a_category_and_a_batch():
    space = Space({"mesh": SPACE["mesh"], "a": Real(0, 1), "kind": Category(["p", "q"])})
    x = design.nested([24, 6], space)

    def truth(x):
        return torch.stack([(9 * x[:, 1]).sin() + x[:, 2] + 0.2 * x[:, 0], x[:, 1].exp() * (1 + x[:, 0])])

    model = torchshp.emulate(x, truth(x), bounds=space)
    new = torch.cat([torch.ones(128, 1), NEW[:, :1], NEW[:, 1:].round()], -1)
    assert (model.predict(new[:, 1:]).mean - truth(new)).abs().mean() < 0.05
    torch.testing.assert_close(model.select(1).predict(new).mean, model.predict(new).mean[1])


def test_folds_hold_out_the_last_level_and_say_what_the_others_gave(levels):
    result = validation.cross_validate(levels, folds=2)
    assert result.mask.tolist() == [False] * 32 + [True] * 7
    assert "sources_helped" in [each.code for each in result.findings]


def test_analyses_are_of_the_last_level(levels):
    assert analysis.optimize(levels).x[-1] == 1
    assert analysis.sobol(levels).total[-1] == pytest.approx(0, abs=1e-9)
    truth = torch.tensor([[0.4, 0.5]], dtype=torch.float64)
    found = analysis.calibrate(levels, None, fine(truth), parameters=["a", "b"], noise_std=0.01, num_draws=128)
    assert (fine(found.parameters.draws) - fine(truth)).abs().median() < 0.2


def test_a_scarce_output_borrows_whatever_the_units_and_sign(related):
    apart = outputs()
    assert error(related.select("scarce")) < error(apart.select("scarce")) / 3
    assert coverage(related.select("scarce")) > 0.85
    errors = [error(each.select("apart"), lambda x: (9 * x.prod(-1)).sin()) for each in (related, apart)]
    assert errors[0] < 1.25 * errors[1]
    assert "related=True" in apart.summary()
    assert "borrow from plenty" in related.summary()


def test_related_outputs_need_one_design_and_several_outputs():
    with pytest.raises(ValueError, match="two or more outputs"):
        torchshp.emulate(NEW[:9], fine(NEW[:9]), related=True)
    with pytest.raises(ValueError, match="share their runs"):
        torchshp.emulate(NEW[:18].view(2, 9, 2), fine(NEW[:18]).view(2, 9), related=True)


def test_a_file_a_pickle_a_copy_and_a_state_predict_the_same(model, tmp_path):
    model.save(tmp_path / "model.shp")
    fresh = model.subset()
    fresh.load_state_dict(model.state_dict())
    for other in (
        torchshp.load(tmp_path / "model.shp"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        fresh,
    ):
        torch.testing.assert_close(other.predict(NEW).quantile(0.2), model.predict(NEW).quantile(0.2))


def test_samples_the_covariance_and_a_frozen_model_agree_with_the_moments(model):
    x = NEW[:4] if model.batch_shape else torch.cat([at(NEW[:2], 0), at(NEW[:2], 1)])
    prediction = model.predict(x)
    torch.testing.assert_close(prediction.covariance().diagonal(dim1=-2, dim2=-1), prediction.variance)
    lower, upper = prediction.interval(0.8)
    samples = prediction.sample(4000, seed=0)
    assert (((lower < samples) & (samples < upper)).double().mean(0) - 0.8).abs().max() < 0.04
    assert ((model.freeze()(x)[0] - prediction.mean).abs() < 0.5 * prediction.std).all()


def test_the_gradient_is_that_of_the_mean(model):
    x = (NEW[:3] if model.batch_shape else at(NEW[:3], 1)).clone().requires_grad_()
    member = model.select(0) if model.batch_shape else model
    (expected,) = torch.autograd.grad(member.predict(x).mean.sum(), x)
    torch.testing.assert_close(member.predict_gradient(x.detach()).mean[:, :2], expected[:, :2], atol=1e-5, rtol=1e-4)


def test_conditioning_on_a_cheap_run_informs_the_last_level(levels):
    x = NEW[levels.predict(NEW).std.argmax()][None]
    assert levels.condition(at(x, 0), coarse(x)).predict(x).std < levels.predict(x).std
    torch.testing.assert_close(levels.condition(at(x, 1), fine(x)).predict(x).mean, fine(x), atol=1e-3, rtol=0)


def test_related_outputs_are_conditioned_and_validated(related):
    y = related.predict(NEW[:1]).mean + 0.01
    torch.testing.assert_close(related.condition(NEW[:1], y).predict(NEW[:1]).mean, y, atol=2e-3, rtol=0)
    scores = validation.cross_validate(related.select(["scarce", "plenty"]), folds=2).scores()
    assert scores.crps.isfinite().tolist() == [True, True]


@pytest.mark.parametrize("cost", [[1], [1, 0], [1, "2"], {"a": 1, "b": 2}, 3])
def test_a_cost_is_one_positive_number_for_each_level(cost):
    with pytest.raises(ValueError, match="one positive number for each"):
        Fidelity(["a", "b"], cost=cost)


def test_a_nested_design_repeats_runs_of_the_level_before():
    space = Space({"a": Real(0, 1), "b": Real(1, 9, log=True), "level": Fidelity([1, 2, 3])})
    x = design.nested([20, 8, 3], space)
    blocks = [{tuple(row) for row in x[x[:, 2] == level, :2].tolist()} for level in range(3)]
    assert [len(block) for block in blocks] == [20, 8, 3]
    assert blocks[0] > blocks[1] > blocks[2]
    with pytest.raises(ValueError, match="none more than the one before"):
        design.nested([3, 8, 20], space)


def test_the_level_is_chosen_by_gain_for_cost():
    x, y = runs(many=12, few=5)
    chosen = {}
    for cost in (1.01, 1000):
        space = Space({"a": Real(0, 1), "b": Real(0, 1), "mesh": Fidelity(["coarse", "fine"], cost=[1, cost])})
        chosen[cost] = design.suggest(torchshp.emulate(x, y, bounds=space), count=3)[:, 2].sum()
    assert chosen[1000] == 0
    assert chosen[1.01] >= 2


def test_a_loop_stops_within_its_cost_and_resumes(tmp_path):
    def simulator(x):
        return torch.where(x[:, 2] == 1, fine(x), coarse(x))

    def make():
        return design.AdaptiveDesign(simulator, SPACE, initial=12, count=4, path=tmp_path / "runs.csv")

    loop = make()
    loop.run(cost=66)
    assert loop.cost == (1 + 9 * loop.x[:, 2]).sum()
    assert 56 < loop.cost <= 66
    assert make().cost == loop.cost
