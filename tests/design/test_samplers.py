import itertools

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from torchshp import design

BOUNDS = torch.tensor([[-2.0, 10.0, 0.1], [6.0, 11.0, 0.3]], dtype=torch.float64)
STRATIFIED = [design.latin_hypercube, design.maximin_latin_hypercube, design.sobol]
ALL = [*STRATIFIED, design.boundary_weighted]


def unit(x):
    return (x - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])


@pytest.mark.parametrize("sampler", STRATIFIED)
def test_every_slice_of_every_input_holds_one_point(sampler):
    slices = (16 * unit(sampler(16, BOUNDS, batch_shape=(2, 3)))).long().sort(-2).values
    assert torch.equal(slices, torch.arange(16)[:, None].expand(2, 3, 16, 3))


@pytest.mark.parametrize("sampler", ALL)
def test_replicates_differ_and_follow_the_seed_whatever_their_number(sampler):
    three = sampler(7, BOUNDS, batch_shape=3)
    assert torch.equal(three[0], sampler(7, BOUNDS))
    assert not torch.equal(three[0], three[1]) and not torch.equal(three[0], sampler(7, BOUNDS, seed=1))
    assert ((BOUNDS[0] <= three) & (three <= BOUNDS[1])).all()
    assert sampler(1, BOUNDS).shape == (1, 3)


def test_maximin_reaches_the_optimum_of_an_exhaustive_search():
    ranks = torch.tensor(list(itertools.permutations(range(7))), dtype=torch.float64)
    every = torch.stack([ranks, torch.arange(7.0).expand_as(ranks)], -1)
    best = (torch.cdist(every, every) + 99 * torch.eye(7)).amin((1, 2)).max()
    found = design.maximin_latin_hypercube(7, [[0, 0], [7, 7]], batch_shape=10)
    assert max(torch.pdist(x).min() for x in found) == pytest.approx(best)


def test_maximin_beats_the_best_of_many_random_hypercubes():
    random = max(torch.pdist(x).min() for x in unit(design.latin_hypercube(40, BOUNDS, batch_shape=200)))
    assert torch.pdist(unit(design.maximin_latin_hypercube(40, BOUNDS))).min() > 1.5 * random


def test_sobol_extends_itself_and_is_more_even_than_a_hypercube():
    assert torch.equal(design.sobol(128, BOUNDS)[:21], design.sobol(21, BOUNDS))
    even, plain = (qmc.discrepancy(unit(f(128, BOUNDS)).numpy()) for f in (design.sobol, design.latin_hypercube))
    assert even < plain / 2


def test_boundary_weighted_levels_run_from_chebyshev_to_uniform():
    levels = np.linspace(0, 1, 9)
    for uniformity, expected in ((0, (1 - np.cos(np.pi * levels)) / 2), (1, levels)):
        found = unit(design.boundary_weighted(9, BOUNDS, uniformity=uniformity)).sort(0).values
        np.testing.assert_allclose(found.T, [expected] * 3, atol=1e-12)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="row of lower bounds"):
        design.sobol(4, BOUNDS.T)
    with pytest.raises(ValueError, match="count must be"):
        design.latin_hypercube(0, BOUNDS)
    with pytest.raises(ValueError, match="uniformity must be"):
        design.boundary_weighted(4, BOUNDS, uniformity=2)
