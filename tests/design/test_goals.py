"""Runs for a goal, named outputs in the loop, and the trade-off."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

from torchshp import Category, GPModel, Integer, Real, Space, analysis, design, plots
from torchshp.design import improvement
from torchshp.design.goal import aim_of, limits_in
from torchshp.design.marginals import Marginals

SPACE = Space({"a": Real(0, 1), "b": Real(0, 1)})
GOAL = design.Goal(minimize="mass", subject_to=["strength >= 0.25"])
X = design.maximin_latin_hypercube(14, SPACE)


def beam(x):
    """The least mass that meets the goal is 1, at (0.5, 0.5)."""
    return {"strength": x.prod(-1), "mass": x.sum(-1)}


def fitted(x, y, bounds=SPACE, **options):
    model = GPModel(x, y, bounds=bounds, **options)
    model.fit()
    return model


def logistic(location, scale):
    nodes = torch.tensor([-4, -1.3, 1.3, 4], dtype=torch.float64)
    return Marginals((torch.tensor(location)[:, None] + torch.tensor(scale)[:, None] * nodes)[None])


def test_the_marginals_give_the_chances_and_gains_of_a_logistic_distribution():
    marginals, exact = logistic([1.0], [2.0]), stats.logistic(1, 2)
    for lower, upper in [(-np.inf, 0.0), (3.0, np.inf), (0.5, 0.6), (200.0, np.inf)]:
        found = marginals.log_within(*torch.tensor([[lower], [upper]], dtype=torch.float64))
        assert found.item() == pytest.approx(np.log(exact.sf(lower) - exact.sf(upper)))
    for value in (-3.0, 2.0, 15.0):
        expected = exact.expect(lambda y, value=value: y - value, lb=value)
        assert marginals.excess(torch.tensor([[value]], dtype=torch.float64)).item() == pytest.approx(
            expected, rel=1e-5
        )


def test_the_expected_gain_in_hypervolume_is_that_of_sampling():
    runs = torch.tensor([[0.0, 3], [1, 2], [3, 0], [0.5, 0.5]], dtype=torch.float64)
    boxes = improvement._open_boxes(aim_of(design.Goal(maximize=["p", "q"]), runs.device), runs)
    found = improvement._expected_gain(logistic([1.5, 1.5], [0.3, 0.4]), boxes)
    grid = np.stack(np.meshgrid(*[np.arange(-0.29, 8, 0.02)] * 2), -1)
    is_open = ~(grid[..., None, :] <= runs.numpy()).all(-1).any(-1)
    covered = stats.logistic(1.5, [0.3, 0.4]).sf(grid).prod(-1)
    assert found.item() == pytest.approx((covered * is_open).sum() * 0.02**2, rel=0.02)


@pytest.mark.parametrize(
    ("text", "ends"),
    [("a b>=3e7", (3e7, np.inf)), ("2 > a b", (-np.inf, 2)), ("-1 <= `a b` < .5", (-1, 0.5))],
)
def test_a_limit_is_read_either_way_round(text, ends):
    assert limits_in([text]) == {"a b": ends}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "one or more outputs"),
        ({"minimize": "a", "maximize": "a"}, "each once"),
        ({"minimize": "a", "subject_to": "b == 1"}, "Cannot read"),
        ({"minimize": "a", "subject_to": ["b > 2", "b < 1"]}, "No value"),
        ({"minimize": "weight"}, "The goal names"),
    ],
)
def test_a_bad_goal_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        design.suggest(GPModel(X, beam(X)), criterion=design.Goal(**options))


def test_a_loop_finds_the_constrained_optimum_and_resumes(tmp_path):
    def simulator(x):
        return {name: y for name, y in beam(x).items() if name == "mass" or x[0, 0] > 0.2}

    def make():
        return design.AdaptiveDesign(simulator, SPACE, initial=8, criterion=GOAL, model=GPModel, path=tmp_path / "runs")

    make().run(15)
    loop = make()
    assert set(loop.output_names) == {"strength", "mass"} and loop.y.shape == (2, 15) and not loop.mask.all()
    assert loop.best["strength"] >= 0.25 and loop.best["mass"] == loop.best["a"] + loop.best["b"] < 1.01


def test_until_a_run_meets_the_limits_it_looks_for_one():
    goal = design.Goal(minimize="mass", subject_to="strength >= 0.9")
    assert goal.best(pd.DataFrame(beam(X))) is None
    assert design.suggest(fitted(X, beam(X)), criterion=goal).prod() > 0.9


def test_a_batch_keeps_away_from_pending_runs_and_takes_every_kind():
    space = Space({"a": Real(0, 1), "n": Integer(1, 5), "kind": Category(["p", "q"])})
    x = design.maximin_latin_hypercube(24, space)
    model = fitted(x, -((x[:, 0] - 0.3) ** 2) - 0.1 * (x[:, 1] - 4) ** 2 + x[:, 2], space)
    first = design.suggest(model, criterion=design.Goal(maximize="y"))
    assert first[0, 1:].tolist() == [4, 1] and first[0, 0] == pytest.approx(0.3, abs=0.1)
    more = design.suggest(model, count=2, criterion=design.Goal(maximize="y"), pending=first)
    assert torch.pdist(torch.cat([first, more])).min() > 1e-6


@pytest.mark.parametrize("noise", ["estimate", 1e-3])
def test_a_lucky_run_is_not_the_incumbent_under_noise(noise):
    x = design.maximin_latin_hypercube(30, SPACE)
    y = (x - 0.6).square().sum(-1) + 0.03 * torch.randn(30, generator=torch.Generator().manual_seed(0))
    chosen = design.suggest(fitted(x, y, noise=noise), count=2, criterion=design.Goal("y"))
    assert (chosen[0] - 0.6).abs().max() < 0.2


def test_candidates_and_replicates_are_respected():
    model = fitted(X, {name: torch.stack([y, y]) for name, y in beam(X).items()})
    candidates = [[0.1, 0.1], [0.505, 0.505], [0.9, 0.9]]
    assert design.suggest(model, candidates, criterion=GOAL).tolist() == [[[0.505, 0.505]]] * 2


def test_several_outputs_choose_in_turn_without_a_goal():
    loop = design.AdaptiveDesign(beam, SPACE, initial=X, initial_y=beam(X), model=GPModel, count=2, batch_shape=2)
    assert loop.run(16).batch_shape == (2, 2) and loop.mask.all()
    with pytest.raises(ValueError, match="Only a goal"):
        loop.best  # noqa: B018


def two_objectives(x):
    return {"cost": x[:, 0], "gain": -((1 - x[:, 0]) ** 2) - (x[:, 1] - 0.5) ** 2, "size": x.sum(-1)}


def test_a_loop_fills_the_trade_off():
    goal = design.Goal(minimize="cost", maximize="gain")
    loop = design.AdaptiveDesign(two_objectives, SPACE, initial=X, criterion=goal, model=GPModel, count=4)
    loop.run(18)
    assert (loop.x[14:, 1] - 0.5).abs().max() < 0.1
    assert {14, 15, 16, 17} <= set(loop.best.index)


def test_the_front_keeps_to_its_limits_and_holds_the_truth():
    x = design.maximin_latin_hypercube(24, SPACE)
    goal = design.Goal(minimize="cost", maximize="gain", subject_to="cost <= 0.6")
    front = analysis.pareto(fitted(x, two_objectives(x)), goal, 7)
    assert front.x[:, 0].tolist() == pytest.approx(sorted(front.x[:, 0].tolist()))
    assert front.x[[0, -1], 0].tolist() == pytest.approx([0, 0.6], abs=0.02)
    assert (front.x[:, 1] - 0.5).abs().max() < 0.05 and front.feasibility.min() > 0.8
    truth = two_objectives(front.x)["gain"]
    assert ((front.values.lower[:, 1] <= truth) & (truth <= front.values.upper[:, 1])).sum() >= 6
    (ax,) = plots.pareto(front)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "gain")
    pyplot.close("all")
