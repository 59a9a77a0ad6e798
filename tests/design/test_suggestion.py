import pytest
import torch

from torchshp import GPModel, SHPModel, design, emulate, memory_budget
from torchshp.design import suggest
from torchshp.problems import currin, xiong

X = design.latin_hypercube(12, currin.bounds)
CANDIDATES = design.sobol(30, currin.bounds)
CRITERIA = ["alc", "alm", "proportional"]


@pytest.fixture(scope="module")
def gp():
    (model := GPModel(X, currin(X))).fit()
    return model


@pytest.fixture(scope="module")
def shp():
    (model := SHPModel(X, currin(X), num_draws=16)).fit()
    return model


def believe(model, x):
    """The model with runs at its own mean. That multiplies the variance given those runs by a constant."""
    return model.condition(x, model.predict(x).mean)


@pytest.mark.parametrize("criterion", ["alm", "alc"])
def test_choices_equal_a_search_that_really_adds_each_run(gp, criterion):
    model, left = gp, CANDIDATES
    for point in suggest(gp, CANDIDATES, 5, criterion=criterion):
        if criterion == "alm":
            best = model.predict(left).variance.argmax()
        else:
            best = believe(model, left[:, None]).predict(CANDIDATES).variance.mean(-1).argmin()
        assert torch.equal(point, left[best])
        model, left = believe(model, point[None]), left[torch.arange(len(left)) != best]


def test_alm_of_a_mixture_follows_its_joint_covariance(shp):
    covariance = shp.predict(CANDIDATES).covariance()
    for point in suggest(shp, CANDIDATES, 5, criterion="alm"):
        best = covariance.diagonal().argmax()
        assert torch.equal(point, CANDIDATES[best])
        covariance = covariance - covariance[best].outer(covariance[best]) / covariance[best, best]


def test_alc_of_a_mixture_averages_over_its_draws_within_any_memory_budget(shp):
    draws, chosen = shp.draws(), suggest(shp, CANDIDATES, 4)
    covariance = draws.covariance(CANDIDATES)
    for point in chosen:
        variance = covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-12)
        best = (draws.weights @ (covariance.square().mean(-1) / variance)).argmax()
        assert torch.equal(point, CANDIDATES[best])
        column = covariance[:, best] / variance[:, best, None].sqrt()
        covariance = covariance - column[:, :, None] * column[:, None]
    with memory_budget(100_000):
        assert torch.equal(suggest(shp, CANDIDATES, 4), chosen)


def test_proportional_sampling_has_the_variances_as_frequencies(gp):
    chosen = suggest(gp, CANDIDATES[:6].expand(4000, -1, -1), criterion="proportional")
    variance = gp.predict(CANDIDATES[:6]).variance
    frequency = (chosen == CANDIDATES[:6]).all(-1).double().mean(0)
    torch.testing.assert_close(frequency, variance / variance.sum(), atol=0.03, rtol=0)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_nothing_is_repeated(gp, criterion):
    candidates = torch.cat([X.float().double(), CANDIDATES[:5], CANDIDATES[:5]])
    chosen = suggest(gp, candidates, 4, criterion=criterion, pending=CANDIDATES[:1])
    assert sorted(chosen.tolist()) == sorted(CANDIDATES[1:5].tolist())
    with pytest.raises(ValueError, match="Give more candidates"):
        suggest(gp, candidates, 6, criterion=criterion)


@pytest.mark.parametrize("criterion", ["alm", "alc"])
def test_points_do_not_pile_up(criterion):
    x, candidates = design.latin_hypercube(10, xiong.bounds), torch.linspace(0, 1, 500)[:, None]
    model = emulate(x, xiong(x))
    hottest = candidates[model.predict(candidates).variance.topk(4).indices]
    assert torch.pdist(suggest(model, candidates, 4, criterion=criterion)).min() > 2 * torch.pdist(hottest).min()


def test_a_large_nugget_does_not_draw_every_point_to_one_spot():
    x = design.latin_hypercube(40, [[0], [1]])[:, 0]
    roughness = 0.4 * (1e4 * x).sin() * (-8 * (x - 0.5).square()).exp()
    (model := SHPModel(x, (5 * x).sin() + roughness, nugget=0.05)).fit()
    assert torch.pdist(suggest(model, count=4, criterion="alm")).min() > 0.05


def test_pending_runs_count_as_chosen(gp):
    chosen = suggest(gp, CANDIDATES, 4)
    found = suggest(gp, CANDIDATES, 2, pending=chosen[:2], pending_mask=[[True, True], [False, False]])
    assert torch.equal(found, torch.stack([chosen[2:], chosen[:2]]))


def test_members_choose_as_if_alone(gp):
    mask = torch.arange(12) < torch.tensor([[8], [12]])
    (model := GPModel(X.expand(2, -1, -1).masked_fill(~mask[..., None], torch.nan), currin(X), mask=mask)).fit()
    (short := GPModel(X[:8], currin(X[:8]))).fit()
    assert torch.equal(suggest(model, count=3), torch.stack([suggest(short, count=3), suggest(gp, count=3)]))


def test_generated_candidates_keep_to_the_bounds(gp):
    chosen = suggest(gp, count=3, bounds=[[2, 0.5], [3, 0.5]])
    assert ((chosen[:, 0] >= 2) & (chosen[:, 0] <= 3) & (chosen[:, 1] == 0.5)).all()


@pytest.mark.parametrize("criterion", ["alm", "alc"])
def test_a_constant_output_is_explored(criterion):
    (model := GPModel(X, [1.0] * 12)).fit()
    assert torch.pdist(suggest(model, count=4, criterion=criterion)).min() > 0.1


def test_bad_arguments_are_refused(gp):
    with pytest.raises(ValueError, match="Use one of alc"):
        suggest(gp, criterion="best")
    with pytest.raises(ValueError, match="pass count=5"):
        suggest(gp, 5)
    with pytest.raises(ValueError, match="not both"):
        suggest(gp, CANDIDATES, bounds=currin.bounds)
    with pytest.raises(ValueError, match="Got 2 candidates"):
        suggest(gp, CANDIDATES[:2], 3)
