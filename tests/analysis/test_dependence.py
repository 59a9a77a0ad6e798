"""Dependent, sampled and grouped inputs, against closed forms, SALib and OpenTURNS."""

import itertools
import math
import pickle

import numpy as np
import openturns as ot
import pandas as pd
import pytest
import torch
from SALib import ProblemSpec
from scipy import stats

import torchshp
from tests.analysis.helpers import fitted, holds, unit
from torchshp import analysis, design
from torchshp.analysis import Joint

NORMALS = dict.fromkeys("abc", stats.norm())
TIED = Joint(NORMALS, {("a", "b"): 0.8})
FEW = {"num_draws": 32}


def frame(x):
    return pd.DataFrame(np.asarray(x), columns=list("abc"))


@pytest.fixture(scope="module")
def total():
    x = frame(12 * unit(30, 3) - 6)
    return fitted(x, x.a + x.b + x.c, trend="linear")


@pytest.fixture(scope="module")
def product():
    x = frame(12 * unit(60, 3) - 6)
    return fitted(x, x.a * x.b + x.c)


@pytest.mark.parametrize("measure", ["scores", "spearman", "pearson"])
def test_a_design_has_the_correlation_that_was_meant(measure):
    marginals = {"a": stats.lognorm(0.6), "b": stats.expon()}
    x = design.sobol(2**15, Joint(marginals, {("a", "b"): -0.5}, measure=measure)).numpy()
    scores = [stats.norm.ppf(each.cdf(own)) for each, own in zip(marginals.values(), x.T, strict=True)]
    found = {"scores": stats.pearsonr(*scores), "spearman": stats.spearmanr(x), "pearson": stats.pearsonr(*x.T)}
    assert found[measure].statistic == pytest.approx(-0.5, abs=0.004)


def test_a_hypercube_stays_latin():
    x = design.latin_hypercube(200, TIED, batch_shape=2).numpy()
    assert (np.sort((200 * stats.norm.cdf(x)).astype(int), 1) == np.arange(200)[:, None]).all()
    assert np.corrcoef(x[1].T)[0, 1] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("correlation", "words"),
    [
        ({("a", "b"): 0.9, ("b", "d"): 0.9, ("c", "d"): 0.1}, r"\['a', 'b', 'd'\] cannot all hold"),
        ({("a", "e"): 0.1}, "names"),
        ({("a", "b"): 1.2}, "from -1 to 1"),
        ({("a", "b"): float("nan")}, "from -1 to 1"),
        ({("a", "b"): 0.2, ("b", "a"): 0.3}, "must also be"),
        ({("a", "fixed"): 0.2}, "needs a scipy.stats distribution"),
        (np.eye(2), "square matrix"),
    ],
)
def test_impossible_correlations_are_refused(correlation, words):
    with pytest.raises(ValueError, match=words):
        Joint(NORMALS | {"d": stats.norm(), "fixed": 1}, correlation)


def test_a_pearson_correlation_that_the_marginals_cannot_have():
    with pytest.raises(ValueError, match=r"from -0\.368 to 1"):  # −1/e
        Joint([stats.lognorm(1)] * 2, {(0, 1): -0.5}, measure="pearson")


def test_a_matrix_is_matched_by_name():
    matrix = pd.DataFrame([[1, 0.8], [0.8, 1]], ["b", "a"], ["b", "a"])
    assert Joint(NORMALS, matrix).correlation.equals(TIED.correlation)


def test_the_tails_are_searched_through_the_copula(total):
    truth = stats.norm.sf(9, scale=4.6**0.5)
    failure = analysis.failure_probability(total, 9, distributions=TIED, **FEW).probability
    output = pickle.loads(pickle.dumps(analysis.propagate(total, distributions=TIED, **FEW)))
    assert failure.value == pytest.approx(truth, rel=0.06) and holds(output.exceedance(9), truth)
    assert analysis.level_set(total, 2, distributions=TIED, **FEW).volume.value == pytest.approx(0.1755, abs=0.005)


def test_other_marginals_agree_with_openturns(product):
    inputs = Joint({"b": stats.gumbel_r(0, 0.4), "a": stats.uniform(-1, 3), "c": stats.norm()}, {("a", "b"): -0.6})
    matrix = ot.CorrelationMatrix(3)
    matrix[0, 1] = -0.6
    peer = ot.JointDistribution([ot.Uniform(-1, 2), ot.Gumbel(0.4, 0), ot.Normal()], ot.NormalCopula(matrix))
    ot.RandomGenerator.SetSeed(0)
    a, b, c = np.array(peer.getSample(400_000)).T
    found = analysis.propagate(product, distributions=inputs, **FEW)
    assert found.mean.value == pytest.approx((a * b + c).mean(), abs=0.01)
    assert found.quantile(0.01).value == pytest.approx(np.quantile(a * b + c, 0.01), abs=0.06)


def test_a_correlated_prior_gives_the_normal_posterior(total):
    prior = Joint({"b": stats.norm(), "a": stats.norm(0, 0.5)}, {("a", "b"): -0.7})
    covariance = np.array([[1, -0.35], [-0.35, 0.25]])
    gain = covariance.sum(0) / (covariance.sum() + 0.09)
    found = analysis.calibrate(total, [[0.0]], [1.0], parameters=prior, noise_std=0.3).parameters
    assert found.value.numpy() == pytest.approx(gain, abs=0.05)
    assert found.std.numpy() == pytest.approx((covariance.diagonal() - gain * covariance.sum(0)) ** 0.5, rel=0.12)


def test_a_sample_as_a_prior_warns_when_few_rows_are_left(total):
    prior = frame(design.sobol(512, TIED))[["b", "a"]]
    found = analysis.calibrate(total, [[0.0]], [1.0], parameters=prior, noise_std=1.0).parameters
    assert found.value.numpy() == pytest.approx([1.8 / 4.6] * 2, abs=0.07)
    with pytest.warns(UserWarning, match="rests on"):
        analysis.calibrate(total, [[0.0]], [1.0], parameters=prior, noise_std=0.005)


def test_each_row_of_a_sample_counts_alike(total):
    rows = np.random.default_rng(0).normal(size=(37, 3))
    named = frame(rows)[["c", "a", "b"]]
    for given in rows, torch.tensor(rows), named, {("a", "b"): rows[:, :2], "c": 0}, {"b": rows[:, 1], "a": 0, "c": 0}:
        used = rows if not isinstance(given, dict) else rows[:, :2] if len(given) == 2 else rows[:, 1:2]
        found = analysis.propagate(total, distributions=given, **FEW)
        assert found.mean.value == pytest.approx(used.sum(1).mean(), abs=0.01)
        assert found.variance.value == pytest.approx(used.sum(1).var(), rel=0.02)


def test_a_sample_rules_out_nothing_rarer_than_its_rows(total):
    rows = np.random.default_rng(0).normal(size=(200, 3))
    found = [
        analysis.propagate(total, distributions=rows, **FEW).exceedance(9),
        analysis.failure_probability(total, 9, distributions=rows, **FEW).probability,
        analysis.specification_yield(total, "y <= 9", distributions=rows, num_runs=0, **FEW).failure,
    ]
    assert [float(each.upper) for each in found] == pytest.approx([3.689 / 200] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (np.zeros((9, 2)), "a column for each"),
        (frame(np.full((9, 3), np.nan)), "NaN"),
        (pd.DataFrame({"z": [1, 2]}), "'z'"),
    ],
)
def test_bad_samples(total, rows, words):
    with pytest.raises(ValueError, match=words):
        analysis.propagate(total, distributions=rows)


def linear_shapley(slopes, covariance):
    """By the definition, for normal inputs."""
    size, effects = len(slopes), np.zeros(len(slopes))

    def explained(held):
        shared = covariance[held] @ slopes
        return shared @ np.linalg.solve(covariance[np.ix_(held, held)], shared) if held else 0

    for order in itertools.permutations(range(size)):
        effects[list(order)] += np.diff([explained(list(order[:k])) for k in range(size + 1)])
    return effects / math.factorial(size)


def test_shapley_effects_of_twenty_inputs():
    block = np.array([[1, 0.7, -0.3, 0], [0.7, 1, 0, 0], [-0.3, 0, 1, 0.5], [0, 0, 0.5, 1]])
    slopes = np.r_[3, 0, 1, -2, np.linspace(0, 1, 16)]
    x = 12 * unit(60, 20) - 6
    model = fitted(x, x @ torch.tensor(slopes), trend="linear")
    covariance = np.kron(np.eye(5), block)
    truth = np.concatenate([linear_shapley(each, block) for each in slopes.reshape(5, 4)])
    found = analysis.shapley(model, distributions=Joint([stats.norm()] * 20, covariance), **FEW).effects
    assert found.value.numpy() == pytest.approx(truth / truth.sum(), abs=0.012)


def test_shapley_effects_share_an_interaction(product):
    found = analysis.shapley(product, distributions=NORMALS, **FEW).effects
    assert found.value.numpy() == pytest.approx([0.25, 0.25, 0.5], abs=0.015)


def test_shapley_effects_of_samples_whose_dependence_is_no_correlation():
    """With b = a², a explains all of the output b, and so does b."""
    x = frame(2 * unit(20, 3) - 1)
    rows = frame(2 * unit(1000, 3, 1) - 1).assign(b=lambda rows: rows.a**2)
    found = analysis.shapley(fitted(x, x.b, trend="linear"), distributions=rows, **FEW).effects
    assert found.value.numpy() == pytest.approx([0.5, 0.5, 0], abs=0.03)
    with pytest.warns(UserWarning, match="30 rows"):
        analysis.shapley(fitted(x, x.b, trend="linear"), distributions=rows[:30], **FEW)


def test_groups_agree_with_salib():
    x = frame(unit(80, 3))

    def simulator(x):
        return np.sin(3 * x[:, 0]) * x[:, 2] + x[:, 1] ** 2

    peer = ProblemSpec({"names": list("abc"), "bounds": [[0, 1]] * 3, "groups": ["g", "g", "c"], "outputs": ["y"]})
    peer.sample_sobol(2**13, calc_second_order=False, seed=0).evaluate(simulator)
    peer.analyze_sobol(calc_second_order=False, num_resamples=2, seed=0)
    model = fitted(x, simulator(x.to_numpy()), bounds=[[0] * 3, [1] * 3])
    found = analysis.sobol(model, groups={"g": ["a", "b"]}, **FEW)
    assert found.groups == {"g": (0, 1), "c": (2,)}
    assert found.first_order.numpy() == pytest.approx(peer.analysis["S1"], abs=0.005)
    assert found.total.numpy() == pytest.approx(peer.analysis["ST"], abs=0.005)


def test_dependent_inputs_have_indices_only_as_a_group(total):
    with pytest.raises(ValueError, match=r"\['a', 'b'\] depend"):
        analysis.sobol(total, distributions=TIED)
    found = analysis.sobol(total, distributions=TIED, groups={"pair": ["a", "b"]}, **FEW)
    assert found.total.numpy() == pytest.approx([3.6 / 4.6, 1 / 4.6], abs=0.005)
    assert found.main_effects.value[0].numpy() == pytest.approx(1.8 * found.grid[0].numpy(), abs=0.05)


def test_an_output_over_decades_on_its_log_scale():
    x = unit(20, 2)
    model = torchshp.emulate(x, (12 * x[:, 0] + 4 * x[:, 1]).exp(), bounds=[[0, 0], [1, 1]])
    lower, upper = analysis.sobol(model, log=True, **FEW).total_interval
    assert 0.88 < lower[0] < upper[0] < 0.92
    assert analysis.shapley(model, log=True, **FEW).effects.value.numpy() == pytest.approx([0.9, 0.1], abs=0.01)
    with pytest.raises(ValueError, match="positive output"):
        analysis.sobol(fitted(x, x[:, 0] - 0.5), log=True)
