"""`emulate` on responses that behave as real simulators do: few runs, many inputs, decades and idle categories."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc

import torchshp
from torchshp import validation


def latin(count, inputs, seed=0):
    return qmc.LatinHypercube(inputs, rng=seed).random(count)


def wave(x):
    return np.sin(4 * x[:, 0]) + 1.5 * x[:, 1] ** 2 + x[:, 0] * x[:, 1]


X = latin(20, 2, 2)
NEW = 0.05 + 0.9 * latin(100, 2, 1)


@pytest.fixture(scope="module")
def over_decades():
    return torchshp.emulate(X, np.exp(5 * wave(X)))


def test_a_linear_response_of_many_inputs_is_believed():
    x, new = latin(36, 24), latin(100, 24, 1)
    assert torchshp.emulate(x, x.sum(1)).predict(new).std.mean() < 0.01 * new.sum(1).std()


def test_an_idle_category_of_many_levels_is_not_learnt_by_heart():
    def runs(count, seed):
        x, rng = latin(count, 4, seed), np.random.default_rng(seed)
        frame = pd.DataFrame(x, columns=list("abcd")).assign(kind=[f"k{i % 14}" for i in range(count)])
        return frame, wave(x) + 0.1 * rng.normal(size=count)

    new, truth = runs(200, 1)
    prediction = torchshp.emulate(*runs(36, 0)).predict(new, noisy=True)
    assert validation.coverage(prediction, truth) > 0.85 and validation.q2(prediction, truth) > 0.85


def test_an_output_over_decades_stays_positive_and_nothing_is_absurd(over_decades):
    inside, far = over_decades.predict(NEW), over_decades.predict(1.4 * NEW - 0.2)
    assert np.median(abs(inside.mean.numpy() / np.exp(5 * wave(NEW)) - 1)) < 0.05
    assert (far.quantile(0.001) > 0).all() and (far.mean + far.std).max() < 100 * over_decades.y.max()


def test_an_output_that_rounds_to_zero_keeps_its_scale(over_decades):
    y = over_decades.y
    prediction = torchshp.emulate(X, y.masked_fill(y == y.min(), 0)).predict(NEW)
    truth = np.exp(5 * wave(NEW))
    assert validation.q2(prediction, truth) > 0.99 and validation.coverage(prediction, truth) > 0.85


def test_a_tiny_change_to_one_run_changes_little():
    y = np.exp(wave(X) + abs(X[:, 0] - 0.5)) * (1 + 1e-6 * np.eye(20)[:8])
    prediction = torchshp.emulate(X, y).predict(NEW)
    assert (prediction.mean.std(0) < 0.1 * prediction.std.mean(0)).all()
    assert (prediction.std.median(-1).values.log().diff().abs() < 0.1).all()


def test_the_order_of_a_grids_rows_changes_little():
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 4)), -1).reshape(-1, 2)
    shuffled = np.random.default_rng(0).permutation(grid)
    plain, other = (torchshp.emulate(each, wave(each)).predict(NEW).std for each in (grid, shuffled))
    assert (other / plain).median() == pytest.approx(1, abs=0.1)


def test_a_state_dict_carries_the_learnt_transform_and_what_is_frozen(over_decades):
    other = torchshp.emulate(X, 5 + wave(X))
    other.load_state_dict(over_decades.state_dict())
    assert other.transform == over_decades.transform != "identity"
    assert torch.equal(other.runs.response.learnt, over_decades.runs.response.learnt)
    ours, theirs = ([each.requires_grad for each in model.parameters()] for model in (other, over_decades))
    assert ours == theirs and not all(ours)


def test_the_moments_under_a_learnt_transform_stay_near_the_runs_where_the_doubt_is_vast():
    model = torchshp.emulate(X, np.stack([1, -1])[:, None] * np.exp(2 * wave(X) + abs(X[:, 0] - 0.5)))
    assert (model.transform != "identity").all()
    model.widening.fill_(1e4)
    prediction = model.predict(NEW)
    assert (prediction.mean.abs() + prediction.std).max() < 10 * model.y.max()
