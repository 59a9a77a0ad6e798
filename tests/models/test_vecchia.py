import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from scipy.spatial.distance import cdist

import torchshp
from torchshp.inference.fit import pilot
from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.solvers import neighbours, vecchia
from torchshp.integrations.botorch import as_botorch
from torchshp.models.bridge.binding import bind


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_with_all_neighbours_it_is_the_exact_model(kind, uniform, response):
    x, new, mask = uniform(2, 20, 2), uniform(3, 1, 4, 2).requires_grad_(), uniform(2, 20) > 0.15

    def results(count):
        model = kind(x, response(x), trend="linear", warp=True, mask=mask, neighbours=count)
        model.nugget = 1e-4
        problem, prediction, likelihood = bind(model).problem(), model.predict(new), model.log_marginal_likelihood()
        theta = problem.structure.initial
        mode = laplace.find_mode(density_at(problem, theta), bind(model).mode(), tolerance=1e-14)
        with torchshp.memory_budget(100_000):
            search = laplace.evaluate(problem, theta, mode, 4)[:3]
        slopes = torch.autograd.grad(likelihood.sum() + prediction.std.sum(), [new, *model.parameters()])
        joint = prediction.covariance(), model.draws().covariance(new, x[0]), prediction.sample(2)
        return likelihood, search, slopes, prediction.interval(), joint, model.leave_one_out().interval()

    torch.testing.assert_close(results(19), results(None), rtol=1e-5, atol=1e-6)


def test_the_order_is_maximin_and_the_neighbours_are_the_nearest_before(uniform):
    x = uniform(80, 3)
    order, distance = neighbours.maximin_order(x.numpy()), cdist(x, x)
    for i in range(1, 80):
        assert distance[order[i], order[:i]].min() == distance[order[i:]][:, order[:i]].min(1).max()
    found, earlier = neighbours.Neighbours.of(x[None], torch.ones(1, 80), torch.ones(1, 1, 3), 9), []
    for block in found.blocks[0].numpy():
        given, own = (part[part < 80] for part in (block[:9], block[9:]))
        assert set(given) == set(np.array(earlier)[distance[own][:, earlier].min(0).argsort()[:9]])
        earlier += list(own)
    assert sorted(earlier) == list(range(80)) and set(earlier[:24]) == set(order[:24])
    assert all(run in found.cells[0, cell] for run, cell in enumerate(found.home[0]))


def test_the_factor_is_each_runs_regression_on_its_neighbours(uniform):
    x, loading, vectors = uniform(1, 30, 2), uniform(1, 3, 30), uniform(1, 2, 30)
    found = neighbours.Neighbours.of(x, torch.ones(1, 30), torch.ones(1, 1, 2), 8)
    rate = torch.tensor([[3.0]], dtype=torch.float64, requires_grad=True)

    def gram(theta, points):
        return torch.exp(-theta[:, None] * (points[:, None] - points[:, :, None]).abs().sum(-1))

    matrix, rows = gram(rate, x)[0] + 1e-3 * torch.eye(30, dtype=torch.float64), {}
    for block in found.blocks[0]:
        for last in (i for i in range(8, len(block)) if block[i] < 30):
            runs = block[: last + 1][block[: last + 1] < 30]
            column = torch.linalg.inv(matrix[runs][:, runs])[-1]
            rows[int(runs[-1])] = matrix.new_zeros(30).index_put((runs,), column / column[-1].sqrt())
    inverse = torch.stack([rows[run] for run in range(30)])
    precision = inverse.T @ inverse
    expected = [vectors @ inverse.T, vectors @ inverse, precision.diagonal()[None], -precision.logdet()[None]]
    expected.append(loading @ (precision * matrix) @ loading.mT)
    factor = vecchia.VecchiaFactor.of(gram, rate, x, found, x.new_tensor([1e-3]), loading)
    actual = [factor.whiten(vectors), factor.whiten_transposed(vectors), factor.precision_diagonal(30)]
    for ours, theirs in zip([*actual, factor.log_determinant, factor.coupling(loading)], expected, strict=True):
        slopes = [torch.autograd.grad(value.square().sum(), rate, retain_graph=True) for value in (ours, theirs)]
        torch.testing.assert_close((ours, slopes[0]), (theirs, slopes[1]))


def test_large_designs_choose_it_and_say_so(uniform):
    x = uniform(1001, 2)
    assert "Vecchia (300 neighbours)" in torchshp.GPModel(x, x[:, 0]).summary()
    assert "Vecchia" not in torchshp.GPModel(x[1:], x[1:, 0]).summary()


def test_it_nears_the_exact_model_and_serves_every_use(uniform, response, tmp_path):
    x, new = uniform(300, 2), uniform(200, 2)
    model, exact = (torchshp.SHPModel(x, response(x), num_draws=8, neighbours=count) for count in (45, None))
    assert model.fit().converged and exact.fit().converged
    error, least = ((each.predict(new).mean - response(new)).abs().median() for each in (model, exact))
    assert error < 2 * least
    assert (model.leave_one_out().mean - model.y).abs().median() < 3 * error
    model.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict(new).std, model.predict(new).std)
    chosen = torchshp.design.suggest(model, new, 2, criterion="alc")
    assert (model.condition(chosen, response(chosen)).predict(chosen).std < model.predict(chosen).std / 2).all()
    prediction = model.predict(new)
    torch.testing.assert_close(prediction.covariance().diagonal(), prediction.variance)
    assert torch.linalg.eigvalsh(prediction.covariance()).min() > -1e-12
    pairs = new[:6].view(3, 2, 2).clone().requires_grad_()
    value = qUpperConfidenceBound(as_botorch(model), 1.0)(pairs)
    torch.testing.assert_close(value, response(pairs).amax(-1), atol=0.02, rtol=0)
    assert torch.autograd.grad(value.sum(), pairs)[0].isfinite().all()


def test_a_masked_member_equals_the_shorter_data_set(uniform, response):
    x, new = uniform(60, 2), uniform(10, 2)
    both = torchshp.GPModel(x, response(x), mask=torch.arange(60) < torch.tensor([[60], [40]]), neighbours=9)
    short = torchshp.GPModel(x[:40], response(x[:40]), neighbours=9)
    torch.testing.assert_close(both.log_marginal_likelihood()[1], short.log_marginal_likelihood())
    torch.testing.assert_close(both.predict(new).std[1], short.predict(new).std)


def test_emulate_can_be_told_to_use_it(uniform, response):
    x, new = uniform(40, 2), uniform(30, 2)
    model = torchshp.emulate(x, response(x), neighbours=10)
    assert (
        model.summary().count("Vecchia") == len(model.models) and (model.predict(new).mean - response(new)).std() < 0.1
    )


def test_what_needs_the_exact_factor_refuses(uniform):
    x = uniform(9, 2)
    for options in ({"grad": x}, {"noise": 0.1}, {"estimator": "published"}):
        with pytest.raises(ValueError, match="neighbours=None"):
            torchshp.SHPModel(x, x[:, 0], neighbours=4, **options)
    with pytest.raises(ValueError, match="neighbours=None"):
        torchshp.GPModel(x, x[:, 0], neighbours=4).predict_gradient(x)


def test_a_pilot_fit_leads_to_the_optimum_of_a_search_on_all_the_runs(uniform, response, monkeypatch):
    x, heights = uniform(130, 2), []
    for runs in (250, 20):
        monkeypatch.setattr(pilot, "RUNS", runs)
        model = torchshp.GPModel(x, response(x))
        model.fit()
        heights.append(model.log_marginal_likelihood() + model.log_prior())
    assert 0 < (heights[0] - heights[1]).abs() < 0.5


def test_intervals_hold_their_level_where_few_neighbours_misjudge_the_variance():
    problem = torchshp.problems.borehole
    x, new = torchshp.design.latin_hypercube(700, problem.bounds), torchshp.design.sobol(1024, problem.bounds)
    model = torchshp.GPModel(x, problem(x), neighbours=60)
    model.fit()
    assert model.drawn.calibration > 1
    assert 0.9 < torchshp.validation.coverage(model.predict(new), problem(new)) < 0.99
