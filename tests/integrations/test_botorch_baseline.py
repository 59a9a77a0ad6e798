import pickle

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler

import torchshp
from torchshp.integrations.botorch import as_botorch
from torchshp.integrations.botorch.baseline import Baseline, untracked_rows


def unit(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def response(x):
    return torch.exp(torch.sin(7 * x[..., 0]) * x[..., 1] * 3)


def fitted(model):
    model.fit()
    return model


X = unit(14)
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.float64)] * 2)
MODELS = {
    "emulate": lambda: torchshp.emulate(X, torch.stack([response(X), X[:, 0].sin()])),
    "discrepancy": lambda: torchshp.emulate(GRID, response(GRID)),
    "nugget": lambda: fitted(torchshp.SHPModel(X, response(X), nugget=0.1)),
    "batch": lambda: fitted(torchshp.GPModel(X, torch.stack([response(X), -response(X)])[:, None], noise=0.01)),
    "fidelities": lambda: fitted(
        torchshp.TwoFidelityModel(torchshp.GPModel(X, response(X)), unit(6, 5), response(unit(6, 5)) ** 1.1)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_kept_baseline_gives_the_samples_and_gradients_of_the_whole_factor(name):
    model = as_botorch(MODELS[name]())
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    shape = (3, *[1] * len(model.batch_shape), -1, 2)
    baseline, new = unit(4, 1).expand(3, -1, -1).reshape(shape), unit(6, 2).view(shape)
    if name == "nugget":
        new[0, 0] = baseline[0, 1]  # The two are then one value.
    results = []
    for is_tracked in (False, True):
        points = new.clone().requires_grad_()
        samples = sampler(model.posterior(torch.cat([baseline.clone().requires_grad_(is_tracked), points], -2)))
        results.append((samples.detach(), torch.autograd.grad(samples[:, 1:].square().sum(), points)[0]))
        assert len(model._mixture.memo["baseline"]) == 4
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    with torch.no_grad():
        for sets in (3, 1):
            samples = sampler(model.posterior(torch.cat([baseline, new], -2)[:sets]))
            torch.testing.assert_close(samples, results[0][0][:, :sets], rtol=1e-4, atol=1e-4)
    assert pickle.loads(pickle.dumps(model))._mixture.memo == {}


def test_only_rows_that_no_gradient_can_reach_are_kept():
    fixed, free = unit(3), unit(2).requires_grad_()
    assert untracked_rows(torch.cat([fixed, fixed, free, fixed])) == 6
    assert untracked_rows(torch.cat([free, fixed])) == untracked_rows(torch.cat([fixed, free]) * 1) == 0
    assert (
        untracked_rows(torch.cat([fixed[:2], free], -1))
        == untracked_rows(torch.cat([fixed[None, :2], free[None]]))
        == 0
    )


def test_an_acquisition_factorises_its_baseline_once(monkeypatch):
    made, make = [], Baseline.__init__
    monkeypatch.setattr(Baseline, "__init__", lambda *arguments: made.append(make(*arguments)))
    function = qLogNoisyExpectedImprovement(as_botorch(MODELS["nugget"]()), X, prune_baseline=False)
    with torch.inference_mode():
        function(unit(8, 1)[:, None])
    assert torch.autograd.gradcheck(function, unit(4, 2).view(2, 2, 2).requires_grad_(), atol=1e-4)
    assert len(made) == 1
