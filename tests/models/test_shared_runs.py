"""The candidates of an average share the work of reading their runs, and nothing else."""

import torch

import torchshp


def test_a_candidate_that_is_changed_leaves_the_others_alone(uniform, response):
    x, new = uniform(16, 2), uniform(5, 2)
    first, second = torchshp.emulate(x, response(x), transform="identity").models[3:5]
    before = second.predict(new).mean
    first.set_train_data(x / 2, -response(x), strict=False)
    first.float()
    second.fit(max_steps=0, warm_start=True)
    assert second.x.equal(x)
    torch.testing.assert_close(second.predict(new).mean, before, rtol=0, atol=0.02 * before.std().item())


def test_an_average_follows_a_change_to_a_candidate_that_has_weight(uniform, response):
    x, new = uniform(16, 2), uniform(5, 2)
    model = torchshp.emulate(x, response(x))
    before = model.predict(new).std
    model.models[int(model.weights.argmax())].nugget = 0.5
    assert (model.predict(new).std > 1.1 * before).all()
