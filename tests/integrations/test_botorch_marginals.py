import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

import torchshp
from torchshp.integrations.botorch import as_botorch

LEVELS = torch.tensor([0.1, 0.8], dtype=torch.float64)


@pytest.fixture
def model(uniform, response):
    x = uniform(10, 2)
    return torchshp.SHPModel(x, torch.stack([response(x), x.sum(-1).square()]), num_draws=8)


def test_quantiles_and_densities_are_the_models_in_botorchs_shapes(model, uniform):
    x = uniform(4, 3, 2).requires_grad_()
    posterior, prediction = as_botorch(model).posterior(x), model.predict(x[:, None])
    torch.testing.assert_close(posterior.quantile(LEVELS), prediction.quantile(LEVELS).mT)
    torch.testing.assert_close(posterior.quantile(LEVELS[:1]), prediction.quantile(0.1).mT)
    torch.testing.assert_close(posterior.density(LEVELS)[1], prediction.log_prob(0.8).exp().mT)
    found, expected = (torch.autograd.grad(each.quantile(LEVELS).sum(), x)[0] for each in (posterior, prediction))
    torch.testing.assert_close(found, expected)


def test_quantiles_follow_a_transform_of_one_output_and_refuse_a_sum(model, uniform):
    x, adapter = uniform(3, 2), as_botorch(model)
    flipped = ScalarizedPosteriorTransform(torch.tensor([0.0, -2.0]), offset=1.0)
    found = adapter.posterior(x, posterior_transform=flipped).quantile(LEVELS[0])
    torch.testing.assert_close(found[:, 0], 1 - 2 * model.predict(x).quantile(0.9)[1])
    with pytest.raises(NotImplementedError, match="rsample"):
        adapter.posterior(x, posterior_transform=ScalarizedPosteriorTransform(torch.ones(2))).quantile(LEVELS)
