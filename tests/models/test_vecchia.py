import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchshp
from torchshp.inference import laplace, neighbours


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_with_all_neighbours_it_is_the_exact_model(kind, uniform, response):
    x, new, mask = uniform(2, 20, 2), uniform(3, 1, 4, 2).requires_grad_(), uniform(2, 20) > 0.15

    def results(count):
        model = kind(x, response(x), trend="linear", warp=True, mask=mask, neighbours=count)
        model.nugget = 1e-4
        structure, prediction, likelihood = model._structure(), model.predict(new), model.log_marginal_likelihood()
        with torchshp.memory_budget(100_000):
            search = laplace.evaluate(structure, model._observations(), structure.layout.pack(), model._mode())
        slopes = torch.autograd.grad(likelihood.sum() + prediction.std.sum(), [new, *model.parameters()])
        joint = prediction.covariance(), model.draws().covariance(new, x[0]), prediction.sample(2)
        return likelihood, search, slopes, prediction.interval(), joint, model.leave_one_out().interval()

    torch.testing.assert_close(results(19), results(None), rtol=1e-5, atol=1e-6)


def test_the_order_is_maximin_and_the_neighbours_are_the_nearest_before(uniform):
    x = uniform(80, 3)
    order = neighbours.maximin_order(x.numpy())
    distance, sets = cdist(x[order], x[order]), neighbours.earlier(x[None], torch.ones(1, 80), 5)[0].numpy()
    for i in range(1, 80):
        assert distance[i, :i].min() == distance[i:, :i].min(1).max()
        assert set(sets[order[i], :-1]) - {-1} == set(order[np.argsort(distance[i, :i])[:5]])


def test_large_designs_choose_it_say_so_and_are_saved(uniform, response, tmp_path):
    x, new = uniform(520, 2), uniform(40, 2)
    model = torchshp.SHPModel(x, response(x), num_draws=8)
    assert model.fit().converged and "Vecchia (30 neighbours)" in model.summary()
    assert "Vecchia" not in torchshp.GPModel(x[:400], response(x[:400])).summary()
    assert (model.predict(new).mean - response(new)).std() < 0.01
    model.save(tmp_path / "model.shp")
    assert torch.equal(torchshp.load(tmp_path / "model.shp").predict(new).std, model.predict(new).std)
    assert model.condition(new, response(new)).predict(new).std.mean() < model.predict(new).std.mean()


def test_emulate_can_be_told_to_use_it(uniform, response):
    x, new = uniform(40, 2), uniform(30, 2)
    model = torchshp.emulate(x, response(x), neighbours=10)
    assert model.summary().count("Vecchia") == 5 and (model.predict(new).mean - response(new)).std() < 0.1


def test_what_needs_the_exact_factor_refuses(uniform):
    x = uniform(9, 2)
    for options in ({"grad": x}, {"noise": 0.1}, {"estimator": "published"}):
        with pytest.raises(ValueError, match="neighbours=None"):
            torchshp.SHPModel(x, x[:, 0], neighbours=4, **options)
    with pytest.raises(ValueError, match="neighbours=None"):
        torchshp.GPModel(x, x[:, 0], neighbours=4).predict_gradient(x)
